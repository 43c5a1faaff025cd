"""Simulation-based calibration: a truth from the prior has a uniform rank in its posterior."""

import exact
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_graphs as pg

pytestmark = pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
RUNS, DRAWS = 200, 19


def least_p_value(model, steps, simulate, describe, thinning):
    """Return the least p-value, times their number, of tests on the ranks' mean and spread."""
    rng, ranks, start = np.random.default_rng(0), [], model.initial_point()
    values = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars)
    for _ in range(RUNS):
        truth, data = simulate(rng)
        pm.set_data(data, model=model)
        point, draws = start, []
        for step in steps:
            step.set_rng(np.random.default_rng(rng.integers(2**32)))
            step.tune = True
        for t in range(-40, DRAWS * thinning):
            for step in steps:
                step.tune = t < 0
                point = step.step(point)[0]
            if t >= 0 and (t + 1) % thinning == 0:
                found = zip(model.free_RVs, values(point), strict=True)
                draws.append(describe({rv.name: value for rv, value in found}, data))
        ranks.append((np.array(draws) < describe(truth, data)).sum(axis=0))
    uniform = (np.array(ranks) + rng.random(np.shape(ranks))) / (DRAWS + 1)
    tests = np.hstack([uniform, np.abs(2 * uniform - 1)])
    return stats.kstest(tests, "uniform").pvalue.min() * tests.shape[1]


@pytest.mark.exhaustive
def test_poisson_rows():
    n, matrices = 30, exact.three_node_gwishart(1000)

    def simulate(rng):
        while True:
            omega, mu = matrices[rng.integers(len(matrices))], rng.normal(0, 0.5, 3)
            u = mu + rng.normal(size=(n, 3)) @ np.linalg.cholesky(np.linalg.inv(omega)).T
            # Choosing data sets by the data alone leaves the ranks uniform.
            if (y := rng.poisson(np.exp(u.clip(max=30)))).max() < 1e5:
                return {"omega": omega, "mu": mu, "u": u}, {"counts": y}

    def describe(x, data):
        omega, fit = x["omega"], np.sum(data["counts"] * x["u"] - np.exp(x["u"]))
        return [*omega.diagonal(), np.linalg.det(omega), omega.sum(), *x["mu"], x["u"][0, 0], fit]

    with pm.Model() as model:
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 3, 0.5))
        u = pm.MvNormal("u", pm.Normal("mu", 0, 0.5, shape=3), tau=omega, shape=(n, 3))
        pm.Poisson("y", pm.math.exp(u), observed=pm.Data("counts", np.ones((n, 3), int)))
        steps = [pg.GWishartGibbs()]
    assert least_p_value(model, steps, simulate, describe, 2) > 0.001


@pytest.mark.slow
def test_a_vector_autoregression():
    n, q = 40, 9
    matrices = stats.wishart(3 + q - 1, np.eye(q) / 10)

    def simulate(rng):
        B = rng.normal(size=(q, q)) * np.where(rng.random((q, q)) < 0.2, 0.3, 0.02)
        omega = matrices.rvs(random_state=rng)
        rows = rng.normal(size=(n + 1, q)) @ np.linalg.cholesky(np.linalg.inv(omega)).T
        rows[0] = 0
        for t in range(1, n + 1):
            rows[t] += rows[t - 1] @ B
        return {"B": B, "omega": omega}, {"before": rows[:-1], "after": rows[1:]}

    def describe(x, data):
        B, errors = x["B"], data["after"] - data["before"] @ x["B"]
        fit = np.sum(errors @ x["omega"] * errors)
        return [*B[:2, :2].ravel(), np.abs(B).sum(), *x["omega"][0, :2], fit]

    with pm.Model() as model:
        B = pg.SpikeSlabCoefficients("B", 0.02, 0.3, 0.2, shape=(q, q))
        omega = pg.GWishart("omega", 1 - np.eye(q), 3, 10 * np.eye(q))
        before, after = (pm.Data(name, np.eye(n, q)) for name in ("before", "after"))
        pm.MvNormal("y", before @ B, tau=omega, observed=after)
        steps = [pg.CoefficientGibbs(), pg.GWishartGibbs()]
    assert least_p_value(model, steps, simulate, describe, 5) > 0.001
