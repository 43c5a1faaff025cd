"""The joint move of a matrix and of a hidden factor's loadings.

The hidden factors of `test_any_model` take it too, against importance sampling.
"""

import numpy as np
import pymc as pm
import pytest
from any_model import inv
from densities import log_normal, metropolis_log_ratio
from scipy import stats
from scripted import Script, assert_accepts, assert_close
from steps.test_ratios import PRIORS, STEPS, Run, cases, covariance_under
from support import MILD_ROWS, chain_precision, matrix_plan

import pymc_graphs as pg
from pymc_graphs.steps.moves import partners
from pymc_graphs.steps.moves.partners import WithPartners
from pymc_graphs.steps.samplers import gwishart, shrinkage
from pymc_graphs.steps.scaling import lending

pytestmark = pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")


def prepared(prior):
    with pm.Model() as model:
        w = pm.Normal("w", 0.5, 0.5, shape=(3, 1))
        pm.MvNormal("y", cov=covariance_under(prior) + w @ w.T, observed=MILD_ROWS)
    run = Run(model, STEPS.get(prior, pg.PrecisionGibbs))
    move, chain = run.move(WithPartners), run.updater.chain
    move._given = move._density.given(run.point)
    with lending(np.random.default_rng(0), chain.sampler, chain.state, 0) as (_, ((proposer, m),)):
        pass
    return (
        run,
        move,
        lambda seed, matrix: proposer.smooth_prior(np.random.default_rng(seed), m, matrix),
    )


@pytest.mark.usefixtures("interpreted")
@cases(
    ["point mass", "G-Wishart"],
    [
        ("point mass", WithPartners._posterior, "prior.rate + 0.5 * pulls"),
        ("point mass", WithPartners._travel, "energy + value"),
        ("G-Wishart", gwishart._Proposer.smooth_prior, "self.b[m] - 2.0"),
    ],
)
def test_the_ratio_against_logp(prior, monkeypatch):
    monkeypatch.setattr(partners, "_STEPS", 1)
    run, move, smooth_prior = prepared(prior)
    values = run.values()
    start = np.r_[values["matrix"][move._cells], np.zeros(3)]
    free, law = np.r_[start[:6] != 0, np.ones(3, bool)], smooth_prior(0, values["matrix"])
    move.state.step = 0.2

    def place(x):
        whole = start.copy()
        whole[free] = x
        return whole

    def travel(x, normals, exponential=np.inf):
        numbers = {"_travel.standard_normal": np.array(normals), "_travel.uniform": 1.0}
        rng = Script(numbers | {"_travel.standard_exponential": exponential})
        return move._travel(rng, place(x), law)[free], log_normal(normals)

    def logp(x):
        w = values["w"] + x[-3:, None]
        return run.logp(values | {"matrix": move._matrix(place(x)), "w": w})

    x, normals = start[free], np.cos(np.arange(free.sum()))
    ratio = metropolis_log_ratio(travel, travel, x, normals, -normals, logp)
    assert_accepts(lambda e: np.any(travel(x, normals, e)[0] != x), ratio, 1e-7)
    assert_close(
        move._posterior(start, law).value - logp(x),
        move._posterior(place(0.9 * x), law).value - logp(0.9 * x),
    )


@pytest.mark.usefixtures("interpreted")
@cases(["spike", "covariance"], [("spike", shrinkage._Proposer.smooth_prior, "self._entries.slab")])
def test_each_component_of_a_continuous_spike_gives_logp(prior, monkeypatch):
    """Whichever indicators are drawn, the mixture's density is theirs over their chance."""
    run, move, smooth_prior = prepared(prior)
    values, gaps, below = run.values(), [], np.tril_indices(3, -1)
    law = smooth_prior(0, values["matrix"])
    units = np.array([0.8, 1.0, 1.3]) ** (1 if prior == "spike" else -1)
    spike, slab = np.array([[0.1], [1.0]]) / np.outer(units, units)[below]
    in_slab = law.precisions[below] ** -0.5 > 2 * spike
    assert in_slab.any()
    for factor in (1.0, 0.8):
        matrix = factor * values["matrix"]
        narrow, wide = (stats.norm.pdf(matrix[below], scale=width) for width in (spike, slab))
        chance = np.log(np.where(in_slab, wide, narrow) / (narrow + wide)).sum()
        ours = move._posterior(np.r_[matrix[move._cells], np.zeros(3)], law).value
        gaps.append(ours - chance - run.logp(values | {"matrix": matrix}))
    assert_close(*gaps)


def test_only_what_shares_the_covariance_is_a_partner():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, v1=pm.Uniform("width", 0.5, 1))
        noise, mean = pm.HalfNormal("noise"), pm.Normal("mean", shape=3)
        covariance = inv(omega) + noise * model["width"] * np.eye(3)
        pm.MvNormal("y", mean, covariance, observed=MILD_ROWS)
    assert matrix_plan(model, omega).partners.rvs == [noise]
    with pm.Model() as model:
        omega = PRIORS["spike"]()
        pm.MvNormal("y", cov=inv(omega) * pm.HalfNormal("s"), observed=MILD_ROWS)
    assert matrix_plan(model, omega).partners is None


@pytest.mark.exhaustive
@pytest.mark.xfail(reason="chains can still settle in a mode of little mass", strict=False)
def test_a_chain_is_found_behind_a_factor_with_free_loadings():
    rng, truth = np.random.default_rng(0), chain_precision()
    loadings = rng.normal(1.5, 0.5, (8, 1))
    rows = rng.multivariate_normal(np.zeros(8), np.linalg.inv(truth) + loadings @ loadings.T, 3000)
    with pm.Model():
        w, omega = pm.Normal("w", 1.5, 0.5, shape=(8, 1)), pg.SpikeSlabPrecision("omega", 8, v0=0)
        pg.ScatterMatrix("S", 3000, cov=inv(omega) + w @ w.T, observed=rows.T @ rows)
        idata = pg.sample(
            500, tune=500, random_seed=1, quiet=True, compute_convergence_checks=False
        )
    selected = np.asarray(pg.edge_probabilities(idata)) > 0.5
    assert selected[truth < 0].all()
    # By Laplace's approximation, these rows prefer one more edge to the true graph, by 9 to 1.
    assert np.triu(selected).sum() <= 8
