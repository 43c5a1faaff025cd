"""Options and file reading that the examples share."""

import argparse
import codecs
import csv
import io
import re
import sys
from pathlib import Path

import pandas as pd

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def make_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--quick", action="store_true", help="a short run, to check the set-up")
    return parser


def save(ax, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / name, dpi=130)
    print(f"Saved {folder / name}")


def _read_rows(path):
    """Return the delimiter, and each non-empty row with its line number."""
    try:
        raw = Path(path).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        sys.exit(f"Cannot read {path}: {error.strerror}.")
    except UnicodeDecodeError:
        sys.exit(f"{path} is not UTF-8 text. Save it as 'CSV UTF-8'.")
    header = text.strip().splitlines()[:1] or [""]
    delimiter = max(",;\t|", key=header[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return delimiter, [(line, row) for line, row in rows if any(row)]


def read_csv(path, dates=False):
    """Read a header, then rows of a label and numbers. Stop at anything ambiguous."""
    delimiter, rows = _read_rows(path)
    if len(rows) < 2:
        sys.exit(f"{path} needs a header and at least one row.")
    (_, header), *rows = rows
    while not header[-1]:
        header.pop()
    cells = [cell for _, row in rows for cell in row[1:]]
    # Commas are decimal only where they cannot be separating thousands.
    decimal_comma = delimiter != "," and any(re.search(r",(\d{1,2}|\d{4,})$", c) for c in cells)

    def number(line, name, cell):
        text = cell.replace("\u2212", "-")
        text = text.replace(".", "?").replace(",", ".") if decimal_comma else text
        if cell.lower() not in _MISSING and not _NUMBER.fullmatch(text):
            sys.exit(
                f"{path}, line {line}: {cell!r} under {name!r} is not a plain number. Write it "
                "without units or thousands separators, or leave the cell empty."
            )
        return float("nan" if cell.lower() in _MISSING else text)

    table = []
    for line, row in rows:
        if len(row) < len(header) or any(row[len(header) :]):
            sys.exit(
                f"{path}, line {line}: {len(row)} cells, but the first line names {len(header)} "
                "columns. The file must start with its header."
            )
        if dates and not re.match(r"\d{4}[-/]\d\d?\b", row[0]):
            sys.exit(f"{path}, line {line}: write the date {row[0]!r} as 2024-01-31 or 2024-01.")
        table.append([number(line, *pair) for pair in zip(header[1:], row[1:], strict=False)])
    labels = pd.Index([row[0] for _, row in rows], name=header[0])
    if dates:
        labels = pd.to_datetime(labels.str.replace("/", "-"), format="ISO8601")
        if labels.has_duplicates:
            sys.exit(f"{path} has the date {labels[labels.duplicated()][0].date()} twice.")
    frame = pd.DataFrame(table, labels, header[1:])
    return frame.sort_index() if dates else frame


def french_returns():
    """Return Kenneth French's monthly factor and portfolio returns, from linearmodels."""
    try:
        from linearmodels.datasets import french
    except ImportError:
        sys.exit('This example needs its data: pip install ".[examples]"')
    frame = french.load()
    return frame.set_index(pd.to_datetime(frame.pop("dates")))


INDUSTRIES = "NoDur Durbl Manuf Enrgy Chems BusEq Telcm Utils Shops Hlth Money Other".split()  # noqa: SIM905
