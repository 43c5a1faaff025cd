"""Read a table of numbers from a CSV file, and write one that spreadsheets can open safely.

The reader prints whatever it sets aside. Where a file has two readings, it stops with the line,
the value and the option that settles it.
"""

import argparse
import csv
import io
import re
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

# Commas come last, because they also occur in the numbers of files that use the others.
_SEPARATORS = "\t;|,"
_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"]
_NUMBER = {
    mark: rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?%?"
    for mark, thousands in (".,", ",.")
}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_LABEL_NAME = re.compile(r"(.*[ _.])?id|index|row(names?)?|unnamed: 0|date", re.IGNORECASE)
_DATE_NAME = re.compile(r"dates?|datum|day|month|year|period|time(stamp)?", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def add_csv_options(parser):
    """Add the options that settle what a file leaves open."""
    add = parser.add_argument_group("reading CSV files").add_argument
    many = {"nargs": "+", "action": "extend", "default": []}
    add("--drop", **many, metavar="COLUMN", help="columns to leave out, such as a market index")
    add("--keep", **many, metavar="COLUMN", help="columns that are data but look like labels")
    add("--missing", **many, metavar="CODE", help="further codes for a missing value")
    add("--header", **many, metavar="[FILE=]LINE", help="line of the column names; 0 for none")
    add("--separator", metavar="MARK", help="what stands between two cells")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark of 1,234 or 1.234")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or excel for day counts")
    add("--encoding", default="utf-8-sig", help="such as cp1252 or utf-16; by default UTF-8")
    return parser


def read_csv(path, options=None, *, dates=False, one_of_several=False):
    """Return the numeric columns of a file; with ``dates``, indexed and sorted by its dates.

    ``options`` are those of `add_csv_options`. Those that name a column this file lacks are an
    error, unless it is ``one_of_several`` files that share them.
    """
    file = _File(path, options or add_csv_options(argparse.ArgumentParser()).parse_args([]))
    separator, rows = _split(file)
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
    table = _read_numbers(file, cells[_variables(file, cells)], separator)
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


def _has_number(cells):
    return any(map(_ANY_NUMBER.fullmatch, cells))


def _quote(cells):
    text = ", ".join(filter(None, cells))
    return repr(text if len(text) <= 50 else f"{text[:47]}...")


def _split(file):
    """Return the separator, and the cells of each line that is not blank, by its number."""
    try:
        text = Path(file.path).read_text(encoding=file.options.encoding)
    except OSError as error:
        file.stop(f"cannot read it: {error.strerror}.")
    except (UnicodeError, LookupError) as error:
        file.stop(
            f"{error}. Save it as 'CSV UTF-8', or name its encoding: --encoding cp1252 for "
            "Excel's plain CSV in western Europe and America, --encoding utf-16 for its Unicode."
        )
    sniffer, lines = csv.Sniffer(), re.findall(r".*\d.*", text) or [""]
    sniffer.preferred = list(_SEPARATORS)
    try:
        middle = lines[len(lines) // 2]  # away from titles and footnotes
        separator = file.options.separator or sniffer.sniff(middle, _SEPARATORS).delimiter
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    except (csv.Error, TypeError):
        file.stop("found no rows of numbers with a comma, semicolon, tab or bar. Pass --separator.")
    rows, line = {}, 1
    try:
        for row in reader:
            if reader.line_num > line and any(separator in c and "\n" in c for c in row):
                file.stop("a quotation mark is not closed on its line. Close or remove it.", line)
            if any(cells := [cell.strip() for cell in row]):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        file.stop(f"{error}. Look for a quotation mark that is never closed.", line)
    return separator, rows


def _header_line(file, rows, width):
    """Return the line of the names: the first that reaches the last column, unless one is given."""
    for given in file.options.header:
        name, _, line = given.rpartition("=")
        if name in ("", str(file.path), Path(file.path).name):
            if not line.isdecimal() or int(line) not in (0, *rows):
                file.stop(f"--header takes the number of a line that is not blank, not {given!r}.")
            return int(line)
    line = next(line for line, cells in rows.items() if any(cells[width - 1 :]))
    if _has_number(rows[line]):
        file.stop(
            f"{_quote(rows[line])} could be names or data. Pass --header {line} for names, or the "
            "line that has them, or --header 0 if there are none.",
            line,
        )
    return line


def _find_table(file, rows):
    """Return the table's cells under their column names, indexed by line, with missing ones NaN."""
    counts = Counter(len(cells) for cells in rows.values() if _has_number(cells))
    if not counts:
        file.stop("found no rows of numbers. Check its separator, or pass --separator.")
    width = counts.most_common(1)[0][0]
    while not any(any(cells[width - 1 : width]) for cells in rows.values()):
        width -= 1  # a separator at the end of every line makes no column
    header = _header_line(file, rows, width)
    names = rows.get(header, [""] * width)
    body = _data_rows(file, {line: cells for line, cells in rows.items() if line > header}, names)
    for line, cells in rows.items():
        if line < header:
            file.note(f"set aside {_quote(cells)}, above the names.", line)
        elif (line == header or line in body) and (len(cells) < width or any(cells[width:])):
            file.stop(
                f"{_quote(cells)} has {len(cells)} cells, but the table has {width} columns. "
                "Correct or delete the line, or pass --separator if the cells are split wrongly.",
                line,
            )
    names = [name or f"column {j + 1}" for j, name in enumerate(names[:width])]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        file.stop(f"two columns are named {twice[0]!r}. Rename one.", header)
    table = pd.DataFrame([cells[:width] for cells in body.values()], list(body), names, object)
    table.attrs["blank_corner"] = bool(header) and not rows[header][0]
    return table.mask(table.map(str.lower).isin(_MISSING) | table.isin(file.options.missing))


def _data_rows(file, rows, names):
    """Leave out what follows the data: a second table under its title, footnotes and totals."""
    lines = list(rows)
    for k, title in enumerate(lines[:-1]):
        if k and not _has_number(rows[title]) and rows[lines[k + 1]] == names:
            file.note(f"set aside {_quote(rows[title])} and all below it, another table.", title)
            lines = lines[:k]
            break
    while lines:
        last, others = rows[lines[-1]], (cell for line in lines[:-1] for cell in rows[line])
        totals = set(filter(_TOTAL.fullmatch, last))
        if _has_number(last) and not (totals and totals.isdisjoint(others)):
            return {line: rows[line] for line in lines}
        file.note(f"set aside {_quote(last)}, as a footnote or totals.", lines.pop())
    file.stop("there are no rows of numbers below the names.")


def _variables(file, cells):
    """Return the names of the columns that hold data, and say why each other one does not."""
    names = []
    for name, column in cells.items():
        column = column.dropna()
        counts_up = (
            len(column) > 5 and pd.to_numeric(column, errors="coerce").diff()[1:].eq(1).all()
        )
        is_corner = name == "column 1" and cells.attrs["blank_corner"]
        if column.empty:
            file.note(f"set aside the column {name!r}, which is empty.")
        elif name in file.options.keep:
            names.append(name)
        # Amounts such as $1.50 are no text: they stop the reading, and are not left out.
        elif not _has_number(column) and column.str.contains(r"[^\W\d]|\d[-/:]\d").all():
            file.note(f"set aside the column {name!r}, which holds text like {column.iloc[0]!r}.")
        elif _LABEL_NAME.fullmatch(name) or is_corner or counts_up:
            file.note(f"set aside the column {name!r} as row labels. To use it: --keep {name!r}.")
        else:
            names.append(name)
    if not names:
        file.stop("no column of numbers is left.")
    return names


def _as_float(cell, mark):
    if not isinstance(cell, str) or not re.fullmatch(_NUMBER[mark], cell):
        return np.nan
    value = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def _read_numbers(file, cells, separator):
    """Read every cell with the one decimal mark that the file supports."""

    def first(mask):
        row, column = np.argwhere(mask.to_numpy())[0]
        return f"{cells.iat[row, column]!r} under {cells.columns[column]!r}", cells.index[row]

    point, comma = (cells.map(_as_float, mark=mark) for mark in ".,")
    lead_of_comma = comma.count().sum() - point.count().sum()
    unsure = point.notna() & comma.notna() & (point != comma)
    if separator == ",":  # where 1.234 is never a thousand
        unsure &= cells.map(lambda cell: "," in str(cell))
    if lead_of_comma == 0 and unsure.any(axis=None) and not file.options.decimal:
        cell, line = first(unsure)
        file.stop(f"{cell} could have decimals or thousands. Pass --decimal . or --decimal ,", line)
    has_comma = lead_of_comma > 0 or (lead_of_comma == 0 and file.options.decimal == ",")
    table = comma if has_comma else point
    if (bad := cells.notna() & ~np.isfinite(table)).any(axis=None):
        cell, line = first(bad)
        file.stop(
            f"{cell} is not a plain number like 1.5 or -2. Correct it, name it with --missing if "
            "it marks a missing value, or leave its column out with --drop. If this line has the "
            f"names, pass --header {line}, and if it has units, delete it.",
            line,
        )
    table.attrs = {}
    codes = [_as_float(code, ".") for code in file.options.missing]  # so that -99 covers -99.0
    return table.mask(table.isin(codes))


def _formats(days):
    """Return the formats that pandas finds in some dates, with the day first and with it second."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {guess_datetime_format(day, first) for day in days[:12] for first in (True, False)}
    if re.fullmatch(r"\d{6}", days.iloc[0]):
        return ["%Y%m"] if days.str.match(r"1[89]|20").all() else []
    return sorted(form for form in found if form and not re.match(r"%Y\W?%d", form))


def _date_column(file, cells):
    """Return the name of the column of dates, wherever it stands."""
    compact = r"(1[89]|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?"
    columns = {name: column.dropna() for name, column in cells.items() if column.count()}
    found = (
        [name for name, days in columns.items() if not _has_number(days) and _formats(days)]
        or [name for name, days in columns.items() if days.str.fullmatch(compact).all()]
        or [name for name in cells if _DATE_NAME.fullmatch(name)]
    )
    if len(found) > 1:
        file.stop(f"{found} all hold dates. Leave out all but one with --drop.", cells.index[0])
    return found[0] if found else cells.columns[0]


def _parse_days(file, days, form):
    if form == "excel":
        counts = pd.to_numeric(days, errors="coerce")
        return pd.to_datetime(
            counts.where(counts.between(61, 99999)), unit="D", origin="1899-12-30"
        )
    try:
        return pd.to_datetime(days, format=form, errors="coerce")
    except (ValueError, re.error) as error:
        file.stop(f"cannot use --date-format {form}: {error}.")


def _read_dates(file, column):
    """Return the dates under the one format that fits them all, at the local time of day."""
    if column.isna().any():
        line = column.isna().idxmax()
        file.stop(f"no date under {column.name!r}. Fill it in or delete the line.", line)
    parts = column.str.extract(r"(?is)^(.*?)(?:[T ](\d\d?:[\d:.]+(?: ?[ap]m)?).*)?$")
    days, times = parts[0], pd.to_datetime(parts[1].fillna("0:00"), format="mixed", errors="coerce")
    stated = [file.options.date_format] if file.options.date_format else []
    tried = {form: _parse_days(file, days, form) for form in stated + _formats(days)}
    tried = {form: day + (times - times.dt.normalize()) for form, day in tried.items()}
    fits = [form for form, dates in tried.items() if dates.notna().all()]
    if not fits:
        best = max(tried.values(), key=pd.Series.count, default=days.where(days.isna()))
        file.stop(
            f"{column[best.isna().idxmax()]!r} is not a date, or is not written like the others. "
            "Correct it, or pass --date-format: a pattern such as %d/%m/%Y, or excel for a "
            "spreadsheet's day counts.",
            best.isna().idxmax(),
        )
    dates = tried[fits[0]]
    for other in [] if fits[0] in stated else fits[1:]:
        if (differs := dates != tried[other]).any():
            line = differs.idxmax()
            file.stop(
                f"{column[line]!r} could be {dates[line]:%d %B %Y} or {tried[other][line]:%d %B %Y}"
                f". Pass --date-format '{fits[0]}' or --date-format '{other}'.",
                line,
            )
    if "%y" in fits[0] and dates.max() > pd.Timestamp.now() + pd.DateOffset(years=1):
        line = dates.idxmax()
        file.stop(f"the century of {column[line]!r} is unclear. Write four-digit years.", line)
    if dates.duplicated().any():
        line = dates.duplicated().idxmax()
        earlier = (dates == dates[line]).idxmax()
        file.stop(f"the date {column[line]!r} is also on line {earlier}. Delete one.", line)
    return pd.DatetimeIndex(dates, name=column.name)
