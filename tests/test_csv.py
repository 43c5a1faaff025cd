"""The examples' CSV files: what is read, what is said, what is refused, and what is written."""

import argparse
import csv
import importlib
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT

VALUES = [[1.5, np.nan], [-2, 0.25]]


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Import a module of the examples, and forget it afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield importlib.import_module
    for name in ("common", "csv_files", "funds"):
        sys.modules.pop(name, None)


@pytest.fixture
def parse(example):
    parser = example("csv_files").add_csv_options(argparse.ArgumentParser())
    return lambda flags: parser.parse_args(shlex.split(flags))


@pytest.fixture
def read(example, parse, tmp_path):
    def read(text, flags="", dates=False):
        (tmp_path / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return example("csv_files").read_csv("a.csv", parse(flags), dates=dates)

    return read


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n1.5,\n-2,0.25", None),
        ("a,b\n1.5,\n-2,0.25\n".encode("utf-8-sig"), None),
        ("a \tb\n 1.5\t\n-2\t2.5e-1\n", None),
        ("a;b;\r\n1,5;NA;\r\n;;\r\n-2;0,25;\r\n", None),
        ("sep=|\na|b\r1.50|n/a\r-2.0|25%\r", "line 1: set aside 'sep='"),
        ("Prices, in 2024;\n\na;b\n1,5;\n-2;0,25\n", "line 1: set aside 'Prices, in 2024'"),
        ("Prices\na,b\n1.5,\n-2,0.25\n", "line 1: set aside 'Prices'"),
        ("a,b\n1.5,\n-2,0.25\nSource: a survey\n", "line 4: set aside 'Source"),
        ("who,a,b\nx,1.5,\ny,-2,0.25\nTotal,-0.5,0.25\n", "line 4: set aside 'Total"),
        ('a,note,b\n1.5,"x, y",\n-2,z,0.25\n', "'note', which holds text like 'x, y'"),
        ("a,b,c\n1.5,,\n-2,0.25,\n", "'c', which is empty"),
        (",a,b\n0,1.5,\n1,-2,0.25\n", "'column 1' as row labels"),
        ("a,b,id\n1.5,,71\n-2,0.25,5\n", "'id' as row labels"),
    ],
)
def test_tables_as_people_save_them(text, said, read, capsys):
    table = read(text)
    assert list(table) == ["a", "b"]
    np.testing.assert_array_equal(table, VALUES)
    printed = capsys.readouterr().out
    assert re.search(said, printed) if said else not printed


def test_no_header_loses_no_row(read):
    with pytest.raises(SystemExit, match="--header 0 if there are none"):
        read("1.5,\n-2,0.25\n")
    np.testing.assert_array_equal(read("1.5,\n-2,0.25\n", "--header 0"), VALUES)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_other_encodings_stop_and_the_remedy_works(encoding, read):
    saved = "Café,b\n1,2\n".encode(encoding)
    with pytest.raises(SystemExit, match=f"--encoding {encoding}"):
        read(saved)
    assert list(read(saved, f"--encoding {encoding}")) == ["Café", "b"]


def test_row_numbers_are_labels_unless_kept(read):
    text = "trial,a\n" + "".join(f"{k},{k * k}\n" for k in range(8))
    assert list(read(text)) == ["a"]
    assert list(read(text, "--keep trial")) == ["trial", "a"]


@pytest.mark.parametrize("row", ['"1,234.5","2,000"', "1.234,5;2.000"])
def test_thousands_that_the_file_settles(row, read):
    header = "a;b" if ";" in row else "a,b"
    np.testing.assert_array_equal(read(f"{header}\n{row}\n"), [[1234.5, 2000]])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["192611", "192612"], ["1926-11", "1926-12"]),
        (["20200102", "20200103"], ["2020-01-02", "2020-01-03"]),
        (["2020/01/02", "2020/01/03"], ["2020-01-02", "2020-01-03"]),
        (["12/01/2020", "13/01/2020"], ["2020-01-12", "2020-01-13"]),
        (["1/12/2020", "1/13/2020"], ["2020-01-12", "2020-01-13"]),
        (["2 Jan 2020", "3 Feb 2020"], ["2020-01-02", "2020-02-03"]),
        # In UTC, these would fall in the month before.
        (["2020-03-01 00:00+01:00", "2020-04-01 00:00+02:00"], ["2020-03-01", "2020-04-01"]),
        (["1/13/2020 9:30 AM", "1/13/2020 1:30 PM"], ["2020-01-13 09:30", "2020-01-13 13:30"]),
    ],
)
def test_dates_in_any_column_and_order(written, meant, read):
    table = read(f"a,when,b\n-2,{written[1]},0.25\n1.5,{written[0]},\n", dates=True)
    assert list(table.index) == list(pd.to_datetime(meant))
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    ("text", "message", "remedy", "value"),
    [
        ("a;b\n1,234;5\n", "line 2: '1,234' under 'a'", "--decimal ,", 1.234),
        ("a;b\n1,234;5\n", "line 2: '1,234' under 'a'", "--decimal .", 1234),
        ("a\tb\n1.234\t5\n", "line 2: '1.234' under 'a'", "--decimal ,", 1234),
        ("a,b\n1,2\n#DIV/0!,3\n4,5\n", "line 3: '#DIV/0!'", "--missing '#DIV/0!'", 1),
        ("a,b\n1,2\ninf,3\n4,5\n", "line 3: 'inf' under 'a'", "--drop a", 2),
        ("2019,2020,2021\n5,3,8\n", "line 1: .* could be names or data", "--header 1", 5),
        ("1,2,3\n5,3,8\n", "line 1: .* could be names or data", "--header 0", 1),
        ("Weight,Height\nkg,cm\n5,3\n", "line 2: 'kg' under", "--header 2", 5),
        ("a b\n5 3\n", "no rows of numbers", "--separator ' '", 5),
        ("a,b\n$1.50,2\n$2.50,3\n", "line 2: '.1.50' under 'a'", "--drop a", 2),
    ],
)
def test_ambiguous_tables_stop_and_the_remedy_works(text, message, remedy, value, read):
    with pytest.raises(SystemExit, match=f"{message}.*{remedy.split()[0]}"):
        read(text)
    assert read(text, remedy).iat[0, 0] == value


@pytest.mark.parametrize("cell", ["01/02/2020", "1.2.2020 00:00+01:00"])
def test_ambiguous_dates_offer_formats_that_work(cell, read):
    text = f"day,a\n{cell},1\n"
    with pytest.raises(SystemExit, match=r"line 2: .* 01 February 2020 or 02 January") as stop:
        read(text, dates=True)
    remedies = re.findall(r"--date-format '.*?'", str(stop.value))
    days = [str(read(text, remedy, dates=True).index[0].date()) for remedy in remedies]
    assert days == ["2020-02-01", "2020-01-02"]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("date,a\n43831,1\n", "line 2: '43831' .*--date-format.*excel", "--date-format excel"),
        ("date,a\n010120,1\n", "line 2: '010120' .*--date-format", "--date-format %d%m%y"),
        ("t,a\n2020M01,1\n", "line 2: .*'2020M01'.*--date-format", "--date-format %YM%m"),
        ("from,to,a\n2019-12-01,2020-01-01,1\n", "all hold dates.*--drop", "--drop from"),
    ],
)
def test_other_dates_stop_and_the_remedy_works(text, message, remedy, read):
    with pytest.raises(SystemExit, match=message):
        read(text, dates=True)
    assert list(read(text, remedy, dates=True).index) == [pd.Timestamp("2020-01-01")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        (b"PK\3\4\0\0\xb5", "Save it as 'CSV UTF-8'"),
        ("day,a,a\n2020-01,1,2\n", "line 1: two columns are named 'a'"),
        ("day,a\n2020-01,1\n2020-01,2\n", "line 3: the date '2020-01' is also on line 2"),
        ("date,a\n150112,1\n150201,2\n", "line 2: '150112' is not a date"),
        ("day,a\n2020-01,1\n,2\n", "line 3: no date"),
        ("day,a\n2020-01-31,1\n2020-02-31,2\n", "line 3: '2020-02-31' is not a date"),
        ("day,a,b\n2020-01,1,2\n2020-02,1\n2020-03,1,2\n", "line 3: .* has 2 cells"),
        ("day,a\n2020-01,1\n2020-02,1,5\n2020-03,2\n", "line 3: .* has 3 cells"),
        ('day,a,n\n2020-01,1,x\n2020-02,1,"y\n2020-03,1,z\n', "line 3: a quotation mark"),
        ("day;a\n2020-01;1.5\n2020-02;2.5\n2020-03;1,5\n", "line 4: '1,5' under 'a'"),
        ("day,a\n2020-01,about 1\n2020-02,2\n2020-03,4\n", "line 2: 'about 1' under 'a'"),
    ],
)
def test_broken_files_name_the_cause(text, message, read):
    with pytest.raises(SystemExit, match=message):
        read(text, dates=True)


def test_two_digit_years_are_never_put_in_the_future(read):
    with pytest.raises(SystemExit, match="line 2: the century of '31/01/65' is unclear"):
        read("date,a\n31/01/65,1\n", "--date-format %d/%m/%y", dates=True)


def test_a_misspelt_column_is_refused(read):
    with pytest.raises(SystemExit, match="no column 'c'"):
        read("a,b\n1,2\n", "--drop c")


LIBRARY = """This file was made from a database, in 2024.
The bill's return is from another source.

,Mkt-RF,SMB,RF
192607,    2.00,   -99.99,    0.25
192608,   -3.00,    1.50,    0.25

 Annual Factors: January-December
,Mkt-RF,SMB,RF
  1927,   29.00,   -2.00,    3.00

Copyright 2024
"""


def test_funds_reads_the_layout_of_frenchs_library(example, parse, tmp_path, capsys):
    (tmp_path / "factors.csv").write_text(LIBRARY)
    (tmp_path / "funds.csv").write_text("month,F\n1926-07,0.0125\n1926-08,0.0225\n")

    def load(flags="", percent=()):
        files = {"funds": "funds.csv", "factors": "factors.csv", "portfolios": None}
        options = argparse.Namespace(**vars(parse(flags)), **files, percent=percent)
        return example("funds").from_files(options)

    with pytest.raises(SystemExit, match=r"--missing -99\.99"):
        load()
    with pytest.raises(SystemExit, match="--percent factors"):
        load("--missing -99.99")
    results = load("--missing -99.99 --header factors.csv=4", ["factors"])
    np.testing.assert_allclose(
        np.column_stack(results), [[0.01, np.nan, 0.02], [0.02, 0.015, -0.03]]
    )
    assert "line 8: set aside 'Annual Factors" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =a"])
def test_written_text_is_never_a_formula(text, example):
    table = pd.DataFrame(
        {text: [-1.5], "words": [text], "kinds": pd.Categorical([text]), "plain": ["a;=1"]},
        pd.Index([text], name=text),
    )
    example("csv_files").write_csv(table, "out.csv")
    with open("out.csv", newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    safe = f"'{text}"
    assert rows == [[safe, safe, "words", "kinds", "plain"], [safe, -1.5, safe, safe, "a;=1"]]


def test_every_example_writes_through_write_csv():
    writers = [
        p.name for p in (ROOT / "examples").glob("*.py") if ".to_csv(" in p.read_text("utf-8")
    ]
    assert writers == ["csv_files.py"]
