"""Every argument that can carry labels is matched by them, or refused."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import COVARIANCE, ROWS, labelled_model, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate

pytestmark = pytest.mark.usefixtures("interpreted")
XYZ, ZYX, DIMS = list("xyz"), list("zyx"), ("node", "node_")
PI = pd.Series({"z": 0.9, "y": 0.5, "x": 0.1})
MATRIX = pd.DataFrame(COVARIANCE, XYZ, XYZ)
FRAME = pd.DataFrame(ROWS, columns=XYZ)


def parameter(rv, position):
    return evaluate(rv.owner.inputs[2 + position])


@pytest.mark.parametrize("pi", [PI, xr.DataArray(PI), xr.DataArray(PI.rename_axis("node"))])
def test_coefficients_follow_their_dims(pi):
    with labelled_model(XYZ):
        alpha = pg.SpikeSlabCoefficients("alpha", 0.1, 1, pi, dims="node", initval=pi)
        np.testing.assert_allclose(pm.modelcontext(None).initial_point()["alpha"], [0.1, 0.5, 0.9])
        with pytest.raises(ValueError, match=r"'beta'.*lacks \['z'\] and adds \['w'\]"):
            pg.SpikeSlabCoefficients("beta", 0.1, 1, PI.rename({"z": "w"}), dims="node")
    np.testing.assert_allclose(parameter(alpha, 2), [0.1, 0.5, 0.9])


@given(st.permutations(XYZ), st.permutations("ab"), st.booleans(), st.booleans())
def test_a_matrix_of_coefficients(columns, rows, transposed, as_xarray):
    pi = pd.DataFrame(np.arange(6).reshape(2, 3) / 10, list("ab"), XYZ)
    given = pi.loc[list(rows), columns].T if transposed else pi.loc[list(rows), columns]
    with pm.Model(coords={"factor": list("ab"), "node": XYZ}):
        beta = pg.SpikeSlabCoefficients(
            "beta",
            v0=pd.Series({"b": 0.2, "a": 0.1}),
            v1=1 + PI,
            pi=xr.DataArray(given) if as_xarray else given,
            dims=("factor", "node"),
        )
    np.testing.assert_allclose(parameter(beta, 0), [[0.1], [0.2]])
    np.testing.assert_allclose(parameter(beta, 1).ravel(), [1.1, 1.5, 1.9])
    np.testing.assert_allclose(parameter(beta, 2), pi)


def test_without_dims_the_first_labels_lead():
    alpha = pg.SpikeSlabCoefficients.dist(PI[XYZ] / 10, 1, PI)
    np.testing.assert_allclose(parameter(alpha, 2), [0.1, 0.5, 0.9])
    omega = pg.SpikeSlabPrecision.dist(3, pi=MATRIX.abs().loc[ZYX] / 2, scale=PI)
    np.testing.assert_allclose(parameter(omega, 2), abs(COVARIANCE) / 2)
    np.testing.assert_allclose(parameter(omega, 4), [0.1, 0.5, 0.9])
    with pm.Model():
        graph = pg.BernoulliGraph("graph", 3, MATRIX.abs() / 2)
        omega = pg.GWishart("omega", graph, D=MATRIX.loc[ZYX, ZYX])
        scatter = pg.ScatterMatrix("S", 8, tau=omega, observed=MATRIX.loc[ZYX, ZYX])
        np.testing.assert_allclose(evaluate(pm.modelcontext(None).rvs_to_values[scatter]), MATRIX)
    np.testing.assert_allclose(parameter(omega, 2), COVARIANCE)


@pytest.mark.parametrize("form", [lambda m: m.reset_index(drop=True), pl.from_pandas])
def test_a_matrix_with_only_its_columns_named(form):
    with labelled_model(XYZ):
        omega = pg.GWishart("omega", np.ones((3, 3)), D=form(MATRIX.loc[ZYX, ZYX]), dims=DIMS)
    np.testing.assert_allclose(parameter(omega, 2), COVARIANCE)


def test_a_matrix_and_its_graph_must_agree():
    with pm.Model(coords={"node": XYZ, "node_": XYZ, "a": ZYX, "b": ZYX}):
        graph = pg.BernoulliGraph("graph", dims=DIMS)
        with pytest.raises(ValueError, match="same order as its graph"):
            pg.GWishart("omega", graph, dims=("a", "b"))


def test_sparse_sur():
    rng = np.random.default_rng(0)
    y, market = pd.DataFrame(4 * rng.normal(size=(40, 3)), columns=XYZ), rng.normal(size=40)
    model = pg.sparse_sur(y, market, v0=PI / 10, v1=PI, alpha_pi=PI, D=MATRIX.loc[ZYX, ZYX])
    expected = np.array([0.1, 0.5, 0.9])
    for position, value in enumerate([expected / 10, expected, expected]):
        np.testing.assert_allclose(parameter(model["alpha"], position), value)
    np.testing.assert_allclose(parameter(model["omega"], 2), COVARIANCE)
    at_zero = model["alpha_probability"].eval({model["alpha"]: np.zeros(3)})
    np.testing.assert_allclose(at_zero, expected / (expected + 10 * (1 - expected)))
    shuffled = pd.Series(market).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=r"Use X\.loc\[y\.index\]"):
        pg.sparse_sur(y, shuffled)
    assert pg.sparse_sur(y, shuffled.loc[y.index]).data_warnings == ()


def test_scores():
    assert pg.simulate.stein_loss(MATRIX.loc[ZYX, ZYX], MATRIX) == pytest.approx(0, abs=1e-12)
    graph = nx.Graph([("z", "y")])
    graph.add_node("x")
    truth = nx.to_pandas_adjacency(graph, XYZ)
    for pair in [(graph, truth), (truth, graph), (xr.DataArray(truth.loc[ZYX, ZYX]), truth)]:
        assert pg.simulate.graph_scores(*pair)["mcc"] == 1
    with pytest.raises(ValueError, match="labels of truth"):
        pg.simulate.graph_scores(graph, nx.path_graph("abc"))


def test_summaries_and_starts():
    with pm.Model(coords={"node": XYZ, "node_": XYZ, "backwards": ZYX}):
        mu = pm.Deterministic("mu", pm.math.constant([3.0, 2.0, 1.0]), dims="backwards")
        omega = pg.GraphicalLasso("omega", dims=DIMS)
        pm.MvNormal("y", mu[::-1], tau=omega, observed=ROWS + [1, 2, 3])  # noqa: RUF005
        idata = sample(20)
        run = {"tune": 0, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}
        starts = [
            values(pg.sample(1, initvals={"omega": start}, progressbar=False, **run), "omega")
            for start in (COVARIANCE, MATRIX.loc[ZYX, ZYX])
        ]
    np.testing.assert_array_equal(*starts)
    table = pg.edge_summary(idata, data=ROWS)
    for data in (FRAME[ZYX], xr.DataArray(FRAME[ZYX]), pl.from_pandas(FRAME[ZYX])):
        pd.testing.assert_frame_equal(pg.edge_summary(idata, data=data), table)
    with pytest.raises(ValueError, match="labels of data"):
        pg.edge_summary(idata, data=FRAME.rename(columns={"x": "w"}))
    predicted = pg.predict(idata, FRAME[["y"]], mean=[1, 2, 3])
    for mean in ("mu", pd.Series([3, 2, 1], ZYX)):
        pd.testing.assert_frame_equal(pg.predict(idata, FRAME[["y"]], mean=mean), predicted)


@pytest.mark.parametrize(
    "form", [dict, pd.Series, lambda g: xr.DataArray(list(g.values()), {"node": list(g)})]
)
def test_groups(form):
    ax = pg.plot_graph(nx.path_graph(XYZ), groups=form({"z": "b", "y": "a", "x": "a"}))
    x, y, z = map(tuple, ax.collections[-1].get_facecolors())
    assert x == y != z


def test_a_networkx_graph_gives_its_weights_as_pi_and_its_edges_as_a_graph():
    graph = nx.Graph([(0, 1, {"weight": 0.1}), (1, 2)])
    pi = parameter(pg.SpikeSlabPrecision.dist(3, pi=graph), 2)
    assert [pi[0, 1], pi[1, 2], pi[0, 2]] == [0.1, 1.0, 0.0]
    assert parameter(pg.GWishart.dist(graph), 0)[0, 1] == 1
