"""`learn_graph(communities=True)`, and reading a partition."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score
from support import learn, reference_data

import pymc_graphs as pg
from pymc_graphs.backend.versions import make_trace
from pymc_graphs.stats.convergence import convergence_problems

BLOCKS, NODES = np.repeat([0, 1], [6, 4]), list("abcdefghij")
TRUTH = np.where(BLOCKS[:, None] == BLOCKS, -0.16, 0.0) + 1.16 * np.eye(10)
TRUTH[0, 9] = TRUTH[9, 0] = -0.15
TABLE = pd.DataFrame(pg.simulate.normal_data(TRUTH, 1500, random_seed=0), columns=NODES)
SHORT = {"draws": 150, "communities": True, "compute_convergence_checks": False}


def trace_of(chains):
    posterior = xr.Dataset(
        {"z": (("chain", "draw", "node"), np.array(chains))}, {"node": list("abcde")}
    )
    return make_trace({"posterior": posterior, "constant_data": xr.Dataset({"z__partition": 2.0})})


def test_the_summary_ignores_the_labels_themselves():
    draws = [[4, 4, 0, 0, 0], [1, 1, 3, 3, 3], [0, 0, 2, 2, 2], [2, 2, 2, 1, 1], [3, 3, 0, 0, 4]]
    table = pg.communities(trace_of([draws]))
    assert table["community"].to_dict() == dict(zip("abcde", [2, 2, 1, 1, 1], strict=True))
    assert list(table["probability"]) == pytest.approx([1, 1, 0.8, 1, 0.8])
    assert table.attrs["number"] == pytest.approx({2: 0.8, 3: 0.2})
    shared = pg.communities(trace_of([draws]), pairwise=True)
    assert list(shared.sel(node="c").to_numpy()) == pytest.approx([0.2, 0.2, 1, 0.8, 0.6])
    assert not convergence_problems(trace_of([draws[:1] * 5, draws[1:2] * 5]), ["z"])
    (problem,) = convergence_problems(trace_of([draws[:1] * 5, draws[3:4] * 5]), ["z"])
    assert "whether 4 pairs of nodes share a community" in problem


@pytest.mark.slow
def test_two_blocks_their_bridge_and_their_colours():
    idata = learn(TABLE, **SHORT)
    found = pg.communities(idata)
    assert list(found["community"]) == list(BLOCKS + 1)
    assert found.attrs["number"][2] > 0.8
    bridges = pg.centrality(idata, measure="bridge_strength")
    assert set(bridges.index[:2]) == {"a", "j"}
    assert bridges.equals(pg.centrality(idata, measure="bridge_strength", groups=found))
    assert {"1", "2"} <= {text.get_text() for text in pg.plot_graph(idata).get_legend().get_texts()}
    assert pg.edge_summary(idata)["evidence"].iloc[:20].eq("for").all()


@pytest.mark.sampled(slow=6)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
@pytest.mark.parametrize(
    "design",
    [
        {"by": np.arange(1500) % 2},
        {"likelihood": "copula"},
        {"prior": "gwishart"},
        {"subject": np.arange(1500) // 30, "time": np.arange(1500), "likelihood": "student_t"},
        {"kind": "covariance"},
        {"pi": 0.5},
    ],
)
def test_communities_combine_with_designs(design):
    assert list(pg.communities(learn(TABLE, **design, **SHORT))["community"]) == list(BLOCKS + 1)


@pytest.mark.slow
def test_a_random_graph_is_one_community():
    truth = pg.simulate.precision_matrix("random", 20, random_seed=0)
    idata = learn(pg.simulate.normal_data(truth, 300, random_seed=0), **SHORT)
    assert set(pg.communities(idata)["community"]) == {1}


@pytest.mark.exhaustive
def test_the_five_traits():
    answers = pd.read_csv(reference_data("bfi.csv")).iloc[:, 1:26].dropna().iloc[:1500]
    found = pg.communities(learn(answers, communities=True, draws=1000))["community"]
    assert adjusted_rand_score(np.arange(25) // 5, found) > 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": "lasso"}, "communities need edges with probabilities"),
        ({"prior": "gwishart", "pi": 0.2}, "communities differ only in pi"),
        ({"communities": 3}, "communities must be True or False"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pg.graph_model(TABLE, **{"communities": True} | arguments)


def test_a_trace_without_a_partition():
    with pytest.raises(ValueError, match="Pass communities=True"):
        pg.communities(learn(TABLE, draws=10, compute_convergence_checks=False))
