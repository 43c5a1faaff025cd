"""The graph that ecm_cv chooses, the cells that it imputes, and the ends of its grid."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import reference_data

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix

TRUTH = precision_matrix("ar2", 8)
ROWS = normal_data(TRUTH, 300, random_seed=0)
choose = partial(pg.ecm_cv, progressbar=False)


def weak_case(seed):
    rng, shape = np.random.default_rng(seed), (14, 14)
    sizes = rng.normal(0.12, 0.03, shape) * rng.choice([-1, 1], shape)
    upper = np.triu(rng.random(shape) < 0.3, 1) * sizes
    truth = np.eye(14) + upper + upper.T
    return truth, normal_data(truth, 468, random_seed=rng)


def mcc(mode, truth):
    return graph_scores(pg.select_graph(mode), truth)["mcc"]


def test_weak_edges():
    assert np.mean([mcc(choose(rows), truth) for truth, rows in map(weak_case, range(10))]) > 0.6


@pytest.mark.exhaustive
def test_weak_edges_under_the_copula():
    scores = [
        mcc(choose(np.digitize(rows, [-1, -0.3, 0.3, 1]), likelihood="copula"), truth)
        for truth, rows in map(weak_case, range(5))
    ]
    assert np.mean(scores) > 0.55


@pytest.mark.parametrize("seed", range(3))
def test_edges_that_outlast_the_default_grid(seed):
    truth = precision_matrix("circle", 30)
    assert mcc(choose(normal_data(truth, 200, random_seed=seed)), truth) > 0.95


@pytest.mark.slow
def test_log_sachs():
    with pytest.warns(pg.DataWarning):  # the cells come from nine conditions
        mode = choose(np.log(pg.datasets.load_sachs()))
    assert 40 <= len(pg.select_graph(mode).edges) <= 47


@pytest.mark.slow
def test_bfi_has_the_edges_that_an_exact_sampler_is_sure_of():
    items = pd.read_csv(reference_data("bfi.csv")).loc[:, "A1":"O5"].dropna()
    graph = pg.select_graph(choose(items))
    exact = pd.read_csv(reference_data("bfi_point_mass_edges.csv")).to_numpy()
    assert all(graph.has_edge(a, b) for a, b, probability in exact if probability > 0.9)
    assert len(graph.edges) < 150


@pytest.mark.parametrize("criterion", ["graph", "cv", "bic"])
@pytest.mark.parametrize("grid", [None, [0.1, 0.2], [0.001, 0.002]])
def test_noise_gives_an_empty_graph_in_silence(criterion, grid):
    rows = np.random.default_rng(0).normal(size=(400, 10))
    assert not pg.select_graph(choose(rows, grid, criterion=criterion)).edges


@pytest.mark.parametrize(
    ("grid", "more", "message"),
    [
        ([0.1, 0.2, 0.4], [0.005, 0.02, 0.04], "narrow end.*smaller values, or leave v0 out"),
        ([0.6, 0.8, 1.0], [0.005, 0.02, 0.04], "narrow end.*smaller values, or leave v0 out"),
        ([0.001, 0.002], [0.02, 0.2], "wide end.*larger values, or leave v0 out"),
    ],
)
def test_an_end_of_the_grid_warns_and_the_remedies_work(grid, more, message):
    with pytest.warns(UserWarning, match=message) as caught:
        choose(ROWS, grid)
    assert [warning.filename for warning in caught] == [__file__]
    assert mcc(choose(ROWS, grid + more), TRUTH) > 0.9
    assert mcc(choose(ROWS), TRUTH) > 0.9


def test_one_value_is_no_choice():
    assert choose(ROWS, [0.6]).v0 == 0.6


@pytest.mark.slow
def test_a_ridge_that_wins_the_folds_points_to_the_default():
    rows = shuffled_cells(1000)
    with pytest.warns(UserWarning, match="wide end.*criterion='graph'"):
        assert len(pg.select_graph(choose(rows, [0.01, 0.04, 0.3], criterion="cv")).edges) < 10
    assert len(pg.select_graph(choose(rows, criterion="graph")).edges) > 20


def shuffled_cells(n):
    return np.log(pg.datasets.load_sachs()).sample(n, random_state=0).to_numpy()


def dense_with_gaps():
    rows = shuffled_cells(150).copy()
    rows[:75, :5] = np.nan
    return rows


@pytest.mark.slow
def test_cells_come_from_the_mode_that_predicts_best():
    mode, predicting = choose(dense_with_gaps()), choose(dense_with_gaps(), criterion="cv")
    assert mode.v0 < predicting.v0
    np.testing.assert_allclose(mode.imputed, predicting.imputed, atol=1e-4)


def test_imputing_at_an_end_of_the_grid_warns():
    rng, grid = np.random.default_rng(0), [0.005, 0.01, 0.04, 0.2]
    rows = rng.normal(size=(80, 4)) @ rng.normal(size=(4, 20)) + 1.5 * rng.normal(size=(80, 20))
    rows[:10, 0] = np.nan
    with pytest.warns(UserWarning, match=r"0\.2 imputes best, at the wide end"):
        choose(rows, grid)
    assert choose(rows, [*grid, 2.0]).path.summary["score"].idxmax() == 0.2


@pytest.mark.parametrize(
    ("criterion", "column"), [("graph", "graph_score"), ("cv", "score"), ("bic", "bic")]
)
def test_the_plot_shows_the_criterion(criterion, column):
    mode = choose(ROWS, criterion=criterion)
    for result in (mode, mode.path):
        drawn = pg.plot_validation(result).containers[0].lines[0].get_ydata()
        np.testing.assert_array_equal(drawn, mode.path.summary[column])


def test_pickles_that_lack_the_newer_fields():
    mode = choose(ROWS, criterion="cv")
    for result in (mode, mode.path, *mode.path.modes):
        for name in ("data_warnings", "criterion"):
            vars(result).pop(name, None)
    loaded = pickle.loads(pickle.dumps(mode))
    assert loaded.data_warnings == loaded.path.data_warnings == ()
    assert pg.plot_validation(loaded).get_ylabel() == "log likelihood of a held-out row"
