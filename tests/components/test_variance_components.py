"""The joint move of a matrix and of a hidden factor's loadings.

The hidden factors of `test_any_model` take it too, against importance sampling.
"""

import exact
import numpy as np
import pymc as pm
import pytest
from any_model import inv
from densities import log_normal, metropolis_log_ratio
from scipy import stats
from scripted import Script, assert_accepts, assert_close
from step.test_ratios import PATH, PRIORS, STEPS, Run, cases, covariance_under
from support import MILD_ROWS, chain_precision, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.components import shrinkage
from pymc_graphs.components.gwishart import _GWishartProposer
from pymc_graphs.components.nonconjugate import variance_components
from pymc_graphs.components.nonconjugate import variance_components as ridge
from pymc_graphs.components.nonconjugate.variance_components import (
    AlongRidge,
    Ridge,
    VarianceComponents,
)
from pymc_graphs.step.hamiltonian import hamiltonian_move
from pymc_graphs.step.sampler import lending

pytestmark = pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")


def prepared(prior):
    with pm.Model() as model:
        w = pm.Normal("w", 0.5, 0.5, shape=(3, 1))
        pm.MvNormal("y", cov=covariance_under(prior) + w @ w.T, observed=MILD_ROWS)
    run = Run(model, STEPS.get(prior, pg.PrecisionGibbs))
    move, chain = run.move(AlongRidge), run.updater.chain
    with lending(np.random.default_rng(0), chain.sampler, chain.state, 0) as (_, ((proposer, _),)):
        return run, move.ridge(chain.point), move.state.dynamics, proposer


@pytest.mark.usefixtures("interpreted")
@cases(
    ["point mass", "G-Wishart"],
    [
        ("point mass", Ridge.posterior, "prior.rate + 0.5 * pulls"),
        ("point mass", hamiltonian_move, "energy + value"),
        ("G-Wishart", _GWishartProposer.smooth_prior, "self.b[m] - 2.0"),
    ],
)
def test_the_ratio_against_logp(prior, monkeypatch):
    monkeypatch.setattr(ridge, "_STEPS", 1)
    run, density, dynamics, proposer = prepared(prior)
    values = run.values()
    start = density.place(values["matrix"])
    free = np.r_[start[:6] != 0, np.ones(3, bool)]
    law, dynamics.step = proposer.smooth_prior(np.random.default_rng(0), 0, values["matrix"]), 0.2

    def place(x):
        whole = start.copy()
        whole[free] = x
        return whole

    def travel(x, normals, uniform=0.0):
        numbers = {
            "hamiltonian_move.standard_normal": np.array(normals),
            "hamiltonian_move.uniform": 1.0,
        }
        rng = Script(numbers | {"hamiltonian_move.random": uniform})
        return dynamics.travel(rng, density, place(x), law, False)[free], log_normal(normals)

    def logp(x):
        w = values["w"] + x[-3:, None]
        return run.logp(values | {"matrix": density.matrix(place(x)), "w": w})

    x = start[free]
    for normals in np.random.default_rng(0).normal(0.0, 2.0, (20, len(x))):
        if (ratio := metropolis_log_ratio(travel, travel, x, normals, -normals, logp)) < 0.0:
            break  # above zero, every uniform would accept
    assert_accepts(lambda e: np.any(travel(x, normals, np.exp(-e))[0] != x), ratio, 1e-7)
    assert_close(
        density.posterior(start, law).value - logp(x),
        density.posterior(place(0.9 * x), law).value - logp(0.9 * x),
    )


@pytest.mark.usefixtures("interpreted")
@cases(
    ["spike", "covariance"],
    [("spike", shrinkage._ShrinkageProposer.smooth_prior, "self._entries.slab")],
)
def test_each_component_of_a_continuous_spike_gives_logp(prior, monkeypatch):
    """Whichever indicators are drawn, the mixture's density is theirs over their chance."""
    run, density, _, proposer = prepared(prior)
    values, gaps, below = run.values(), [], np.tril_indices(3, -1)
    law = proposer.smooth_prior(np.random.default_rng(0), 0, values["matrix"])
    units = np.array([0.8, 1.0, 1.3]) ** (1 if prior == "spike" else -1)
    spike, slab = np.array([[0.1], [1.0]]) / np.outer(units, units)[below]
    in_slab = law.precisions[below] ** -0.5 > 2 * spike
    assert in_slab.any()
    for factor in (1.0, 0.8):
        matrix = factor * values["matrix"]
        narrow, wide = (stats.norm.pdf(matrix[below], scale=width) for width in (spike, slab))
        chance = np.log(np.where(in_slab, wide, narrow) / (narrow + wide)).sum()
        ours = density.posterior(density.place(matrix), law).value
        gaps.append(ours - chance - run.logp(values | {"matrix": matrix}))
    assert_close(*gaps)


@pytest.mark.usefixtures("interpreted")
@cases(
    [(1, 0), (2, 1)],
    [
        ((1, 0), variance_components.flip_edges, "np.log(odds[cell])"),
        ((1, 0), variance_components.flip_edges, "slab[cell] / curvature"),
        ((2, 1), variance_components._flip, "0.5 * curvature * miss**2"),
    ],
)
def test_a_flip_along_the_ridge_against_logp(pair, monkeypatch):
    """The map is a shear, and the new entry is affine in one standard normal number."""
    run, density, dynamics, proposer = prepared("point mass")
    values, cell = run.values(), pair[0] * (pair[0] + 1) // 2 + pair[1]
    matrix = np.diag([1.5, 1.2, 1.4]) - 0.3 * PATH
    matrix[pair] = matrix[pair[::-1]] = 0.0
    law, bare = proposer.smooth_prior(np.random.default_rng(0), 0, matrix), density.place(matrix)

    def flip(place, normal, exponential=np.inf):
        numbers = {"_flip.standard_normal": normal, "_flip.standard_exponential": exponential}
        rng = Script(numbers | {"flip_edges.permutation": np.array([cell])})
        return variance_components.flip_edges(
            rng, density, dynamics, place, law, proposer.point_mass_prior()
        )

    def logp(place):
        w = values["w"] + place[-3:, None]
        return run.logp(values | {"matrix": density.matrix(place), "w": w})

    full, width = flip(bare, 0.8), 2 * (flip(bare, 0.5) - flip(bare, 0.0))[cell]
    assert np.count_nonzero(full != bare) == 8
    assert_close(flip(full, np.nan), bare)
    log_ratio = logp(full) - logp(bare) - stats.norm.logpdf(0.8) + np.log(width)
    assert_accepts(lambda e: flip(bare, 0.8, e)[cell] != 0, log_ratio, 1e-7)
    assert_accepts(lambda e: flip(full, np.nan, e)[cell] == 0, -log_ratio, 1e-7)


@pytest.mark.exhaustive
def test_a_factor_beside_a_point_mass_against_importance_sampling():
    with pm.Model():
        w = pm.Normal("w", 0.5, 0.5, shape=(3, 1))
        omega = pg.SpikeSlabPrecision("omega", 3, 0.0, pi=0.4)
        pm.MvNormal("y", cov=inv(omega) + w @ w.T, observed=MILD_ROWS)
        idata = sample(1200, step=[pm.Metropolis([w]), pg.PrecisionGibbs()])
    prior = exact.spike_slab_prior(600_000, 3, 0.0, 1.0, 0.4)[0]
    loadings = np.random.default_rng(1).normal(0.5, 0.5, (len(prior), 3, 1))
    precisions = np.linalg.inv(np.linalg.inv(prior) + loadings @ loadings.mT)

    def features(matrices, loadings):
        present = matrices[..., *np.triu_indices(3, 1)] != 0
        return np.concatenate([exact.matrix_features(matrices), present, loadings[..., 0]], -1)

    weights = exact.normal_loglik(precisions, MILD_ROWS)
    draws = features(values(idata, "omega"), values(idata, "w"))
    exact.assert_matches(draws, exact.weighted_mean(features(prior, loadings), weights))


def test_only_what_shares_the_covariance_is_a_partner():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, v1=pm.Uniform("width", 0.5, 1))
        noise, mean = pm.HalfNormal("noise"), pm.Normal("mean", shape=3)
        covariance = inv(omega) + noise * model["width"] * np.eye(3)
        pm.MvNormal("y", mean, covariance, observed=MILD_ROWS)
    assert [found.rvs for found in matrix_plan(model, omega).of_kind(VarianceComponents)] == [
        [noise]
    ]
    with pm.Model() as model:
        omega = PRIORS["spike"]()
        pm.MvNormal("y", cov=inv(omega) * pm.HalfNormal("s"), observed=MILD_ROWS)
    assert not matrix_plan(model, omega).of_kind(VarianceComponents)


@pytest.mark.slow
def test_a_chain_is_found_behind_a_factor_with_free_loadings():
    rng, truth = np.random.default_rng(0), chain_precision()
    loadings = rng.normal(1.5, 0.5, (8, 1))
    rows = rng.multivariate_normal(np.zeros(8), np.linalg.inv(truth) + loadings @ loadings.T, 3000)
    with pm.Model():
        w, omega = pm.Normal("w", 1.5, 0.5, shape=(8, 1)), pg.SpikeSlabPrecision("omega", 8, v0=0)
        pg.ScatterMatrix("S", 3000, cov=inv(omega) + w @ w.T, observed=rows.T @ rows)
        quiet = {"quiet": True, "compute_convergence_checks": False}
        idata = pg.sample(200, tune=200, cores=1, random_seed=1, **quiet)
    selected = np.asarray(pg.edge_probabilities(idata)) > 0.5
    assert selected[truth < 0].all()
    # By Laplace's approximation, these rows prefer one more edge to the true graph, by 9 to 1.
    assert np.triu(selected).sum() <= 8
