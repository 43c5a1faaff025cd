"""learn_graph, the analyses and plots of its result, and saved traces."""

import subprocess
import sys

import arviz as az
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import ROOT, learn, sample, values

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix

pytestmark = pytest.mark.usefixtures("interpreted")
TRUTH = precision_matrix("ar1", 4)
UNITS = np.array([1.0, 100.0, 0.01, 5.0])
FRAME = pd.DataFrame(
    normal_data(TRUTH, 300, random_seed=0) * UNITS + 7, columns=["a", "$b$", "c", "d"]
)
CHAIN = nx.path_graph(FRAME.columns)
PLOTS = [pg.plot_graph, pg.plot_inclusion, pg.plot_edge_intervals, pg.plot_graph_size]


@pytest.fixture(scope="module")
def idata():
    return learn(FRAME, draws=1000)


@pytest.mark.sampled(quick=3, slow=3)
@pytest.mark.parametrize(
    "likelihood", ["normal", pytest.param("student_t", marks=pytest.mark.slow), "copula"]
)
@pytest.mark.parametrize(
    ("prior", "kind"),
    [
        *(
            (prior, "precision")
            for prior in ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe")
        ),
        ("spike_slab", "covariance"),
        ("lasso", "covariance"),
    ],
)
def test_every_combination_recovers_the_covariance(prior, kind, likelihood):
    frame = FRAME.mask(np.eye(300, 4, dtype=bool)) if prior != "lasso" else FRAME
    found = learn(
        frame,
        prior,
        kind,
        likelihood,
        draws=30,
        tune=30,
        chains=1,
        compute_convergence_checks=False,
    )
    estimate = pg.stein_estimate(found).to_numpy()
    root = np.sqrt(estimate.diagonal())
    np.testing.assert_allclose(estimate / np.outer(root, root), FRAME.corr(), atol=0.12)
    if likelihood != "copula":
        np.testing.assert_allclose(root, FRAME.std(), rtol=0.2)
    assert [found["posterior"].attrs[key] for key in ("prior", "kind", "likelihood")] == [
        prior,
        kind,
        likelihood,
    ]


def test_combinations_that_make_no_sense():
    with pytest.raises(ValueError, match="With kind='covariance', prior must be one of"):
        pg.learn_graph(FRAME, "gwishart", "covariance")
    with pytest.raises(ValueError, match="likelihood must be one of"):
        pg.learn_graph(FRAME, likelihood="gamma")


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["spike_slab", "gwishart"])
def test_units_do_not_matter(prior):
    plain, scaled = learn(FRAME, prior), learn(FRAME * [1e-8, 1e8, 1, 1], prior)
    assert graph_scores(pg.select_graph(plain), CHAIN)["mcc"] == 1
    np.testing.assert_allclose(
        pg.edge_probabilities(scaled), pg.edge_probabilities(plain), atol=1e-4
    )


def test_false_discovery_rate(idata):
    errors = 1 - pg.edge_summary(idata)["probability"]
    for fdr in (0.01, 0.3, 0.45):
        count = len(pg.select_graph(idata, fdr=fdr).edges)
        assert errors[:count].mean() <= fdr
        assert count == 6 or errors[: count + 1].mean() > fdr


@pytest.mark.slow
def test_monte_carlo_error_is_the_spread_over_chains():
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 4)
        found = sample(200, chains=30, tune=20)
    tables = [
        pg.edge_summary(found.isel(chain=[c])).sort_values(["source", "target"])
        for c in range(0, 30)
    ]
    spread = np.std([table["probability"] for table in tables], axis=0).mean()
    assert np.mean([table["mcse"] for table in tables]) == pytest.approx(spread, rel=0.2)


def test_centrality_and_top_graphs(idata):
    degree = pg.centrality(idata, measure="degree", draws=2000)["mean"]
    np.testing.assert_allclose(
        degree[FRAME.columns], pg.edge_probabilities(idata).sum("node_"), atol=0.03
    )
    table = pg.edge_summary(idata)
    strength = table.loc[table["source"] == "a", "partial_correlation"].abs().sum()
    assert pg.centrality(idata).loc["a", "mean"] == pytest.approx(strength, abs=0.02)
    top = pg.top_graphs(idata, count=64)
    assert top["edges"][0] == list(CHAIN.edges)
    assert top["probability"].sum() == pytest.approx(1)
    with pm.Model():
        pg.GWishart("omega", nx.path_graph(4))
        known = sample(5)
    for measure, expected in [("betweenness", [0, 2 / 3]), ("closeness", [11 / 18, 5 / 6])]:
        assert pg.centrality(known, measure=measure)["mean"][[0, 1]].tolist() == pytest.approx(
            expected
        )


@pytest.mark.slow
def test_comparing_networks(idata):
    changed = FRAME.assign(d=FRAME["d"].to_numpy()[::-1])[["d", "c", "a", "$b$"]]
    top = pg.compare_graphs(idata, learn(changed)).iloc[0]
    assert (top["source"], top["target"]) == ("c", "d")
    assert top["lower"] < top["difference"] < top["upper"]
    assert top["difference"] == pytest.approx(0.57, abs=0.1)
    assert top["probability_differs"] == pytest.approx(1 - top["probability_second"], abs=1e-3)
    with pm.Model():
        graph = pg.BernoulliGraph("graph", 3)
        for name in "ab":
            pg.GWishart(name, graph)
        shared = sample()
    assert not pg.compare_graphs(shared, var_names=("a", "b"))["probability_differs"].any()


def test_prediction_matches_regression(idata):
    new = FRAME.iloc[:5][["c", "a"]]
    found = pg.predict(idata, new, interval=0.9).query("column == '$b$'")
    design = FRAME[["c", "a"]].assign(one=1)
    slopes, squares = np.linalg.lstsq(design, FRAME["$b$"])[:2]
    spread = np.sqrt(squares[0] / 297)
    np.testing.assert_allclose(found["mean"], design[:5] @ slopes, atol=0.1 * spread)
    np.testing.assert_allclose(found["upper"] - found["lower"], 3.29 * spread, rtol=0.1)
    with pytest.raises(ValueError, match=r"not nodes: \['e'\]"):
        pg.predict(idata, new.assign(e=1))


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_take_and_return_axes(idata, plot):
    ax = plot(idata)
    ax.figure.canvas.draw()
    assert ax.has_data()
    labels = [text for text in (*ax.texts, *ax.get_yticklabels()) if "$b$" in text.get_text()]
    assert not any(text.get_parse_math() for text in labels)
    assert plot(idata, ax=ax) is ax


@pytest.mark.slow
def test_a_result_reopens_in_a_new_process(idata, tmp_path):
    idata.to_netcdf(tmp_path / "trace.nc")
    script = (
        "import arviz as az, pymc_graphs as pg; idata = az.from_netcdf('trace.nc');"
        "pg.edge_summary(idata).to_csv('edges.csv'); pg.plot_graph(idata).figure.savefig('b.png')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    pg.plot_graph(idata).figure.savefig(tmp_path / "a.png")
    assert (tmp_path / "edges.csv").read_text() == pg.edge_summary(idata).to_csv()
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


@pytest.mark.parametrize("name", ["spike", "omega", "graph", "lasso"])
def test_format_version_1_opens(name):
    """The fixture must never be rewritten: it stands for the files that users hold."""
    saved = az.from_netcdf(ROOT / "tests" / "data" / "format_1.nc")
    expected = pd.read_csv(ROOT / "tests" / "data" / "format_1.csv").query("variable == @name")
    expected = expected.drop(columns="variable").dropna(axis=1).reset_index(drop=True)
    pd.testing.assert_frame_equal(pg.edge_summary(saved, name)[expected.columns], expected)
    assert values(saved, "spike").shape == (2, 20, 3, 3)
    assert saved["posterior"].attrs["pymc_graphs_format"] == 1
