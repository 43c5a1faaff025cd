"""Read CSV files as people save them, and write ones that spreadsheets can open safely.

Whatever the reader sets aside or assumes, it prints. Where a file has two readings, it stops with
the line, the value and the fix.
"""

import argparse
import codecs
import csv
import gzip
import io
import re
import sys
import unicodedata
import zlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# Commas come last, because they also occur in the numbers of files that use the others.
_DELIMITERS = "\t;|,"
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?[$€£]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)? ?[%$€£]?",
        re.ASCII,
    )
    for mark, thousands in (".,", ",.")
}
_LEDGER_MINUS = re.compile(r"\(([\d.,]+%?)\)|([\d.,]+)-")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?P<day>(?:\d{{1,4}}|{_MONTH})(?:[-/., ]+(?:\d{{1,4}}|{_MONTH})){{0,2}}|\d{{6}}|\d{{8}})"
    r"(?:[T ](?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<offset>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y-%m", "%Y", "%m-%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%b-%Y", "%Y-%b"),
    *("%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d-%b-%y", "%b-%y"),
)
_DATE_NAME = re.compile(r"dates?|datum|day|month|year|period|time(stamp)?", re.IGNORECASE)
_LABEL_NAME = re.compile(r"(.*[ _.])?id|index|row(names?)?|unnamed: 0|date", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def add_csv_options(parser):
    """Add the options that settle what a file leaves open."""
    add = parser.add_argument_group("reading CSV files").add_argument
    many = {"nargs": "+", "action": "extend", "default": []}
    add("--drop", **many, metavar="COLUMN", help="columns to leave out, such as a market index")
    add("--keep", **many, metavar="COLUMN", help="columns that are data but look like labels")
    add("--missing", **many, metavar="CODE", help="further codes for a missing value")
    add("--header", **many, metavar="[FILE=]LINE", help="line of the column names; 0 for none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark of 1,234 or 1.234")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or excel for day counts")
    add("--encoding", help="of files that are not Unicode; by default Windows-1252")
    return parser


def read_csv(path, options=None, *, dates=False, one_of_several=False):
    """Return the numeric columns of a file; with ``dates``, indexed and sorted by its dates.

    ``options`` are those of `add_csv_options`. Those that name a column this file lacks are an
    error, unless it is ``one_of_several`` files that share them.
    """
    file = _File(path, options or add_csv_options(argparse.ArgumentParser()).parse_args([]))
    delimiter, rows = _split(file, _decode(file))
    cells = _find_table(file, rows)
    unknown = [name for name in file.options.drop + file.options.keep if name not in cells]
    if unknown and not one_of_several:
        file.stop(f"there is no column {unknown[0]!r}. The columns are {list(cells)}.")
    if dropped := [name for name in cells if name in file.options.drop]:
        file.note(f"left out {dropped}, as asked.")
        cells = cells.drop(columns=dropped)
    if cells.empty:
        file.stop("no column is left.")
    index = _read_dates(file, cells.pop(_date_column(file, cells))) if dates else None
    table = _read_numbers(file, cells[_variables(file, cells)], delimiter)
    return table.set_axis(index).sort_index() if dates else table.reset_index(drop=True)


def write_csv(table, path, index=True):
    """Write a table, with an apostrophe before any text that a spreadsheet would evaluate."""

    def as_text(cell):
        formula = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell)
        return f"'{cell}" if formula else cell

    table = table.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    table = table.rename(index=as_text, columns=as_text).rename_axis(index=as_text, columns=as_text)
    # Unquoted, the text "a;=1" would be two cells where semicolons separate them.
    table.to_csv(path, index=index, quoting=csv.QUOTE_NONNUMERIC)
    print(f"Saved {path}")


class _File(NamedTuple):
    """A file's path and options, and the two ways to tell its user something."""

    path: str | Path
    options: argparse.Namespace

    def note(self, message, line=None):
        print(self._locate(message, line))

    def stop(self, message, line=None):
        sys.exit(self._locate(message, line))

    def _locate(self, message, line):
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def kind(self, cell):
        """Return "missing", "number", "date" or "word"."""
        if cell.lower() in _MISSING or cell in self.options.missing:
            return "missing"
        if any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBER.values()):
            return "number"
        return "date" if _DATE.fullmatch(cell) and not cell.isalpha() else "word"


class _Row(NamedTuple):
    line: int
    cells: list[str]
    kinds: list[str]

    @property
    def text(self):
        text = ", ".join(filter(None, self.cells))
        return repr(text if len(text) <= 50 else f"{text[:47]}...")

    @property
    def is_remark(self):
        """Whether it is text alone, such as a title; a comma in it may have split it."""
        return "word" in self.kinds and not {"number", "date"} & set(self.kinds)


def _plain(cell):
    """Replace full-width digits, no-break spaces and other ways to write a minus."""
    if not cell.isascii():
        # On the whole cell, NFKC would also turn a footnote's superscript into a digit.
        cell = re.sub(r"[\uff00-\uffef\s]", lambda m: unicodedata.normalize("NFKC", m[0]), cell)
        cell = cell.replace("\u2212", "-")
    if ledger := _LEDGER_MINUS.fullmatch(cell):
        return f"-{ledger[1] or ledger[2]}"
    return cell


# From bytes to a table of text


def _decode(file):
    try:
        raw = Path(file.path).read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        file.stop(f"cannot read it: {getattr(error, 'strerror', None) or error}.")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if b"\0" in raw and not wide:
        file.stop("this is not a text file. Save it as 'CSV UTF-8'.")
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        encoding = file.options.encoding or "Windows-1252"
    try:
        text = raw.decode(encoding)
    except (UnicodeDecodeError, LookupError):
        file.stop(f"it is neither UTF-8 nor {encoding}. Name its encoding with --encoding.")
    if not file.options.encoding and (word := re.search(r"\w*[^\0-\x7f]\w*", text)):
        file.note(f"read as {encoding}. If {word[0]!r} is misspelt, pass --encoding.")
    return text


def _sniff(lines):
    unquoted = [re.sub(r'"[^"]*"|\'', "", line) for line in lines if line.strip()]
    sample = unquoted[len(unquoted) // 2 :][:50]  # from the middle, away from titles
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    try:
        return sniffer.sniff("\n".join(sample), _DELIMITERS).delimiter
    except csv.Error:  # the lines differ in length
        return next((d for d in _DELIMITERS if 2 * sum(d in s for s in sample) > len(sample)), ",")


def _split(file, text):
    """Return the delimiter and the rows that are not blank."""
    lines = io.StringIO(text, newline=None).readlines()
    if declared := re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE):
        lines[0] = "\n"
    delimiter = declared[1] if declared else _sniff(lines)
    reader, rows, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 1
    try:
        for row in reader:
            # An open quote would swallow every later row into one cell.
            if reader.line_num > line and "".join(lines[line - 1 : reader.line_num]).count('"') % 2:
                file.stop("a quotation mark is never closed. Close or remove it.", line)
            if any(cells := [cell.strip() for cell in row]):
                rows.append(_Row(line, cells, [file.kind(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        file.stop(f"{error}. Look for a quotation mark that is never closed.", line)
    return delimiter, rows


def _find_table(file, rows):
    """Return the table's cells under their column names, indexed by line, with missing ones NaN."""
    widths = Counter(len(row.cells) for row in rows if "number" in row.kinds)
    if not widths:
        file.stop("found no rows of numbers, separated by commas, semicolons, tabs or bars.")
    width = widths.most_common(1)[0][0]
    header, body = _find_header(file, rows, width)
    body = _trim(file, header, body)
    names = list(header.cells) if header else []
    # Separators at the end of a line make no columns.
    while names and not names[-1]:
        names.pop()
    used = [
        j + 1 for j in range(width) if any(row.cells[j : j + 1] not in ([], [""]) for row in body)
    ]
    width = max(len(names), *used, 0)
    if header and len(header.cells) < width:
        file.stop(
            f"{header.text} names {len(header.cells)} columns, but the rows have {width}. Name "
            "every column, and quote numbers that hold the separator.",
            header.line,
        )
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            file.stop(
                f"{row.text} has {len(row.cells)} cells, but the table has {width} columns. "
                "Correct or delete the line.",
                row.line,
            )
    names = [
        name or f"column {j + 1}" for j, name in enumerate(names + [""] * (width - len(names)))
    ]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        file.stop(f"two columns are named {twice[0]!r}. Rename one.", header.line)
    cells = [
        [None if row.kinds[j] == "missing" else row.cells[j] for j in range(width)] for row in body
    ]
    table = pd.DataFrame(cells, [row.line for row in body], names, dtype=object)
    table.attrs["blank_corner"] = bool(header) and not header.cells[0]
    return table


def _header_option(file):
    for given in file.options.header:
        name, _, line = given.rpartition("=")
        if not line.isdecimal():
            file.stop(f"--header takes a line number, or FILE=LINE, and not {given!r}.")
        if name in ("", str(file.path), Path(file.path).name):
            return int(line)
    return None


def _find_header(file, rows, width):
    """Return the row of names, or None, and the rows of data."""
    line = _header_option(file)
    if line is None:
        line = _guess_header(file, rows, width)
    header = next((row for row in rows if row.line == line), None)
    if line and not header:
        file.stop("--header names this line, but it is blank.", line)
    later = [row for row in rows if row.line > line]
    start = next((row.line for row in later if not row.is_remark), None)
    if start is None:
        file.stop("there are no rows of numbers below this header.", line)
    if skipped := [row for row in rows if row.line < start and row is not header]:
        lines = ", ".join(f"{row.line} ({row.text})" for row in skipped)
        file.note(f"set aside the text above the data, on line {lines}.")
    return header, [row for row in later if row.line >= start]


def _guess_header(file, rows, width):
    """Return the line that has words where the rows below have values, or 0."""
    full = [row.kinds[:width] for row in rows if len(row.cells) >= width and not row.is_remark]
    usual = [Counter(k for k in column if k != "missing") for column in zip(*full, strict=True)]
    usual = {j: counts.most_common(1)[0][0] for j, counts in enumerate(usual) if counts}
    values = {j: kind for j, kind in usual.items() if kind != "word"}

    def is_data(row):
        fits = all(row.kinds[j] in (values[j], "missing") for j in values if j < len(row.cells))
        return fits and len(row.cells) >= width and not row.is_remark

    first = next((row for row in rows if is_data(row)), rows[-1])
    above = [row for row in rows if row.line < first.line]
    wide = [row for row in above if sum(map(bool, row.cells)) > len(usual) / 2]
    # Rows of units or of group names repeat themselves, or have gaps.
    complete = [row for row in wide if len(set(filter(None, row.cells))) >= len(usual)]
    words = [row for row in wide if row.is_remark]
    choices = [row for row in complete if row.is_remark] or words or wide[:1]
    if len(choices) > 1:
        file.stop(
            f"this line, {choices[0].text}, and line {choices[1].line}, {choices[1].text}, could "
            f"both name the columns. Choose with --header {choices[0].line} or "
            f"--header {choices[1].line}.",
            choices[0].line,
        )
    if choices:
        if not choices[0].is_remark:
            file.note(f"took {choices[0].text} as names. If not, pass --header 0.", choices[0].line)
        return choices[0].line

    numbers = [first.cells[j] for j in values if first.kinds[j : j + 1] == ["number"]]
    steps = np.diff([int(cell) for cell in numbers]) if all(map(str.isdecimal, numbers)) else []
    if len(steps) and np.all(steps == 1):
        file.stop(
            f"{first.text} could be names or data. Pass --header {first.line} for names, or "
            "--header 0 for data.",
            first.line,
        )
    file.note(
        f"found no header, so {first.text} is data and the columns are numbered. If these are "
        f"names, pass --header {first.line}.",
        first.line,
    )
    return 0


def _trim(file, header, body):
    """Set aside what follows the data: a second table under its title, remarks and totals."""
    for k, row in enumerate(body[:-1]):
        if header and row.is_remark and body[k + 1].cells == header.cells:
            file.note(f"set aside {row.text} and all below it, as another table.", row.line)
            body = body[:k]
            break
    while len(body) > 1:
        last = body[-1]
        if not last.is_remark and not _names_total(last, body[:-1]):
            break
        file.note(f"set aside {last.text}, as a footnote or totals.", last.line)
        body = body[:-1]
    return body


def _names_total(row, others):
    labels = [(j, cell) for j, cell in enumerate(row.cells) if _TOTAL.fullmatch(cell)]
    # A word that other rows have in that column is a category.
    return any(all(other.cells[j : j + 1] != [cell] for other in others) for j, cell in labels)


# From text to numbers


def _variables(file, cells):
    """Return the names of the columns that hold data, and say why each other one does not."""
    names = []
    for name, column in cells.items():
        column = column.dropna()
        numeric = column.map(file.kind) == "number"
        if column.empty:
            file.note(f"set aside the column {name!r}, which is empty.")
        elif name in file.options.keep:
            names.append(name)
        elif not numeric.any() or (numeric.mean() < 0.5 and column.is_unique):
            file.note(f"set aside the column {name!r}, which holds text like {column.iloc[0]!r}.")
        elif _is_label(cells, name):
            file.note(f"set aside the column {name!r} as row labels. To use it: --keep {name!r}.")
        else:
            names.append(name)
    if not names:
        file.stop("no column of numbers is left.")
    return names


def _is_label(cells, name):
    if _LABEL_NAME.fullmatch(name) or (name == "column 1" and cells.attrs["blank_corner"]):
        return True
    steps = pd.to_numeric(cells[name], errors="coerce").diff().iloc[1:]
    return len(steps) >= 5 and (steps == 1).all()


def _as_float(cell, mark):
    if not _NUMBER[mark].fullmatch(cell):
        return np.nan
    value = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def _read_numbers(file, cells, delimiter):
    """Read every cell with the one decimal mark that the file supports."""

    def first(mask):
        row, column = np.argwhere(mask.to_numpy())[0]
        return f"{cells.iat[row, column]!r} under {cells.columns[column]!r}", cells.index[row]

    text = cells.map(lambda cell: _plain(cell) if isinstance(cell, str) else "")
    point, comma = (text.map(_as_float, mark=mark) for mark in ".,")
    for_point = np.count_nonzero(point.notna() & comma.isna())
    for_comma = np.count_nonzero(comma.notna() & point.isna())
    table = comma if for_comma > for_point else point
    if not for_point and not for_comma:
        unsure = point.notna() & (point != comma)
        if delimiter == "," and not file.options.decimal:  # where 1.234 is never a thousand
            unsure &= text.map(lambda cell: "," in cell)
        if unsure.any(axis=None) and not file.options.decimal:
            cell, line = first(unsure)
            file.stop(
                f"{cell} could have decimals or thousands. Name the decimal mark with "
                "--decimal . or --decimal ,",
                line,
            )
        table = comma if file.options.decimal == "," else point
    if (bad := cells.notna() & ~np.isfinite(table)).any(axis=None):
        cell, line = first(bad)
        file.stop(
            f"{cell} is not a number like the others. Correct it, name it with --missing if it "
            "marks a missing value, or leave its column out with --drop.",
            line,
        )
    codes = [_as_float(code, ".") for code in file.options.missing]  # so that -99 covers -99.0
    table = table.mask(table.isin(codes))
    table.attrs = {}
    return table


# From text to dates


def _date_column(file, cells):
    """Return the name of the column of dates, wherever it stands."""
    written, compact = [], []
    for name, column in cells.items():
        column = column.dropna().astype(str)
        if (column.map(file.kind) == "date").mean() > 0.5:
            written.append(name)
        elif column.str.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?").mean() > 0.9:
            compact.append(name)
    named = [name for name in cells if _DATE_NAME.fullmatch(name)]
    found = written or compact or named
    if not found and file.options.date_format:
        return cells.columns[0]
    if not found:
        file.stop(
            f"found no column of dates; the first starts with {cells.iat[0, 0]!r}. Write dates "
            "as 2024-01-31 or 2024-01, or describe them with --date-format.",
            cells.index[0],
        )
    if len(found) > 1:
        file.stop(f"{found} all hold dates. Leave out all but one with --drop.", cells.index[0])
    return found[0]


def _read_dates(file, column):
    if column.isna().any():
        file.stop(
            f"no date under {column.name!r}. Fill it in or delete the line.", column.isna().idxmax()
        )
    column = column.astype(str)
    parts = column.str.extract(f"^{_DATE.pattern}$", flags=re.IGNORECASE)
    days = _stated_days(file, column.where(parts["time"].isna(), parts["day"]))
    if days is None:
        days = _read_days(file, column, parts["day"].fillna(""))
    dates = _add_times(file, days, parts)
    if dates.duplicated().any():
        line = dates.duplicated().idxmax()
        earlier = (dates == dates[line]).idxmax()
        file.stop(f"the date {column[line]!r} is also on line {earlier}. Delete one.", line)
    return pd.DatetimeIndex(dates, name=column.name)


def _stated_days(file, column):
    """Apply --date-format; return None if it fits no cell, as it may be meant for another file."""
    if not (stated := file.options.date_format):
        return None
    if re.search("%[HIMSzZ]", stated):
        file.stop("give --date-format the day alone, such as %d/%m/%Y; times need no format.")
    if stated == "excel":
        days = pd.to_numeric(column, errors="coerce")
        dates = pd.to_datetime(days.where(days.between(61, 99999)), unit="D", origin="1899-12-30")
    else:
        try:
            dates = pd.to_datetime(column, format=stated, errors="coerce")
        except (ValueError, re.error) as error:
            file.stop(f"cannot use --date-format {stated}: {error}.")
    if dates.isna().all():
        file.note(f"--date-format {stated} fits none of its dates, so is not used here.")
        return None
    if dates.isna().any():
        line = dates.isna().idxmax()
        file.stop(f"{column[line]!r} does not fit --date-format {stated}. Correct it.", line)
    return dates


def _read_days(file, column, days):
    """Return the days under the one format that fits them all."""
    days = days.str.replace(r"[-/., ]+", "-", regex=True)
    days = days.str.replace(r"([A-Za-z]{3})[A-Za-z]+", r"\1", regex=True)
    days = days.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    days = days.str.replace(r"^((?:1[89]|20)\d\d)(\d\d)$", r"\1-\2", regex=True)
    tried = {form: pd.to_datetime(days, format=form, errors="coerce") for form in _DATE_FORMATS}
    tried = {form: dates.where(dates.dt.year > 1677) for form, dates in tried.items()}
    fits = {form: dates for form, dates in tried.items() if dates.notna().all()}
    if not fits:
        line = max(tried.values(), key=pd.Series.count).isna().idxmax()
        file.stop(
            f"{column[line]!r} is not a date, or is not written like the others. Correct it, or "
            "pass --date-format: a pattern such as %d/%m/%Y, or excel for a spreadsheet's day "
            "counts.",
            line,
        )
    steady = {form: dates for form, dates in fits.items() if _is_steady(dates)}
    (form, dates), *others = (steady or fits).items()
    for other_form, other in others:
        if (dates != other).any():
            line = (dates != other).idxmax()
            one, two = (_pattern_for(f, column[line]) for f in (form, other_form))
            file.stop(
                f"{column[line]!r} could be {dates[line]:%d %B %Y} or {other[line]:%d %B %Y}. "
                f"Pass --date-format '{one}' or --date-format '{two}'.",
                line,
            )
    if "%y" in form and dates.max() > pd.Timestamp.now() + pd.DateOffset(years=1):
        line = dates.idxmax()
        file.stop(f"the century of {column[line]!r} is unclear. Write four-digit years.", line)
    if not form.startswith("%Y"):
        file.note(f"read {column.iloc[0]!r} as {dates.iloc[0]:%d %B %Y}, and the rest alike.")
    return dates


def _is_steady(dates):
    """Tell whether dates run in order without jumps, as monthly ones read as daily do not."""
    gaps = dates.diff().dt.days.iloc[1:]
    ordered = (gaps > 0).all() or (gaps < 0).all()
    return len(dates) > 12 and ordered and gaps.abs().max() <= 10 * gaps.abs().median()


def _pattern_for(form, cell):
    """Return a format with the separators that the cell has."""
    separators = iter(re.findall(r"[-/., ]+", _DATE.fullmatch(cell)["day"]))
    return re.sub("-", lambda _: next(separators, ""), form)


def _add_times(file, days, parts):
    """Add the time of day: the local one for daily rows, so that no row changes its day."""
    if parts["time"].isna().all():
        return days
    stamps = days.dt.strftime("%Y-%m-%d ") + parts["time"].fillna("00:00")
    if parts["offset"].notna().any() and not days.is_unique:
        file.note("converted the times to UTC.")
        stamps += " " + parts["offset"].fillna("Z")
    dates = pd.to_datetime(stamps, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
    if dates.isna().any():
        line = dates.isna().idxmax()
        file.stop(f"{parts['time'][line]!r} is not a time of day. Correct it.", line)
    return dates
