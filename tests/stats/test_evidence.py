"""Evidence that an edge is negligible, and the Bayes factors of sure edges."""

import numpy as np
import pymc as pm
import pytest
from exact import spike_slab_prior
from scipy import integrate
from support import chain_precision, learn

import pymc_graphs as pg

RUN = {"tune": 30, "cores": 1, "chains": 1, "random_seed": 1, "progressbar": False}
RUN |= {"compute_convergence_checks": False}


@pytest.mark.slow
def test_the_probability_of_a_negligible_edge_is_calibrated():
    """The matrices come from the prior, so its probabilities must be frequencies."""
    truths, rng = spike_slab_prior(400, 4, 0.0, 0.3, 0.6)[0][:120], np.random.default_rng(0)
    rows = np.array([pg.simulate.normal_data(omega, 80, random_seed=rng) for omega in truths])
    with pm.Model(coords={"half": range(2), "table": range(60), "i": range(4), "j": range(4)}):
        omega = pg.SpikeSlabPrecision(
            "omega", v0=0, v1=0.3, pi=0.6, dims=("half", "table", "i", "j")
        )
        pg.ScatterMatrix("S", 80, tau=omega[*np.divmod(range(120), 60)], observed=rows.mT @ rows)
        idata = pg.sample(200, **RUN)
    root = np.sqrt(truths.diagonal(0, 1, 2))
    sizes = (-truths / root[:, None] / root[..., None]).reshape(2, 60, 4, 4)
    edges = pg.edge_summary(idata, negligible=0.08)
    gaps = pg.compare_graphs(idata.sel(half=0), idata.sel(half=1), negligible=0.1)
    for table, truth, size in ((edges, sizes, 0.08), (gaps, sizes[0] - sizes[1], 0.1)):
        places = table[[*("half",) * (table is edges), "table", "source", "target"]].to_numpy().T
        is_small, chances = (
            np.abs(truth[*places]) < size,
            table["probability_negligible"].to_numpy(),
        )
        for part in np.array_split(np.argsort(chances), 4):
            error = np.sqrt(np.sum(chances[part] * (1 - chances[part])) + 0.5)
            assert abs(np.sum(is_small[part] - chances[part])) < 3.5 * error
        assert np.corrcoef(chances, is_small)[0, 1] > 0.5


@pytest.mark.slow
def test_negligible_for_a_whole_network_and_bad_values():
    rows = pg.simulate.normal_data(chain_precision(4), 6000, random_seed=0)
    idata = learn(rows, by=np.arange(6000) % 2, draws=100)
    small, large = (
        pg.compare_graphs(idata, measure="network", negligible=size)["probability_negligible"][0]
        for size in (0.005, 0.12)
    )
    assert small < 0.05 < 0.95 < large
    with pytest.raises(ValueError, match="negligible must be positive"):
        pg.edge_summary(idata, negligible=0)
    with pytest.raises(ValueError, match="a mode has none"):
        pg.edge_summary(pg.ecm(rows, v0=0.05), negligible=0.1)


def test_a_sure_edge_has_a_finite_factor_of_the_right_size():
    """With two nodes and a known graph, the G-Wishart's marginal likelihood has a closed form."""
    rows = pg.simulate.normal_data(chain_precision(2, 0.3), 500, random_seed=0)
    with pm.Model():
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 2, 0.3), 10, 8 * np.eye(2))
        pm.MvNormal("y", tau=omega, observed=rows)
        (factor,) = pg.edge_summary(pg.sample(3000, **RUN))["bayes_factor"]
    linked, apart = (
        pg.graph_log_marginal_likelihood(graph, rows.T @ rows, 500, 10, 8 * np.eye(2)).value
        for graph in (1 - np.eye(2), np.zeros((2, 2)))
    )
    assert np.log(factor) == pytest.approx(linked - apart, rel=0.15)
    assert factor > 1e7


def test_a_sure_coefficient_too():
    x = np.random.default_rng(0).normal(size=100)
    with pm.Model():
        pg.GraphicalLasso("omega", 2)
        slope = pg.SpikeSlabCoefficients("slope", 0.01, 1.0, 0.2, shape=1)
        pm.Normal("y", slope * x, 1.0, observed=x)
        (factor,) = pg.edge_summary(pg.sample(3000, **RUN), "slope")["bayes_factor"]

    def evidence(width):
        def density(b):
            return np.exp(-0.5 * (x @ x) * (b - 1) ** 2 - 0.5 * (b / width) ** 2) / width

        return integrate.quad(density, -0.2, 2, points=[0, 0.01, 1], epsabs=0)[0]

    assert np.log(factor) == pytest.approx(np.log(evidence(1.0) / evidence(0.01)), rel=0.1)
