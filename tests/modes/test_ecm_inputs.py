"""What the ecm functions make of column order, labels, missing cells and misleading tables."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_graphs as pg
from pymc_graphs.modes.pilot import run_pilot
from pymc_graphs.simulate import normal_data, precision_matrix

ROWS = normal_data(precision_matrix("ar1", 4), 100, random_seed=0)
CALLS = {
    "ecm": partial(pg.ecm, v0=0.05),
    "path": pg.ecm_path,
    "cv": pg.ecm_cv,
    "bic": partial(pg.ecm_cv, criterion="bic"),
}


@pytest.mark.parametrize(
    ("call", "p", "likelihood"), [("ecm", 50, "normal"), ("cv", 50, "normal"), ("ecm", 9, "copula")]
)
def test_the_order_and_direction_of_columns_do_not_matter(call, p, likelihood):
    rows = normal_data(precision_matrix("ar2", p), 60, random_seed=0)
    fit = partial(CALLS[call], likelihood=likelihood, random_seed=0, progressbar=False)
    signs = np.resize([1, -1, 1], p)
    first, second = fit(rows), fit((rows * signs)[:, ::-1])
    np.testing.assert_allclose(
        second.precision[::-1, ::-1], first.precision * np.outer(signs, signs), atol=1e-8
    )


@pytest.mark.parametrize("likelihood", ["normal", "copula"])
def test_cells_missing_at_random(likelihood):
    truth = np.array([[1, -0.7, 0], [-0.7, 1, 0], [0, 0, 1]])
    rows = normal_data(truth, 2000, random_seed=1)
    hidden = rows[:, 0] > 0
    table = np.where(np.outer(hidden, [False, True, False]), np.nan, rows)
    mode = pg.ecm(table, 0.03, likelihood=likelihood, random_seed=0)
    # The estimate's standard error is 0.02. A frozen mean gives about 0.3.
    assert pg.edge_summary(mode)["partial_correlation"].max() == pytest.approx(0.7, abs=0.06)
    unit = np.sqrt(1 - 0.7**2) if likelihood == "copula" else 1.0
    np.testing.assert_allclose(run_pilot(table, likelihood).scale[:2], unit, rtol=0.08)
    if likelihood == "normal":
        for fit in (mode, pg.ecm_cv(table, progressbar=False)):
            assert (fit.imputed[1] - rows[:, 1])[hidden].mean() == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize("criterion", ["graph", "bic"])
def test_the_copula_chooses_well_with_cells_missing_at_random(criterion):
    rows = normal_data([[1, -0.7, 0], [-0.7, 1, 0], [0, 0, 1]], 400, random_seed=0)
    rows[rows[:, 0] > 0, 1] = np.nan
    mode = pg.ecm_cv(rows, likelihood="copula", criterion=criterion, folds=3, progressbar=False)
    assert list(pg.select_graph(mode).edges) == [(0, 1)]


@pytest.mark.parametrize("names", [list("abcd"), [2, 0, 3, 1], [10, 20, 30, 40], [0, 1, 2, 3]])
@pytest.mark.parametrize("form", [lambda value: value, xr.DataArray])
def test_labelled_arguments_are_matched_by_label(names, form):
    table, groups = pd.DataFrame(ROWS, columns=names), pd.Series(list("xxyz"), names)
    pi = pd.DataFrame(np.outer([0.1, 0.5, 0.7, 1], [0.1, 0.5, 0.7, 1]), names, names)
    expected = pg.ecm(table, 0.05, pi=pi.to_numpy(), groups=list(groups))
    found = pg.ecm(table, 0.05, pi=form(pi.iloc[::-1, [1, 2, 3, 0]]), groups=form(groups[::-1]))
    np.testing.assert_array_equal(found.precision, expected.precision)
    np.testing.assert_array_equal(found.pi, pi * (1 - np.eye(4)))
    pd.testing.assert_frame_equal(found.tau, expected.tau)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": xr.DataArray(pd.Series(list("xxyy"), list("abce")))},
        {"groups": pd.Series(list("xxyy"))[::-1]},
        {"groups": pd.Series(list("xxyyx"), list("abcdd"))},
        {"groups": pd.DataFrame(np.eye(4), list("abcd"))},
        {"pi": pd.DataFrame(0.5, list("abce"), list("abce"))},
        {"pi": pd.DataFrame(np.full((4, 4), 0.5)).iloc[::-1, ::-1]},
    ],
)
def test_other_labels_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pg.ecm(pd.DataFrame(ROWS, columns=list("abcd")), 0.05, **options)


@pytest.mark.parametrize("call", CALLS)
def test_the_progress_bar(call, capsys):
    CALLS[call](ROWS, progressbar=False)
    assert capsys.readouterr().out == ""
    CALLS[call](ROWS, progressbar=True)
    assert "100%" in capsys.readouterr().out


@pytest.mark.parametrize("call", CALLS)
def test_the_audit_warns_once_and_stays_in_the_result(call):
    table = pd.DataFrame(ROWS, columns=list("abcd")).assign(id=range(100))
    with pytest.warns(pg.DataWarning, match="'id'") as caught:
        result = CALLS[call](table, progressbar=False)
    texts = tuple(str(warning.message) for warning in caught)
    assert result.data_warnings == texts
    assert len(set(texts)) == len(texts)
    assert {warning.filename for warning in caught} == {__file__}
    if call != "ecm":
        path = getattr(result, "path", result)
        assert path.data_warnings == path.modes[0].data_warnings == texts
