"""Centralities, evidence and comparisons, against the truth behind a large sample."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from support import chain_precision, learn

import pymc_graphs as pg
from pymc_graphs.simulate import normal_data

NODES, SIDES = list("abcd"), {"a": "left", "b": "left", "c": "right", "d": "right"}
RHO = np.zeros((2, 4, 4))
RHO[:, [0, 1, 2], [1, 2, 3]] = [[0.5, -0.3, 0.2], [0.5, 0.0, 0.2]]
RHO += RHO.mT
OMEGA = np.eye(4) - RHO
TRUTHS = {
    "strength": np.abs(RHO).sum(2),
    "expected_influence": RHO.sum(2),
    "bridge_strength": np.array([[0, 0.3, 0.3, 0], [0, 0, 0, 0]]),
    "predictability": 1 - 1 / np.linalg.inv(OMEGA).diagonal(0, 1, 2),
}


def table(g, n=6000):
    return pd.DataFrame(normal_data(OMEGA[g], n, random_seed=g) * [1, 5, 0.1, 1], columns=NODES)


@pytest.fixture(scope="module")
def idata():
    return learn(pd.concat([table(0), table(1)]), by=np.repeat(["x", "y"], 6000))


@pytest.mark.parametrize("measure", TRUTHS)
def test_centralities_and_their_differences(idata, measure):
    options = {"measure": measure, "groups": SIDES if measure == "bridge_strength" else None}
    found, truth = pg.centrality(idata, interval=0.999, **options).sort_index(), TRUTHS[measure]
    np.testing.assert_allclose(found["mean"], truth.ravel(), atol=0.04)
    assert np.all((found["lower"] - 0.01 < truth.ravel()) & (truth.ravel() < found["upper"] + 0.01))
    gaps = pg.compare_graphs(idata, **options).sort_values("node")
    np.testing.assert_allclose(gaps["difference"], truth[0] - truth[1], atol=0.05)
    assert gaps["probability_larger"].iloc[1] == (measure != "expected_influence")
    ax = pg.plot_centrality(idata, **options)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["x", "y"]
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], found["mean"]["x"][names])


def test_one_node_outranks_another(idata):
    found = pg.centrality(idata, pairwise=True)
    assert found.dims == ("group", "node", "node_")
    strength = TRUTHS["strength"]
    gaps = strength[:, :, None] - strength[:, None]
    np.testing.assert_allclose(found.to_numpy()[np.abs(gaps) > 0.1], gaps[np.abs(gaps) > 0.1] > 0)
    assert 0.01 < found.sel(group="x", node="a", node_="c") < 0.99
    assert not found.to_numpy().diagonal(0, 1, 2).any()


def test_groups_of_nodes_go_with_bridge_strength(idata):
    for options in ({"groups": SIDES}, {"measure": "bridge_strength"}):
        for summary in (pg.centrality, pg.compare_graphs):
            with pytest.raises(ValueError, match="Pass both or neither"):
                summary(idata, **options)


def test_whole_networks(idata):
    (found,) = pg.compare_graphs(idata, measure="network").to_dict("records")
    assert found["lower"] < 0.3 < found["upper"]
    assert (found["source"], found["target"], found["differ"]) == ("b", "c", True)
    assert found["largest_difference"] == pytest.approx(-0.3, abs=0.04)
    again = learn(table(0, 12_000)[6000:][NODES[::-1]])
    against = pg.compare_graphs(idata, again, measure="network")
    assert against["differ"].tolist() == [False, True]
    bridges = pg.compare_graphs(idata, again, measure="bridge_strength", groups=list("uvvv"))
    assert bridges["difference"].abs().max() < 0.05


def test_partial_correlations(idata):
    found = pg.partial_correlations(idata)
    assert found.dims == idata["posterior"]["omega"].dims
    np.testing.assert_allclose(found.mean(("chain", "draw")), RHO + np.eye(4), atol=0.04)
    inverted = pg.partial_correlations(learn(table(0), "lasso", "covariance", draws=100))
    np.testing.assert_allclose(inverted.mean(("chain", "draw")), RHO[0] + np.eye(4), atol=0.04)


@pytest.mark.slow
def test_evidence_has_three_kinds(idata):
    found = pg.edge_summary(idata, bayes_factor=3).set_index(["group", "source", "target"])
    real = [RHO["xy".index(g), NODES.index(a), NODES.index(b)] != 0 for g, a, b in found.index]
    assert ((found["evidence"] == "for") == real).all()
    assert (found["evidence"] == "against").sum() >= 6
    few = learn(pd.DataFrame(normal_data(chain_precision(8, 0.3), 150, random_seed=0)))
    strict, loose = (pg.edge_summary(few, bayes_factor=factor) for factor in (10, 2))
    counts = loose["evidence"].value_counts()
    assert counts.min() > 0
    assert (strict["evidence"] == "inconclusive").sum() > counts["inconclusive"]
    lines = [
        c for c in pg.plot_graph(few, bayes_factor=2).collections if isinstance(c, LineCollection)
    ]
    assert [len(own.get_segments()) for own in lines] == [counts["inconclusive"], counts["for"]]
    assert len(pg.plot_graph(idata, bayes_factor=10)) == 2
    with pytest.raises(ValueError, match="bayes_factor must be a number of at least 1"):
        pg.edge_summary(few, bayes_factor=0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("change", "least", "most"), [(0.0, 0, 5), (0.3, 32, 40)])
def test_the_overall_answer_on_forty_splits(change, least, most):
    """A level of 0.05 gives more than 5 alarms in 40 once in 70 seeds."""
    omega, other, count = chain_precision(), chain_precision(), 0
    other[2, 3] = other[3, 2] = change - 0.35
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows = np.vstack([normal_data(own, 400, random_seed=rng) for own in (omega, other)])
        found = learn(rows, by=np.arange(800) // 400, chains=1, compute_convergence_checks=False)
        count += pg.compare_graphs(found, measure="network")["differ"].any()
    assert least <= count <= most
