"""Every example in its quick mode, and every Python block of the README and the manual."""

import re
import runpy
import sys
import warnings
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT

import pymc_graphs as pg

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


PRINTED = {
    "funds": r"(?s)stand in for funds.*S1V1 +60",
    "groups": r"(?s)large: 9 real.*medium: 8 real",
    "people": r"(?s)One network: the arms differ.*A network each: the arms do not",
    "portfolio": r"(?s)GraphCovariance +\d+\.\d.*prefers",
    "edge_covariates": r"slope: -",
    "mixture": r"(9\d|100)% of the rows",
    "hidden_factors": r"(?s)No factor: [1-9] edges.*One hidden factor: \d+ edges",
    "measurement_error": r"(?s)ignored: real edges of 0\.[23].*modelled: real edges of 0\.4",
    "species": r"species \d +species \d +1\.0",
    "autoregression": r"(?s)Within a period: 6 edges.*to the next: 12 edges",
    "imputation": r"ECM +[01]\.\d",
    "rolling": r"2017-03-01 +\d+",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRINTED)
def test_example(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert re.search(PRINTED[name], capsys.readouterr().out)


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if code_blocks(page)
]


RUN = re.compile(r"\b(pm\.sample|pg\.sample|pg\.learn_graph|pg\.rolling_graphs|pg\.fund_alphas)\(")
DRAWS = 8


def check_trace(idata):
    """Draws are finite, and those of the matrix priors are covariances or precisions."""
    posterior = idata["posterior"]
    assert posterior.sizes["draw"] > 0
    assert posterior.data_vars
    for name, variable in posterior.data_vars.items():
        draws = variable.to_numpy()
        assert np.isfinite(draws).all(), name
        if name in ("omega", "sigma") and draws.ndim == 4:
            check_matrix(draws)
            assert np.ptp(draws, axis=1).any(), f"{name} never moves"


def check_matrix(matrix):
    np.testing.assert_allclose(matrix, np.swapaxes(matrix, -1, -2), rtol=1e-6, atol=1e-10)
    assert (np.linalg.eigvalsh(matrix) > 0).all()


def check_result(result):
    if hasattr(result, "posterior"):
        check_trace(result)
    elif isinstance(result, pd.DataFrame):
        assert not result.empty
        if "probability" in result:
            assert result["probability"].dropna().between(0, 1).all()
    elif isinstance(getattr(result, "precision", None), pd.DataFrame):
        check_matrix(result.precision.to_numpy())


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem == "tutorial")) for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks(page):
    """A page's blocks run in order, with every run cut short, and give sound results."""
    if "DataWarning" in page.read_text(encoding="utf-8"):  # the page tells its reader of them
        warnings.simplefilter("ignore", pg.DataWarning)
    # The tutorial thins a trace, which leaves a single draw of so short a run.
    thins = page.stem == "tutorial"
    if thins:
        warnings.filterwarnings("ignore", "Found chain dimension to be longer")
        warnings.filterwarnings("ignore", "lowest and highest have a Monte Carlo error")
    results = []

    def short(function):
        def run(*args, **kwargs):
            results.append(function(*args, **(kwargs | {"draws": DRAWS, "tune": DRAWS})))
            return results[-1]

        return run

    names = {"_short": short}
    for number, block in enumerate(code_blocks(page), 1):
        results.clear()
        exec(compile(RUN.sub(r"_short(\1)(", block), f"{page.name}, block {number}", "exec"), names)
        # What stands under a main guard starts a cluster, so only its names are checked.
        assert len(results) >= len(RUN.findall(block.partition("if __name__")[0]))
        assert not [name for name in re.findall(r"\bpg\.(\w+)", block) if not hasattr(pg, name)]
        for result in results if thins else (*results, *names.values()):
            if not isinstance(result, ModuleType):
                check_result(result)


@pytest.mark.slow
def test_the_quickstart_gives_no_warning_and_no_advice(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["quickstart"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(R-hat of|chains disagree|NUTS diverged)")
        warnings.simplefilter("error", RuntimeWarning)
        runpy.run_path(str(EXAMPLES / "quickstart.py"), run_name="__main__")
    printed = capsys.readouterr()
    assert re.search(r"(?s)praf +pmek +1\.0.*(7 of 8|8 of 9) edges are among the 20", printed.out)
    assert printed.err == ""


def test_the_manual_has_blocks_to_run():
    assert {"README.md", "models.md", "results.md"} <= {page.name for page in PAGES}


@pytest.mark.parametrize(
    "draws", [[np.eye(2), np.eye(2)], [np.eye(2), -np.eye(2)], [np.eye(2), np.eye(2) * np.nan]]
)
def test_unsound_traces_fail_the_check(draws):
    posterior = xr.Dataset({"omega": (("chain", "draw", "node", "node_"), [draws])})
    with pytest.raises(AssertionError):
        check_trace({"posterior": posterior})
