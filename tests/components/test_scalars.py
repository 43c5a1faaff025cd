"""The slice moves of nu and tau, against importance sampling, and where they are chosen."""

import exact
import numpy as np
import pymc as pm
import pytest
from components.test_missing_cells import GAPPY, HEAVY, observed_loglik
from planted import plant
from scipy import stats
from support import ROWS, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.components.normal_rows import tails_curve
from pymc_graphs.components.scalars import SlicedScalar, slice_move
from pymc_graphs.components.shrinkage import _horseshoe
from pymc_graphs.sampling.setup import make_steps, read_options
from pymc_graphs.step.base import GraphStep
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.priors import PRIORS

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
RUN = {
    "tune": 100,
    "cores": 1,
    "random_seed": 1,
    "quiet": True,
    "compute_convergence_checks": False,
}


def slice_draws(count=20_000):
    rng, draws = np.random.default_rng(0), [0.0]
    for _ in range(count):
        draws.append(slice_move(rng, lambda x: 2.0 * x - np.exp(x), draws[-1], 3.0))
    return np.exp(draws[1:])


def test_the_slice_move_against_a_gamma_law():
    draws = slice_draws()
    features = np.stack([draws, draws**2, draws < 0.5], -1)
    exact.assert_matches(features[None], (np.array([2.0, 6.0, stats.gamma.cdf(0.5, 2)]), 0.0))


def test_that_law_catches_an_interval_that_is_not_placed_evenly(monkeypatch):
    plant(monkeypatch, slice_move, "width * rng.random()", "width * rng.random() ** 1.2")
    with pytest.raises(AssertionError, match="z = "):
        test_the_slice_move_against_a_gamma_law()


def tails(rows=HEAVY):
    nu = 1.0 + pm.Gamma("x", 3, 0.5)
    pm.MvStudentT("y", nu, tau=pg.SpikeSlabPrecision("omega", 3, 0.1), observed=rows)


def horseshoe():
    omega = pg.GraphicalHorseshoe("omega", 3, pm.LogNormal("x", -1, 0.7), scale=[1.0, 2.0, 0.5])
    pm.MvNormal("y", tau=omega, observed=ROWS * [1.0, 2.0, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows", [ROWS * np.array([1, 1, 4, 1, 0.5, 1, 1, 1])[:, None], GAPPY], ids=["whole", "gaps"]
)
def test_nu_against_importance_sampling(rows):
    with pm.Model():
        tails(rows)
        idata = pg.sample(3000, **RUN)
    prior = exact.spike_slab_prior(400_000, 3, 0.1, 1.0, 0.5)[0]
    x = np.random.default_rng(1).gamma(3, 2, len(prior))
    weights = observed_loglik(np.linalg.inv(prior), rows, 1.0 + x)
    reference = exact.weighted_mean(np.column_stack([exact.matrix_features(prior), x]), weights)
    draws = np.dstack([exact.matrix_features(values(idata, "omega")), values(idata, "x")])
    exact.assert_matches(draws, reference)


@pytest.mark.slow
def test_tau_against_importance_sampling():
    with pm.Model():
        horseshoe()
        idata = pg.sample(4000, **RUN)
    rng, count = np.random.default_rng(1), 1_000_000
    tau = rng.lognormal(-1, 0.7, count)
    entries = tau[:, None] * rng.standard_cauchy((count, 3)) * rng.normal(size=(count, 3))
    prior, kept = exact.restrict(rng, entries, 1.0)
    features = np.column_stack([exact.matrix_features(prior), np.log(tau[kept])])
    omega = values(idata, "omega") * np.outer([1.0, 2.0, 0.5], [1.0, 2.0, 0.5])
    draws = np.dstack([exact.matrix_features(omega), np.log(values(idata, "x"))])
    exact.assert_matches(draws, exact.weighted_mean(features, exact.normal_loglik(prior, ROWS)))


@pytest.mark.parametrize(
    ("declare", "function", "right"),
    [
        (tails, tails_curve, "0.5 * size * np.log(nu)"),
        (horseshoe, _horseshoe, "x.size * np.log(tau)"),
    ],
)
def test_the_density_is_that_of_pymc_and_a_slip_is_refuted(declare, function, right, monkeypatch):
    def sliced():
        with pm.Model() as model:
            declare()
        plan = read_plan(model)
        assert not plan.untested
        return [scalar.rv.name for scalar in plan.blocks_of(SlicedScalar)], len(plan.refuted)

    assert sliced() == (["x"], 0)
    plant(monkeypatch, function, right, f"1.001 * {right}")
    assert sliced() == ([], 1)


def test_the_horseshoe_s_density_is_smooth_where_its_series_takes_over():
    def log_density(half_square):
        matrix = np.sqrt(2 * half_square) * np.ones((2, 2))
        return _horseshoe({"matrix": matrix, "scale": np.ones(2)})(1.0)

    assert log_density(500 - 1e-9) == pytest.approx(log_density(500 + 1e-9), abs=1e-8)


def test_a_scalar_with_another_use_is_left_to_pymc():
    with pm.Model() as model:
        nu, omega = pm.Gamma("nu", 3, 0.5), pg.SpikeSlabPrecision("omega", 3, 0.1)
        pm.MvStudentT("y", nu, mu=pm.math.log(nu) * np.ones(3), tau=omega, observed=ROWS)
    assert not read_plan(model).blocks_of(SlicedScalar)


def assigned(model, **given):
    with model:
        return make_steps(model, None, read_plan(model).start, read_options(given, []))


def test_options_for_nuts_keep_it():
    with pm.Model() as model:
        tails()
    (nuts,) = (step for step in assigned(model, target_accept=0.9) if isinstance(step, pm.NUTS))
    assert nuts.target_accept == 0.9


CALLS = [(prior, "normal") for prior in PRIORS] + [("horseshoe", kind) for kind in LIKELIHOODS]


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize(("prior", "likelihood"), CALLS)
def test_no_model_of_learn_graph_needs_nuts(prior, likelihood):
    rng = np.random.default_rng(0)
    rows, subject = rng.poisson(4.0, (80, 3)).astype(float), np.arange(80) // 10
    rows[3, 1] = np.nan
    design = {"subject": subject, "by": subject % 2, "covariates": rng.normal(size=(80, 1))}
    if LIKELIHOODS[likelihood].takes_lags:
        design["time"] = np.arange(80)
    model = pg.graph_model(rows, prior, likelihood=likelihood, **design)
    assert all(isinstance(step, GraphStep) for step in assigned(model))
