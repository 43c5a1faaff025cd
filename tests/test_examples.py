"""Every example in its quick mode, and every Python block of the README and the manual."""

import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT

EXAMPLES = ROOT / "examples"
pytestmark = [
    pytest.mark.usefixtures("interpreted", "scratch_folder"),
    # The runs are far too short to converge, and ArviZ may divide by a variance of zero.
    pytest.mark.filterwarnings("ignore:.*(R-hat of|chains disagree|NUTS diverged)"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@pytest.fixture
def scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quickstart", r"praf +pmek +1\.000"),
        ("funds", r"(?s)stand in for funds.*S1V1 +60"),
        ("groups", r"large: Matthews correlation (1\.0|0\.9)"),
        ("edge_covariates", r"slope: -"),
        ("mixture", r"(9\d|100)% of the rows"),
        ("imputation", r"ECM +[01]\.\d"),
        ("rolling", r"2017-03-01 +\d+"),
    ],
)
def test_example(name, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if code_blocks(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page):
    """A page's blocks run in order, with every run cut short."""
    code = "\n".join(code_blocks(page))
    runs = r"\b(pm\.sample|pg\.sample|pg\.learn_graph|pg\.rolling_graphs|pg\.fund_alphas)\("
    short = "lambda f: lambda *a, **k: f(*a, **(k | {'draws': 8, 'tune': 8}))"
    names = {}
    exec(f"_short = {short}\n" + re.sub(runs, r"_short(\1)(", code), names)
    assert "pg" in names


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("day,a,b\n2020-01-02,1.5,\n2020-01-03,-2,0.25\n", "utf-8-sig"),
        ("day;a;b\r\n2020-01-03;-2;0,25\r\n;;\r\n2020-01-02;1,5;NA\r\n", "utf-8"),
        ("day\ta \tb\n2020/01/02\t 1.5\t\n2020/01/03\t\u22122\t2.5e-1\n", "utf-16"),
    ],
)
def test_csv_as_people_save_it(text, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    frame = runpy.run_path(str(EXAMPLES / "common.py"))["read_csv"]("a.csv", dates=True)
    assert list(frame) == ["a", "b"]
    np.testing.assert_array_equal(frame, [[1.5, np.nan], [-2, 0.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,a\n01/02/2020,1\n", "line 2: write the date '01/02/2020'"),
        ("day;a\n2020-01-02;1,234\n", "line 2: '1,234' under 'a'"),
        ("Prices\nday,a\n2020-01-02,1\n", "must start with its header"),
    ],
)
def test_ambiguous_csv_is_refused(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        runpy.run_path(str(EXAMPLES / "common.py"))["read_csv"]("a.csv", dates=True)
