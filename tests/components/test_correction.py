"""The corrected sweep: Geweke's test, detailed balance, planted faults, and what the user sees."""

import logging

import exact
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from any_model import build, inv
from scipy.linalg import toeplitz
from step.test_any_model import PRIORS, features, largest_z, prior_draws
from support import MILD_ROWS, chain_precision, sample, values

import pymc_graphs as pg
from pymc_graphs.components.nonconjugate import Walk
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.gwishart import reversible as gwishart_reversible

interpreted = pytest.mark.usefixtures("interpreted")
FOUR = {
    "spike_slab": lambda: pg.SpikeSlabPrecision("matrix", 4, 0.1, default_transform=None),
    "horseshoe": lambda: pg.GraphicalHorseshoe("matrix", 4, default_transform=None),
    "covariance": lambda: pg.CovarianceLasso("matrix", 4, default_transform=None),
    "learned": lambda: pg.GWishart("matrix", pg.BernoulliGraph("graph", 4, 0.6)),
}


def step_for(model):
    methods = (pg.PrecisionGibbs, pg.CovarianceGibbs, pg.GWishartGibbs)
    suited = next(method for method in methods if method.competence(model["matrix"], True))
    return suited(model=model, rng=1)


def four_node_reference(prior):
    rng = np.random.default_rng(2)
    if prior == "spike_slab":
        matrices = exact.spike_slab_prior(300_000, 4, 0.1, 1.0, 0.5)[0]
    else:
        size = (1_000_000, 6)
        heavy = rng.standard_cauchy(size) * rng.normal(size=size)
        matrices = exact.restrict(
            rng, heavy if prior == "horseshoe" else rng.laplace(size=size), 1
        )[0]
    return exact.weighted_mean(exact.matrix_features(matrices))


@pytest.mark.sampled(slow=4)
@pytest.mark.slow
@pytest.mark.parametrize("prior", FOUR)
def test_geweke(prior):
    """Fresh rows are a variable of the model here, so the stand-in must follow them validly."""
    with pm.Model() as model:
        matrix = FOUR[prior]()
        sigma = matrix if prior == "covariance" else inv(matrix)
        pm.MvNormal("y", cov=sigma + 0.3 * np.eye(4), shape=(3, 4))
    step, point, rng, draws = step_for(model), model.initial_point(), np.random.default_rng(0), []
    for t in range(12_000):
        if t == 300:
            step.stop_tuning()
        sigma = point["matrix"] if prior == "covariance" else np.linalg.inv(point["matrix"])
        point["y"] = rng.normal(size=(3, 4)) @ np.linalg.cholesky(sigma + 0.3 * np.eye(4)).T
        point = step.step(point)[0]
        draws.append(point["matrix"])
    draws = np.array(draws)[None, 500:]
    if prior != "learned":
        exact.assert_matches(exact.matrix_features(draws), four_node_reference(prior))
        return
    # Under W_G(b, I) a diagonal entry has the mean b plus its degree.
    edges = draws[..., *np.triu_indices(4, 1)] != 0
    cycles = (edges.sum(-1) == 4) & ((draws != 0).sum(-1) == 3).all(-1)
    found = np.dstack([edges, draws.diagonal(0, 2, 3), cycles])
    exact.assert_matches(found, ([0.6] * 6 + [3 + 3 * 0.6] * 4 + [3 * 0.6**4 * 0.4**2], 0))


def asymmetry(prior):
    """Return the largest z of E[f(x) g(y) - g(x) f(y)] over successive proposals x and y."""
    with pm.Model() as model:
        PRIORS[prior]()
    sampler, rng = step_for(model).updaters[0].chain.sampler, np.random.default_rng(0)
    statistics, every = (np.array([10.0]), 10 * toeplitz([1, 0.85, 0.7])[None]), np.arange(3)
    state = sampler.init(rng, model.initial_point(), [(statistics[0][0], statistics[1][0])])[0]
    stack, draws = sampler.matrix(state, 0)[None].copy(), []
    for _ in range(20_000):
        (proposer,) = sampler.proposers(rng, state, stack)
        proposer.propose(rng, stack, np.linalg.inv(stack), statistics, every, every)
        draws.append(stack[0][np.triu_indices(3)])
    draws = np.array(draws[100:]) - np.mean(draws[100:], axis=0)
    flows = draws[:-1, :, None] * draws[1:, None, :]
    return exact.z_scores(
        (flows - flows.swapaxes(1, 2))[None, :, *np.triu_indices(6, 1)], (0, 0)
    ).max()


@pytest.mark.slow
@interpreted
@pytest.mark.parametrize("prior", ["spike_slab", "covariance", "learned"])
def test_proposals_keep_detailed_balance_and_a_fixed_order_does_not(prior, monkeypatch):
    assert asymmetry(prior) < exact.LIMIT
    module = gwishart_reversible if prior == "learned" else reversible
    right = module.visit

    def in_order(*arguments):
        *others, columns, cells = arguments
        return any([right(*others, np.array([j]), cells) for j in columns])  # noqa: C419

    monkeypatch.setattr(module, "visit", in_order)
    assert asymmetry(prior) > 2 * exact.LIMIT


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "position", "spoil", "case", "prior"),
    [
        ("_settle", 4, lambda log_ratio: np.inf, "measurement error", "spike_slab"),
        ("_settle", 4, lambda log_ratio: np.inf, "measurement error", "learned"),
        ("_settle", 4, lambda log_ratio: 0.0, "measurement error", "covariance"),
        ("nudge", 6, abs, "correlation", "lasso"),
    ],
    ids=["no correction", "no correction on a graph", "no stand-in in it", "one-sided nudges"],
)
def test_the_exact_test_catches(method, position, spoil, case, prior, monkeypatch):
    right = getattr(Walk, method)

    def wrong(*arguments):
        return right(*(spoil(a) if i == position else a for i, a in enumerate(arguments)))

    monkeypatch.setattr(Walk, method, wrong)
    assert largest_z(case, prior, 6000 if prior == "learned" else 2500) > 2 * exact.LIMIT


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("prior", ["spike_slab", "covariance", "learned"])
def test_an_entry_that_is_pinned(prior):
    """Blocks hardly ever pass this, so it tests the columns and cells that tuning singles out."""
    with pm.Model():
        matrix = PRIORS[prior]()
        pm.Normal("entry", matrix[0, 1], 0.01, observed=0.4)
        draws = values(sample(4000, tune=400), "matrix")
    matrices = prior_draws(prior)
    # A wider band has the same limit, and leaves the reference enough draws. The prior pulls the
    # entry's mean off the centre in proportion to the band's variance, so undo that much.
    weights = -0.5 * ((matrices[:, 0, 1] - 0.4) / 0.03) ** 2
    matrices, weights = matrices[weights > -20], weights[weights > -20]
    matrices[:, 0, 1] = matrices[:, 1, 0] = 0.4 + (matrices[:, 0, 1] - 0.4) / 9
    exact.assert_matches(features(draws), exact.weighted_mean(features(matrices), weights))
    assert draws[..., 0, 1].std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_a_potential_on_the_edges_and_a_known_graph():
    with pm.Model():
        pm.Potential("size", -0.5 * pt.neq(PRIORS["learned"](), 0).sum())
        known = pg.GWishart("known", np.eye(3, k=1) + np.eye(3, k=-1), D=2 * np.eye(3))
        pm.MvNormal("y", tau=known + 0.3 * np.eye(3), observed=MILD_ROWS)
        idata = sample(2500)
    edges = values(idata, "graph")[..., *np.triu_indices(3, 1)]
    exact.assert_matches(edges, (1 / (1 + np.e), 0))
    prior = exact.three_node_gwishart(160_000) / 2
    prior = prior[(prior[:, 0, 2] == 0) & (prior[:, 0, 1] * prior[:, 1, 2] != 0)]
    weights = exact.normal_loglik(prior + 0.3 * np.eye(3), MILD_ROWS)
    exact.assert_matches(
        features(values(idata, "known")), exact.weighted_mean(features(prior), weights)
    )


@pytest.mark.slow
def test_matrices_on_one_graph_that_share_a_term():
    """The term is conjugate for ``a`` given ``b``, but the two move together."""
    with pm.Model():
        graph = pg.BernoulliGraph("graph", 3, 0.5)
        a, b = (pg.GWishart(name, graph, D=2 * np.eye(3)) for name in "ab")
        pm.MvNormal("y", tau=a * b[0, 0] / 2, observed=MILD_ROWS)
        idata = sample(2500)
    a, b = (exact.three_node_gwishart(40_000, seed) / 2 for seed in (0, 1))
    weights = exact.normal_loglik(a * b[:, :1, :1] / 2, MILD_ROWS)
    draws = np.dstack([features(values(idata, name)) for name in "ab"])
    exact.assert_matches(draws, exact.weighted_mean(np.hstack([features(a), features(b)]), weights))


@interpreted
def test_the_log_and_the_statistics_say_what_happened(caplog):
    with caplog.at_level(logging.INFO, "pymc.graphs"):
        idata = sample(10, tune=10, model=build(PRIORS["spike_slab"], "kink", MILD_ROWS))
    lines = [record.getMessage() for record in caplog.records if record.name == "pymc.graphs"]
    lines = [line for line in lines if not line.startswith("Compiling")]  # if the cache is cold
    assert lines == ["Terms of matrix: conjugate y; corrected kink"]
    assert 0.1 < values(idata, "matrix_acceptance", "sample_stats").mean() < 1


@pytest.mark.slow
def test_a_chain_that_hardly_moves_warns_and_tuning_mends_it():
    rows = pg.simulate.normal_data(chain_precision(4), 200, random_seed=0)
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 4)
        pm.MvNormal("y", tau=omega, observed=rows)
        pm.Normal("pin", omega[0, 0], 1e-3, observed=1.0)
        step = pg.PrecisionGibbs()
        # A lucky start moves without tuning, so one chain would not always warn.
        with pytest.warns(UserWarning, match=r"hardly moves.*\['pin'\].*Raise tune"):
            sample(100, tune=0, chains=4, step=step)
        draws = values(sample(300, tune=400, chains=1, step=step), "omega")
    assert draws[..., 0, 0].std() == pytest.approx(1e-3, rel=0.4)


@interpreted
def test_a_start_outside_a_bound():
    def run(**kwargs):
        with pm.Model():
            omega = pg.SpikeSlabPrecision("omega", 3, **kwargs)
            pm.Potential("bound", pt.switch(omega[0, 0] > 80, 0.0, -np.inf))
            return values(sample(5, tune=5), "omega")

    with pytest.raises(ValueError, match=r"Cannot start 'omega'.*\['bound'\].*an initval"):
        run()
    assert run(initval=81 * np.eye(3))[..., 0, 0].min() > 80


@pytest.mark.slow
@interpreted
def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        model = build(PRIORS["spike_slab"], "scaled factor", MILD_ROWS.astype("float32"))
        idata = sample(10, tune=10, model=model)
    assert values(idata, "matrix_acceptance", "sample_stats").min() > 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@interpreted
def test_cells_that_are_handed_on_move_in_every_route():
    model = build(PRIORS["learned"], "imputed cause", MILD_ROWS)
    quick = {"tune": 10, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        runs = [
            sample(10, tune=10, step=pg.GWishartGibbs([model["matrix"]])),
            pg.sample(10, **quick),
        ]
    for idata in runs:
        assert values(idata, "x_unobserved").std(axis=1).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
@interpreted
def test_one_seed_gives_one_result_on_any_number_of_cores(context):
    model = build(PRIORS["learned"], "measurement error", MILD_ROWS)
    runs = [sample(8, tune=8, model=model, cores=cores, mp_ctx=context) for cores in (1, 2)]
    np.testing.assert_array_equal(*(values(idata, "matrix") for idata in runs))


LIKELIHOODS = {
    "copula": lambda tau: pg.GaussianCopula("y", tau, MILD_ROWS),
    "t": lambda tau: pm.MvStudentT("y", 4, tau=tau, observed=MILD_ROWS),
    "corrected": lambda tau: pm.MvNormal("y", tau=tau + np.eye(3), observed=MILD_ROWS),
}


@pytest.mark.sampled(quick=3)
@interpreted
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("prior", ["spike_slab", "learned"])
def test_the_sampling_state_resumes_a_chain_in_a_new_step(prior, likelihood):
    def run(step, point, count):
        for _ in range(count):
            point = step.step(point)[0]
        return point

    with pm.Model() as model:
        LIKELIHOODS[likelihood](PRIORS[prior]())
    first, second = step_for(model), step_for(model)
    point = run(first, model.initial_point(), 14)
    state, expected = first.sampling_state, run(first, point, 8)
    second.sampling_state = state
    np.testing.assert_equal(run(second, point, 8), expected)
