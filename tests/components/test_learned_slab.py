"""A slab that is a mixture of sizes: its density, its sweeps, and its hyperparameters."""

from functools import cache

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import inv, loglik
from densities import assert_normal, column_law, log_density, symmetric, with_column
from hypothesis import given
from hypothesis import strategies as st
from planted import plant
from scipy import special, stats
from scripted import Script, assert_close, assert_holds_below, catches, switch_point
from step.test_any_model import features
from support import MILD_ROWS, ROWS, chain_precision, learn, reference_data, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.components import hyperparameters, shrinkage
from pymc_graphs.components.nonconjugate import variance_components
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.priors import SizedSlab
from pymc_graphs.kernels.columns.sizes import Hyperpriors, folding
from pymc_graphs.kernels.numerics.linalg import clipped_exp_in_place
from pymc_graphs.stats.convergence import convergence_problems
from pymc_graphs.stats.prior_odds import common_inclusion

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
SIZES, COUNTS = np.array([0.9, -0.5, 0.0, 0.5]), np.array([1.0, 0.7, 0.6, 1.5])
V1, PAIRS = 0.8, np.triu_indices(3, 1)


def square(pairs):
    p = int(np.sqrt(2 * len(pairs))) + 1
    matrix = np.zeros((p, p))
    matrix[np.triu_indices(p, 1)] = pairs
    return matrix + matrix.T


SIGNS = np.array([1.0, -0.6, 0.2])


def prior_draws(rng, pi, weights, signs=SIGNS):
    """Draw by rejection. ``pi`` is by trial and pair, and ``weights`` by trial, pair and size."""
    shape = len(weights), len(signs)
    sizes = SIZES[np.sum(rng.random((*shape, 1)) > weights.cumsum(-1)[..., :-1], axis=-1)]
    sizes = sizes * np.where(rng.uniform(-1, 1, shape) < signs, 1, -1)
    entries = rng.normal(-sizes, np.where(sizes == 0, V1, 0.2 * np.abs(sizes)))
    return exact.restrict(rng, entries * (rng.random(shape) < pi), 1.0)


def test_the_density():
    weights, classes = np.array([COUNTS, COUNTS[::-1]]) / COUNTS.sum(), np.array([1, 0, 0])
    entries, scale = np.array([-0.45, 0.7, 0.0]), np.array([1.0, 2.0, 0.5])
    slab = {"sizes": SIZES, "weights": weights, "signs": square(SIGNS), "classes": square(classes)}
    law = pg.SpikeSlabPrecision.dist(3, 0, V1, 0.3, scale=scale, **slab)
    widths, expected = np.where(SIZES == 0, V1, 0.2 * np.abs(SIZES)), np.log(0.7 * 0.5**3) - 3.0
    for x, sign, own in zip(entries[:2], SIGNS, weights[classes], strict=False):
        sides = (1 + sign) * stats.norm.pdf(x, -SIZES, widths) + (1 - sign) * stats.norm.pdf(
            x, SIZES, widths
        )
        expected += np.log(0.3 * own @ sides / 2)
    # The Jacobian is that of the diagonal and of the two edges.
    expected += np.log(scale.prod() ** 2 * scale[0] ** 2 * scale[1] * scale[2])
    matrix = (square(entries) + 2 * np.eye(3)) / np.outer(scale, scale)
    assert pm.logp(law, matrix).eval() == pytest.approx(expected)


@given(st.floats(-500, 600))
def test_the_quick_exponential(x):
    clipped_exp_in_place.py_func(found := np.array([x]))
    assert found[0] == pytest.approx(np.exp(x), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"v0": 0.02}, "Pass v0=0"),
        ({"sizes": [0.2, 0.2]}, "fixed vector of different numbers"),
        ({"weights": [0.5, 0.5]}, "an entry for each of the 4 sizes"),
        ({"weights": COUNTS / 2}, "Divide them by their sum"),
        ({"weights": np.full((2, 4), 0.25)}, "Say in classes"),
        ({"classes": square([0, 1, 0])}, "from 0 to 0"),
        ({"signs": square([2, 0, 0])}, "between -1 and 1"),
        ({"sizes": None, "signs": 0}, "Pass those too"),
    ],
)
def test_bad_arguments(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pg.SpikeSlabPrecision("omega", 3, **({"v0": 0, "sizes": SIZES} | arguments))


def test_the_scan_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="Leave out method"):
        pg.PrecisionGibbs([pg.SpikeSlabPrecision("omega", 3, 0, sizes=SIZES)], method="scan")


# The kernels against logp. Column 0 has one edge, to node 1, whose class has a single normal.


P, N = 4, 14.0
_rng = np.random.default_rng(0)
TABLE = _rng.normal(size=(int(N), P)) + 0.5 * _rng.normal(size=(int(N), 1))
SCATTER, PI = TABLE.T @ TABLE, symmetric(_rng, P, 0.3, 0.6)
START = 1.4 * np.eye(P) + square([-0.45, 0, 0, 0.3, 0, -0.2])
SLAB = {
    "signs": square([1.0, -0.6, 0.4, 0.0, 0.5, 1.0]),
    "classes": square([1, 0, 0, 0, 0, 0]),
    "sizes": SIZES,
    "weights": np.array([COUNTS / COUNTS.sum(), [0, 0, 0, 1]]),
}
GRID = np.arange(-3.5, 3.5, 0.05) + 0.013


@cache
def logp():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", P, 0, V1, PI, **SLAB)
        pm.MvNormal("y", tau=omega, observed=TABLE)
    return log_density(model)


def entries_of(kernels):
    law = kernels["columns.priors"].SizedSlab(P, 1.0, np.array(0.0), np.array(V1), PI, **SLAB)
    return law.draw_all_latents(Script(), START)


@cache
def log_weights_along(k, keeps_the_edge=True):
    """Return the log density with entry k at 0 and along the grid, and the edge integrated out."""

    def at(x):
        matrix = with_column(START, 0, [1, k], [0.0, x])
        return (
            column_law(logp(), matrix, 0, [1], -0.4).log_integral
            if keeps_the_edge
            else logp()(matrix)
        )

    return at(0.0), np.array([at(x) for x in GRID]) + np.log(0.05)


def collapse(kernels, numbers, visits=(0,)):
    omega, chances, entries = START.copy(), np.empty((P, P)), entries_of(kernels)
    state = kernels["columns.collapsed"].make_column(P), omega, np.linalg.inv(omega)
    rng, z = Script({"_flip_edges.random": -1.0} | numbers), (START != 0) & ~np.eye(P, dtype=bool)
    kernels["columns.collapsed"].sweep(
        rng, *state, N, SCATTER, 1.0, entries, z, np.array(visits), 1, chances
    )
    return omega, chances[0], entries


@catches(
    "columns.sizes: (even - <<shifts[i] * size>>)",
    "columns.sizes: - <<curvatures[i] * size**2>>",
    "columns.sizes: += <<occams[i]>> * (low",
    "columns.sizes: negative + <<chance>> * (positive",
    "columns.collapsed: + <<slab * centre>>",
    "columns.collapsed: - <<wide * slab_centre(prior, j, k)>>",
)
def test_an_indicator_sums_over_the_sizes(kernels):
    chances = collapse(kernels, {})[1]
    without, along = log_weights_along(2)
    assert_close(chances[2], special.expit(special.logsumexp(along) - without))
    assert_close(chances[1], special.expit(without - logp()(with_column(START, 0, [1], [0.0]))))


@catches(
    "columns.sizes: (estimate + <<slab.sizes[m]>>)",
    "columns.sizes: <<high / np.sqrt(total)>>",
    "columns.sizes: total = <<variance>> + (RELATIVE",
)
def test_a_new_edge_has_the_law_of_logp(kernels):
    """The mixture over the components that it may draw has the right mean and variance."""
    chances, flip_chance = collapse(kernels, {})[1], kernels["columns.collapsed"]._flip_chance
    stay = 1.0 - flip_chance((1.0 - chances[1]) / chances[1])

    def entry(uniform, normals=(0.0, 0.0)):
        # The sweep begins by drawing the components of the three edges.
        numbers = {"_flip_edges.random": [stay - 1e-9, -1.0], "draw_component.random": {3: uniform}}
        return collapse(kernels, numbers | {"close_column.standard_normal": list(normals)})[0][0, 2]

    low, moments = 0.0, np.zeros(2)
    while low < 1.0 - 1e-9:
        high, mean = switch_point(entry, low + 1e-11), entry(low + 1e-11)
        variance = sum((entry(low + 1e-11, unit) - mean) ** 2 for unit in np.eye(2))
        low, moments = high, moments + (high - low) * np.array([mean, variance + mean**2])
    assert_close(moments, special.softmax(log_weights_along(2)[1]) @ np.c_[GRID, GRID**2])


@catches(
    "columns.collapsed: <<prior.odds[j, old]>> * weights[0]",
    "columns.sizes: above[i] = <<(even + shifts[i] * size)>>",
)
def test_a_swap_weighs_whole_mixtures(kernels):
    asked = kernels.watch("columns.collapsed", "choose_rival", lambda rng, *a: (a[0].copy(), a[2]))
    # Only the last visit may swap, and the earlier ones leave the matrix as it is.
    module = kernels["columns.collapsed"]
    close = module.close_column
    module.close_column = lambda rng, column, omega, j, *others: (
        close(rng, column, omega.copy(), j, *others),
        module.load_covariance(column.covariance, np.linalg.inv(START)),
    )
    collapse(kernels, {"_swap.random": [0.0, 1e-12]}, visits=[0] * (P + 1))
    (weights, incumbent), kept = asked[0], log_weights_along(2)[0]
    for k in (2, 3):
        expected = special.logsumexp(log_weights_along(k, keeps_the_edge=False)[1]) - kept
        assert_close(np.log(weights[k] / incumbent), expected)


@catches(
    "columns.reversible: (shift - <<0.5 * curvature * centre>>)",
    "columns.reversible: wide, shift + <<pull>>",
    "columns.reversible: - <<slab_centre(prior, j, k)>>) ** 2",
)
def test_a_reversible_visit_heeds_the_centre(kernels):
    module, entries = kernels["columns.reversible"], entries_of(kernels)

    def entry(uniform, normals=(0.0,)):
        matrix, inverse = START.copy(), np.linalg.inv(START)
        rng = Script({"_draw_entry.random": uniform, "_draw_entry.standard_normal": list(normals)})
        law = N, SCATTER, np.ones(P), entries
        module.visit(rng, matrix, inverse, inverse, False, *law, np.array([0]), np.array([1]))
        return matrix[0, [1]]

    law, without = (
        column_law(logp(), START, 0, [1], -0.4),
        logp()(with_column(START, 0, [1], [0.0])),
    )
    assert_holds_below(lambda u: entry(u)[0] != 0, special.expit(law.log_integral - without))
    assert_normal(lambda normals: entry(0.0, normals), law)
    moved = START + square([0.1, 0, 0, 0, 0, 0])
    change = module.log_prior(moved, np.ones(P), entries) - module.log_prior(
        START, np.ones(P), entries
    )
    likelihoods = exact.normal_loglik(np.array([moved, START]), TABLE)
    assert_close(change, logp()(moved) - logp()(START) - likelihoods[0] + likelihoods[1])


@catches(
    "columns.sizes: [own, 0] + <<edges>>",
    "columns.sizes: + <<pairs>> - edges",
    "columns.sizes: (1.0 - chance) * <<weights[2 * m + 2]>>",
    "columns.sizes: j, k)] += <<1.0>>",
)
def test_the_hyperparameters_are_drawn_given_the_counts(kernels):
    module, entries = kernels["columns.sizes"], entries_of(kernels)
    shapes, z = kernels.watch("columns.sizes", "_log_gamma", lambda rng, a: a), START < 0
    dirichlet = np.array([COUNTS, COUNTS]) @ folding(tuple(SIZES))[1]
    owners = square([0, 0, -1, 0, 0, 0]).astype(int)
    priors = module.Hyperpriors(dirichlet, np.array([[0.5, 2.0]]), np.ones(1), owners)
    module.redraw_pi(Script(), priors, z, entries.odds)
    assert_close(shapes, [2.5, 5.0])
    assert_close(entries.odds[0, 1:], [*2 * [priors.odds[0]], PI[0, 3] / (1 - PI[0, 3])])

    def counts(uniform):
        """Of class 0, only the pair (0, 2) is an edge. It has the centre -0.5 and the sign -0.6."""
        slab = entries_of(kernels).sizes._replace(hyperpriors=priors)
        slab.centres[2, 0] = -0.5
        shapes.clear()
        module.redraw_weights(
            Script({"_draw_column.random": uniform}), slab, square([0, 1, 0, 0, 0, 0]) > 0
        )
        return np.array(shapes[:4]) - COUNTS[[2, 3, 1, 0]]

    assert_close([counts(0.0), counts(1.0)], np.eye(4)[1:3])
    assert_holds_below(lambda u: counts(u)[1] > 0.5, 0.2 * 1.5 / (0.2 * 1.5 + 0.8 * 0.7))


# Whole chains against importance sampling.


@pytest.mark.slow
def test_sweeps_with_swaps_and_hyperparameters():
    """Four nodes, of which two are nearly one. Two classes of pairs have a pi and weights each."""
    rows, rng = np.c_[MILD_ROWS, MILD_ROWS[:, 1] + 0.6 * ROWS[:, 0]][:5], np.random.default_rng(0)
    classes, signs = np.array([0, 1, 0, 1, 1, 0]), np.r_[SIGNS, -1.0, 1.0, 0.5]
    beta, count = np.array([[2.0, 2.0], [1.0, 2.0]]), 2_500_000
    pi, weights = rng.beta(*beta.T, (count, 2)), rng.dirichlet(COUNTS, (count, 2))
    matrices, kept = prior_draws(rng, pi[:, classes], weights[:, classes], signs)
    edges = matrices[:, *np.triu_indices(4, 1)] != 0
    described = [
        exact.matrix_features(matrices),
        edges,
        edges,
        pi[kept],
        weights[kept].reshape(-1, 8),
    ]
    reference = exact.weighted_mean(np.hstack(described), exact.normal_loglik(matrices, rows))
    dirichlet = np.array([COUNTS, COUNTS]) @ folding(tuple(SIZES))[1]
    priors = Hyperpriors(dirichlet, beta, np.ones(2), square(classes).astype(np.int64))
    slab = square(signs), square(classes), SIZES, np.full((2, 4), 0.25), priors
    law = SizedSlab(4, 1.0, np.array(0.0), np.array(V1), np.array(0.5), *slab)
    chain, draws = MatrixChain("precision", np.eye(4), "auto"), []
    for _ in range(12_000):
        chain.sweep(rng, 5, rows.T @ rows, law, 3)
        chain._collapsed[1].order = np.tile(np.arange(4), 2)
        edges = (own[np.triu_indices(4, 1)] for own in (chain.z, chain.inclusion))
        hyper = priors.odds / (1 + priors.odds), law.present_weights.ravel()
        draws.append(np.hstack([exact.matrix_features(chain.matrix), *edges, *hyper]))
    exact.assert_matches(np.array(draws)[None, 20:], reference)


def hierarchy(case):
    with pm.Model() as model:
        weights, pi = pm.Dirichlet("weights", COUNTS), pm.Beta("pi", 2, 2)
        slab = {"sizes": SIZES, "weights": weights, "signs": square(SIGNS)}
        shape = (1, 3, 3) if case == "batch" else (3, 3)
        omega = pg.SpikeSlabPrecision("omega", 3, 0, V1, pi, shape=shape, **slab)
        sigma = inv(omega[0] if case == "batch" else omega)
        if case == "noisy rows":
            sigma += 0.3 * np.eye(3)
        elif case == "factor":
            loadings = pm.Normal("loadings", 0.3, 0.3, shape=3)
            sigma += pt.outer(loadings, loadings)
        pm.MvNormal("y", cov=sigma, observed=MILD_ROWS)
    return model


def check_against_importance_sampling(case):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with hierarchy(case):
        if case == "pm.sample":
            idata = sample(3000)
        else:
            steps = {"precision_gibbs": {"tempering": 3}} if case == "tempered" else {}
            idata = pg.sample(2500, tune=250, random_seed=1, **options, **steps)
    rng, count = np.random.default_rng(1), 1_000_000
    pi, weights = rng.beta(2, 2, (count, 1)), rng.dirichlet(COUNTS, (count, 1))
    matrices, kept = prior_draws(rng, pi, weights)
    sigma = np.linalg.inv(matrices) + 0.3 * (case == "noisy rows") * np.eye(3)
    if case == "factor":
        loadings = rng.normal(0.3, 0.3, (len(sigma), 3, 1))
        sigma += loadings * loadings.mT
    described = np.hstack([features(matrices), pi[kept], weights[kept, 0]])
    omega = values(idata, "omega")
    draws = [features(omega.reshape(2, -1, 3, 3)), values(idata, "pi"), values(idata, "weights")]
    reference = exact.weighted_mean(described, loglik(sigma, MILD_ROWS).sum(axis=1))
    exact.assert_matches(np.dstack(draws), reference)


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("case", ["pm.sample", "tempered", "factor", "batch", "noisy rows"])
def test_a_model_against_importance_sampling(case):
    check_against_importance_sampling(case)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("case", "function", "right", "wrong"),
    [
        ("batch", hyperparameters._draw_weights, "chosen), 1.0", "chosen), 1.5"),
        (
            "noisy rows",
            shrinkage._ShrinkageProposer.__init__,
            "centres / held",
            "centres * 0.8 / held",
        ),
        ("factor", variance_components.flip_edges, "weight -= 0.5", "weight -= 0.48"),
    ],
)
def test_that_catches_a_slightly_wrong_move(case, function, right, wrong, monkeypatch):
    plant(monkeypatch, function, right, wrong)
    with pytest.raises(AssertionError, match="z = "):
        check_against_importance_sampling(case)


@pytest.mark.parametrize(
    ("case", "lines"),
    [
        ("rows", ["Within the sweeps: weights, pi"]),
        ("batch", ["Conjugate weights: weights", "Conjugate pi: pi"]),
    ],
)
def test_the_hyperparameters_are_conjugate(case, lines):
    assert str(read_plan(hierarchy(case))).splitlines() == ["Terms of omega: conjugate y", *lines]


def test_forward_draws_and_prior_odds_against_rejection():
    weights, rng = COUNTS / COUNTS.sum(), np.random.default_rng(0)
    matrices, _ = prior_draws(rng, 0.6, np.broadcast_to(weights, (200_000, 1, 4)))
    law = pg.SpikeSlabPrecision.dist(
        3, 0, V1, 0.6, sizes=SIZES, weights=weights, signs=square(SIGNS), size=2000
    )
    draws = features(pm.draw(law, random_seed=0))[None]
    exact.assert_matches(draws, exact.weighted_mean(features(matrices)))
    parameters = (np.full((3, 3), value) for value in (0.0, V1, 0.6))
    slab = SizedSlab(3, 1.0, *parameters, square(SIGNS), np.zeros((3, 3)), SIZES, weights[None])
    assert common_inclusion(slab) == pytest.approx(np.mean(matrices[:, *PAIRS] != 0), rel=0.02)


# The default of learn_graph.


@pytest.mark.parametrize("likelihood", ["normal", "copula"])
def test_the_prior_follows_items_that_are_reversed_rescaled_and_moved(likelihood):
    truth = chain_precision(5) - 0.2 * (np.eye(5, k=2) + np.eye(5, k=-2))
    rows = pg.simulate.normal_data(truth + 0.2 * np.eye(5), 150, random_seed=0)
    order, factors = np.array([3, 0, 4, 1, 2]), np.array([-2.0, 0.1, 1.0, -1.0, 30.0])

    def prior_of(table):
        omega = pg.graph_model(table, likelihood=likelihood)["omega"]
        given = omega.owner.op.named_parameters(omega.owner)
        return given["signs"].eval(), given["sizes"].eval()

    (signs, sizes), (new_signs, new_sizes) = (
        prior_of(rows),
        prior_of((rows * factors + 7)[:, order]),
    )
    assert signs[np.triu_indices(5, 1)].min() > 0
    expected = signs * np.sign(np.outer(factors, factors))
    np.testing.assert_allclose(new_signs, expected[np.ix_(order, order)], atol=1e-6)
    np.testing.assert_array_equal(new_sizes, sizes)


@pytest.mark.slow
def test_so_do_the_probabilities():
    rng = np.random.default_rng(0)
    edges = symmetric(rng, 8, 0.05, 0.2) * (symmetric(rng, 8, 0, 1) < 0.6) * (1 - np.eye(8))
    table = pd.DataFrame(pg.simulate.normal_data(np.eye(8) - edges, 300, random_seed=0))
    changed = (table * [1, -1, 1, -5, 0.1, 1, -1, 1] + 3).iloc[:, ::-1]
    first, second = (
        pg.edge_probabilities(learn(t, draws=1000)).to_numpy() for t in (table, changed)
    )
    assert np.abs(first - second[::-1, ::-1]).max() < 0.04


@pytest.mark.parametrize("is_normal", [True, False], ids=["ring", "chain"])
def test_collinear_nodes_get_a_normal_slab(is_normal):
    """On a ring, a slab with next to no mass near 0 keeps a false edge for thousands of draws."""
    truth = pg.simulate.precision_matrix("circle", 30) if is_normal else chain_precision(30)
    model = pg.graph_model(pg.simulate.normal_data(truth, 200, random_seed=0))
    weights = model["slab_weights"]
    counts = weights.owner.op.dist_params(weights.owner)[0].eval()
    share = counts[model.coords["edge_size"].index(0.0)] / counts.sum()
    assert share > 0.95 if is_normal else share < 0.15


def test_the_weights_alone_draw_no_warning():
    idata = learn(ROWS, draws=200, tune=50, compute_convergence_checks=False)
    for name in ("slab_weights", "omega__weights", "pi"):
        idata["posterior"][name].data[0] += 1.0
    (problem,) = convergence_problems(idata, ["slab_weights", "pi"])
    assert problem.startswith("'pi' has an R-hat")


@pytest.mark.slow
def test_no_chain_stays_in_a_single_community():
    """From one community, most chains on these items would never split."""
    items = pd.read_csv(reference_data("bfi.csv")).loc[:, "A1":"O5"].dropna()
    options = {"draws": 10, "tune": 100, "chains": 4, "compute_convergence_checks": False}
    idata = learn(items, likelihood="normal", communities=True, **options)
    assert values(idata, "community_n_communities", "sample_stats").min() >= 3


def test_the_trace_holds_the_variance_of_the_slab():
    idata = learn(ROWS, draws=5, tune=5, compute_convergence_checks=False)
    posterior, v1 = (
        idata["posterior"],
        idata["constant_data"]["omega__record"].sel(omega__item="v1"),
    )
    sizes = posterior["edge_size"]
    variances = (1.04 * sizes**2).where(sizes != 0, float(v1[0]) ** 2)
    expected = (posterior["slab_weights"] * variances).sum("edge_size")
    np.testing.assert_allclose(posterior["slab_variance"], expected)
