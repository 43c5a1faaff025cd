"""Summaries and plots of coefficients."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.patches import Circle, FancyArrowPatch
from scipy import stats
from support import sample

import pymc_graphs as pg

pytestmark = pytest.mark.usefixtures("interpreted")
COORDS = {"lag": [1, 2], "node": list("abc"), "node_": list("abc")}
Y = np.array([[0.0, 0.3, 0.6], [0.9, 0.2, -0.45]])


@pytest.mark.parametrize("dims", [("lag", "node"), None])
@pytest.mark.parametrize("pi", [0.3, [0.2, 0.5, 1.0], [[0.1], [0.6]]])
@pytest.mark.parametrize("as_data", [False, True])
def test_probabilities_against_the_closed_form(dims, pi, as_data):
    with pm.Model(coords=COORDS):
        given = pm.Data("pi", pi, shape=np.shape(pi)) if as_data else pi
        B = pg.SpikeSlabCoefficients("B", 0.1, 1.0, given, dims=dims, shape=(2, 3))
        pm.Normal("y", B, 0.2, observed=Y)
        idata = sample(400, tune=0)
    spike, slab = (stats.norm.pdf(Y, 0, np.hypot(size, 0.2)) for size in (0.1, 1.0))
    found, pi = pg.edge_probabilities(idata, "B"), np.array(pi)
    assert found.dims == idata["posterior"]["B"].dims[2:]
    table = pg.edge_summary(idata, "B").sort_values(["source", "target"])
    errors = found - pi * slab / (pi * slab + (1 - pi) * spike)
    assert np.all(np.abs(errors).values.ravel() <= 4.5 * table["mcse"] + 1e-3)
    assert table["bayes_factor"].iloc[1] == pytest.approx((slab / spike)[0, 1], rel=0.3)


@pytest.fixture(scope="module")
def lags():
    rows = np.random.default_rng(0).normal(size=(600, 3))
    for t in range(2, len(rows)):
        rows[t] += [0.5 * rows[t - 1, 0], 0.4 * rows[t - 1, 0], -0.4 * rows[t - 2, 1]]
    with pm.Model(coords=COORDS):
        pi = pd.Series({"c": 0.1, "a": 0.2, "b": 0.15}).rename_axis("node_").to_xarray()
        B = pg.SpikeSlabCoefficients("B", 0.01, 0.5, pi, dims=tuple(COORDS))
        omega = pg.SpikeSlabPrecision("omega", dims=("node", "node_"))
        pm.MvNormal("y", rows[1:-1] @ B[0] + rows[:-2] @ B[1], tau=omega, observed=rows[2:])
        return sample(100, tune=20)


def test_square_matrices_are_directed_graphs(lags, tmp_path):
    lags.to_netcdf(tmp_path / "trace.nc")
    saved = az.from_netcdf(tmp_path / "trace.nc")
    for options in ({}, {"fdr": 0.05}, {"rule": "interval"}):
        graphs = pg.select_graph(saved, "B", **options)
        assert {k: set(g.edges) for k, g in graphs.items()} == {
            1: {("a", "a"), ("a", "b")},
            2: {("b", "c")},
        }
    assert graphs[2].edges["b", "c"]["coefficient"] == pytest.approx(-0.4, abs=0.1)
    one = pg.edge_probabilities(lags.sel(lag=2), "B")
    xr.testing.assert_allclose(one, pg.edge_probabilities(saved, "B").sel(lag=2))
    assert pg.edge_probabilities(saved).shape == (3, 3)


def test_arrows_and_loops(lags):
    first, second = pg.plot_graph(lags, "B")
    assert [type(patch) for patch in second.patches] == [FancyArrowPatch] * 2
    assert sum(isinstance(patch, Circle) for patch in first.patches) == 1
    assert "coefficient" in first.get_legend().get_texts()[0].get_text()


def test_what_is_no_graph(lags):
    with pytest.raises(ValueError, match=r"same labels\. Use edge_probabilities"):
        pg.select_graph(lags.sel(node="a"), "B")
    assert pg.edge_probabilities(lags.sel(node="a"), "B").dims == ("lag", "node_")
    with pytest.raises(ValueError, match="rule must be"):
        pg.select_graph(lags, "B", rule="shrinkage")
