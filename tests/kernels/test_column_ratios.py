"""The odds, draws and acceptance ratios under shrinkage priors, against PyMC's logp."""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np
import pymc as pm
import pytest
from densities import (
    DIFFERENCES,
    assert_diagonal,
    assert_normal,
    assert_proportional,
    column_law,
    free_entries,
    from_entries,
    log_density,
    metropolis_log_ratio,
    residual,
    symmetric,
    with_column,
    with_edge,
)
from scipy import integrate, optimize, special, stats
from scripted import Script, assert_accepts, assert_close, assert_holds_below, catches, require

import pymc_graphs as pg

pytestmark = pytest.mark.usefixtures("interpreted")

# Ten nodes make two bands. Column J has the neighbours MEMBERS, and the others are OUTSIDERS.
P, N, LAM, J, MEMBERS = 10, 14.0, 1.3, 3, [1, 4, 8]
OUTSIDERS = [k for k in range(P) if k != J and k not in MEMBERS]
_rng = np.random.default_rng(0)
ROWS = _rng.normal(size=(int(N), P)) + 0.4 * _rng.normal(size=(int(N), 1))
SCATTER = ROWS.T @ ROWS
SPIKE, V1 = symmetric(_rng, P, 0.05, 0.1), symmetric(_rng, P, 0.7, 1.2)
GRAPH = symmetric(_rng, P, 0, 1) < 0.25
GRAPH[J] = GRAPH[:, J] = np.isin(np.arange(P), MEMBERS)
np.fill_diagonal(GRAPH, False)
PI = symmetric(_rng, P, 0.1, 0.2) + 0.6 * GRAPH
DENSE = symmetric(_rng, P, -0.3, 0.3)

KINDS = pytest.mark.parametrize("kind", ["precision", "covariance"])
SPIKES = pytest.mark.parametrize("width", [1.0, 0.0], ids=["continuous", "point_mass"])


def start(width):
    return 1.2 * np.eye(P) + DENSE * np.where(GRAPH, 1.0, 0.2 * width)


def observe(kind, matrix):
    pm.MvNormal("y", **{"tau" if kind == "precision" else "cov": matrix}, observed=ROWS)


@cache
def joint(kind, width):
    """Return the log density of the matrix and its indicators."""
    prior = pg.SpikeSlabPrecision if kind == "precision" else pg.SpikeSlabCovariance
    with pm.Model() as model:
        z = pg.BernoulliGraph("z", P, PI)
        observe(kind, prior("matrix", P, width * SPIKE, V1, z, LAM))
    return log_density(model)


def given(kind, width, z):
    return lambda matrix: joint(kind, width)(matrix, z)


def law(kind, width, matrix, z, cells):
    """Return the law of these entries of column J, but for those at a point mass."""
    free = [k for k in cells if width or z[J, k]]
    return column_law(given(kind, width, z), with_column(matrix, J, cells, 0.0), J, free)


def log_odds(kind, width, matrix, z, k, integrated=()):
    """Return the log odds of indicator ``k``, with its entry and any others integrated out."""
    cells = sorted({k, *integrated})
    slab, spike = (law(kind, width, matrix, with_edge(z, J, k, s), cells) for s in (True, False))
    return slab.log_integral - spike.log_integral


def slab_chance_given_entry(kind, width, matrix, j, k):
    slab, spike = (joint(kind, width)(matrix, with_edge(GRAPH, j, k, s)) for s in (True, False))
    return special.expit(slab - spike)


def mixture(kernels, width):
    prior = kernels["columns.priors"].SpikeSlab(P, LAM, width * SPIKE, V1, PI)
    return prior.draw_latents(None, None)


class Done(Exception):
    pass


def scan(kernels, kind, prior, matrix, rng, block=False, limit=0):
    """Sweep up to column J. Return the matrix and the indicators before and after that column."""
    module, states = kernels["columns.sweeps"], []

    def store(matrix, z, j, *column):
        kernels["columns.entries"].store_column(matrix, z, j, *column)
        states.append((matrix.copy(), z.copy()))
        if j == J:
            raise Done

    module.store_column, matrices = store, (matrix.copy(), np.linalg.inv(matrix))
    with pytest.raises(Done):
        getattr(module, f"sweep_{kind}")(
            rng, *matrices, N, SCATTER, LAM, prior, GRAPH.copy(), block, limit, True
        )
    return states[-2:]


def when_drawing(states, k):
    """Return the matrix and the indicators as they stand when the scan comes to entry ``k``."""
    (before, z), (after, later_z) = states
    drawn = [i for i in range(k) if i != J]
    for i in drawn:
        z = with_edge(z, J, i, later_z[J, i])
    return with_column(before, J, drawn, after[J, drawn]), z


def watch_gamma(kernels, module):
    """Return a function that gives the log density of the last gamma that a run drew."""
    if not hasattr(kernels[module], "generalized_inverse_gaussian"):
        calls = []
    else:
        calls = kernels.watch(module, "generalized_inverse_gaussian")

    def density(rng, site):
        if not calls:
            return rng.gamma_density(site, -1)
        _, q, a, b = calls[-1]
        return lambda x: (q - 1.0) * np.log(x) - 0.5 * (a * x + b / x)

    return density


@KINDS
@SPIKES
@catches("columns.entries: np.sqrt(<<slab * wide>>", "columns.entries: <<0.5 * shift * shift>>")
def test_the_scan_draws_an_indicator_and_its_entry(kernels, kind, width):
    def run(k, uniform, normal=0.3):
        numbers = {"prepare_column.random": uniform, "prepare_column.standard_normal": normal}
        rng = Script({site: {J * P + k: number} for site, number in numbers.items()})
        return scan(kernels, kind, mixture(kernels, width), start(width), rng)

    for k in (2, 6, 9):
        matrix, z = when_drawing(run(k, 0.5), k)
        chance = special.expit(log_odds(kind, width, matrix, z, k))
        assert_holds_below(lambda u, k=k: run(k, u)[1][1][J, k], chance)
    for uniform, in_slab in ((1e-12, True), (1.0 - 1e-12, False)):
        if width or in_slab:
            expected = law(kind, width, matrix, with_edge(z, J, k, in_slab), [k])
            assert_normal(lambda x, u=uniform: run(k, u, x[0])[1][0][J, [k]], expected)
        else:
            assert run(k, uniform)[1][0][J, k] == 0.0


def check_the_diagonal(kernels, kind, width):
    density, rng = watch_gamma(kernels, "columns.sweeps"), Script()
    _, (matrix, z) = scan(kernels, kind, mixture(kernels, width), start(width), rng, limit=P)
    assert_diagonal(density(rng, f"sweep_{kind}.gamma"), given(kind, width, z), matrix, J)
    if kind == "precision":
        assert_close(residual(matrix, J), rng.drawn[f"sweep_{kind}.gamma"][-1][0])


@SPIKES
@catches("columns.sweeps: gamma = rng.gamma(<<0.5 * n>>", "columns.sweeps: <<2.0 / c>>")
def test_the_diagonal_of_a_precision(kernels, width):
    check_the_diagonal(kernels, "precision", width)


@SPIKES
@catches("columns.sweeps: 1.0 - <<0.5 * n>>", "columns.sweeps: <<dot(change, g, p)>>")
def test_the_diagonal_of_a_covariance(kernels, width):
    check_the_diagonal(kernels, "covariance", width)


@KINDS
@SPIKES
@catches("columns.entries: joint[row, row] += <<precisions[row]>>")
def test_the_joint_draw_that_ends_a_column(kernels, kind, width):
    blocks = kernels.watch("columns.sweeps", "draw_block", lambda *a: list(a[5][: a[6]]))
    uniforms = {J * P + k: 1e-12 if k in MEMBERS else 1.0 - 1e-12 for k in range(P)}

    def run(normals):
        rng = Script({"prepare_column.random": uniforms, "draw_gaussian.standard_normal": normals})
        return scan(kernels, kind, mixture(kernels, width), start(width), rng, limit=P)

    (before, _), (after, z) = run({})
    members, earlier = blocks[-1], sum(map(len, blocks[:-1]))
    assert len(members) > 1
    matrix = with_column(after, J, gamma=residual(before, J))
    expected = law(kind, width, matrix, z, members)
    assert_normal(lambda x: run(dict(enumerate(x, earlier)))[1][0][J, members], expected)


@catches("columns.entries: <<0.5 * value * value>>")
def test_an_indicator_given_its_entry(kernels):
    def in_slab(uniform):
        rng = Script({"draw_indicators.random": uniform})
        return kernels["columns.reversible"].indicators(rng, start(1.0), mixture(kernels, 1.0))[
            J, 0
        ]

    assert_holds_below(in_slab, slab_chance_given_entry("precision", 1.0, start(1.0), J, 0))


def collapse(kernels, width, visits, numbers):
    """Visit these columns. Unless ``numbers`` says otherwise, nothing flips."""
    omega, z, chances = start(width), GRAPH.copy(), np.empty((P, P))
    rng = Script({"_flip_edges.random": -1.0} | numbers)
    state = kernels["columns.collapsed"].make_column(P), omega, np.linalg.inv(omega)
    prior = N, SCATTER, LAM, mixture(kernels, width)
    kernels["columns.collapsed"].sweep(rng, *state, *prior, z, np.array(visits), 1, chances)
    return omega, z, chances[J], rng


@SPIKES
@catches(
    "columns.collapsed: <<1.0 / variance>> - wide",
    "columns.collapsed: <<-1.0 / c>>",
    "columns.collapsed: _flip_chance(<<1.0 / odds>> if",
)
def test_the_collapsed_flip(kernels, width):
    def flips(uniform, k):
        z = collapse(kernels, width, [J], {"_flip_edges.random": [uniform, -1.0]})[1]
        return np.any(z[J, : k + 1] != GRAPH[J, : k + 1])

    flip_chance, unchanged = kernels["columns.collapsed"]._flip_chance, 1.0
    chances = collapse(kernels, width, [J], {})[2]
    for k in (0, 1, 2):
        odds = np.exp(log_odds("precision", width, start(width), GRAPH, k, MEMBERS))
        assert_close(chances[k], odds / (1.0 + odds))
        unchanged *= 1.0 - flip_chance(1.0 / odds if k in MEMBERS else odds)
        assert unchanged > 0.0
        assert_holds_below(lambda u, k=k: not flips(u, k), unchanged)


@catches("columns.collapsed: min(<<odds>>, 0.4")
def test_the_chance_of_a_flip_keeps_detailed_balance(kernels):
    chance = kernels["columns.collapsed"]._flip_chance
    for odds in (0.01, 0.6, 0.7, 0.95):
        assert_close(chance(odds), odds * chance(1.0 / odds))


@SPIKES
@pytest.mark.parametrize("k", [0, 1], ids=["admitted", "dismissed"])
@catches("columns.collapsed: <<vectors[MEAN, a]>> + noise", "columns.collapsed: <<0.5 * n>> + 1.0")
def test_the_collapsed_column_after_a_flip(kernels, width, k):
    z = with_edge(GRAPH, J, k, k not in MEMBERS)
    cells = [i for i in sorted({k, *MEMBERS}) if width or z[J, i]]
    members = np.flatnonzero(z[J])
    odds = np.exp(log_odds("precision", width, start(width), GRAPH, 0, MEMBERS))
    stay = 1.0 - kernels["columns.collapsed"]._flip_chance(odds)

    def run(normals):
        numbers = {
            "_flip_edges.random": [stay + (1e-6 if k == 0 else -1e-6), -1.0],
            "close_column.standard_normal": normals[: len(members)],
            "_flip.standard_normal": normals[len(members) :],
        }
        return collapse(kernels, width, [J], numbers)

    omega, new_z, chances, rng = run([0.5] * len(cells))
    assert np.array_equal(new_z, z)
    assert_normal(lambda x: run(x)[0][J, cells], law("precision", width, omega, z, cells))
    assert_diagonal(rng.gamma_density("close_column.gamma"), given("precision", width, z), omega, J)
    assert_close(residual(omega, J), rng.drawn["close_column.gamma"][0][0])
    # A later indicator sees the flip, and the value that the entry took in the spike.
    assert_close(chances[2], special.expit(log_odds("precision", width, omega, z, 2, members)))


@catches(
    "columns.collapsed: <<prior.odds[j, old]>> * weights[0]",
    "columns.collapsed: + <<direction[k] ** 2>>",
    "columns.collapsed: + <<white * direction[k]>>",
    "numerics.variates: rivals - <<weights[new]>>",
)
def test_the_collapsed_swap(kernels):
    """The sweep's columns before J leave terms waiting in the covariance."""
    omega, old = collapse(kernels, 0.0, range(P), {})[0], MEMBERS[1]

    def swapped(chance, choice):
        numbers = {"_swap.random": [0.5, chance], "choose_rival.random": choice}
        (taken,) = set(np.flatnonzero(collapse(kernels, 0.0, [*range(P), J], numbers)[1][J])) - kept
        return taken

    def log_weight(k):
        z = with_edge(with_edge(GRAPH, J, old, False), J, k, True)
        return law("precision", 0.0, omega, z, [*{k, *MEMBERS}]).log_integral

    kept = set(MEMBERS) - {old}
    weights = np.exp([log_weight(k) - log_weight(old) for k in OUTSIDERS])
    ends = np.cumsum(weights) / weights.sum()
    assert_holds_below(lambda u: swapped(1e-9, u) <= OUTSIDERS[2], ends[2])
    # The way back proposes among all but the newcomer.
    for i in (np.argmin(weights), np.argmax(weights)):
        ratio, choice = weights.sum() / (1.0 + weights.sum() - weights[i]), ends[i] - 1e-6
        assert_holds_below(lambda u, v=choice, i=i: swapped(u, v) == OUTSIDERS[i], ratio)


@pytest.mark.parametrize(("width", "k"), [(1.0, 0), (1.0, 4), (0.0, 4)], ids=str)
@catches("columns.sweeps: <<extra>> * np.log", "columns.sweeps: <<a * b * scatter[j, k]>>")
def test_the_move_of_a_tight_pair(kernels, width, k):
    pair, prior = np.ix_([J, k], [J, k]), mixture(kernels, width)

    def matrix(x):
        omega = start(width)
        omega[pair] = from_entries(x, np.ones((2, 2), bool))
        return omega

    def move(x, gamma, exponential=np.inf):
        rng = Script({"move_pairs.gamma": gamma[0], "move_pairs.standard_exponential": exponential})
        omega, sigma, pairs = matrix(x), np.linalg.inv(matrix(x)), np.array([[J, k]])
        kernels["columns.sweeps"].move_pairs(
            rng, omega, sigma, N, SCATTER, LAM, prior, GRAPH, pairs
        )
        assert_close(omega @ sigma, np.eye(P))
        return omega[pair][np.triu_indices(2)], rng.gamma_density("move_pairs.gamma")(gamma[0])

    x, logp = (
        free_entries(start(width)[pair], np.ones((2, 2), bool)),
        given("precision", width, GRAPH),
    )
    ratio = metropolis_log_ratio(move, move, x, [4.0], [8.0], lambda x: logp(matrix(x)))
    assert_accepts(lambda e: np.any(move(x, [4.0], e)[0] != x), ratio, DIFFERENCES)


def visit(kernels, kind, width, cells, numbers):
    """Visit these cells of column J in their order, with any joint draw last."""
    matrix, inverse = start(width), np.linalg.inv(start(width))
    rng, prior = Script({"shuffle.random": 0.999} | numbers), mixture(kernels, width)
    state = matrix, inverse, inverse @ SCATTER @ inverse, kind == "covariance"
    arguments = N, SCATTER, np.full(P, LAM), prior, np.array([J]), np.array(cells)
    kernels["columns.reversible"].visit(rng, *state, *arguments)
    assert_close(matrix @ inverse, np.eye(P))
    return matrix, rng


@KINDS
@SPIKES
@catches(
    "columns.reversible: <<prior.odds[j, k]>> * occam",
    "columns.reversible: shift = <<curvature * u[k]>>",
)
def test_a_reversible_visit_to_an_entry(kernels, kind, width):
    first, k = MEMBERS[:2]

    def run(uniform, normal=0.3):
        numbers = {"_draw_entry.random": [0.0, uniform], "_draw_entry.standard_normal": {1: normal}}
        return visit(kernels, kind, width, [first, k], numbers)[0]

    matrix = run(0.0)
    chance = special.expit(log_odds(kind, width, matrix, GRAPH, k))
    assert_holds_below(lambda u: run(u)[J, k] == matrix[J, k], chance)
    assert_normal(lambda x: run(0.0, x[0])[J, [k]], law(kind, width, matrix, GRAPH, [k]))
    if width:
        expected = law(kind, width, matrix, with_edge(GRAPH, J, k, False), [k])
        assert_normal(lambda x: run(1.0, x[0])[J, [k]], expected)
    else:
        assert run(1.0)[J, k] == 0.0


@KINDS
@SPIKES
@catches(
    "columns.reversible: gradient[size] = b * g[k] - <<a * w[k]>>",
    "columns.reversible: matrix[j], <<lam[j]>>",
)
def test_a_reversible_visit_to_a_block_and_to_the_diagonal(kernels, kind, width):
    def run(normals):
        numbers = dict.fromkeys(["_draw_entry.random", "_draw_jointly.random"], 0.0)
        numbers["draw_gaussian.standard_normal"] = normals
        return visit(kernels, kind, width, MEMBERS, numbers)[0][J, MEMBERS]

    density = watch_gamma(kernels, "columns.reversible")
    matrix, rng = visit(kernels, kind, width, [MEMBERS[0], J], {"_draw_entry.random": 0.0})
    assert_diagonal(density(rng, "visit.gamma"), given(kind, width, GRAPH), matrix, J)
    assert_normal(run, law(kind, width, start(width), GRAPH, MEMBERS))


@catches("columns.reversible: int(<<rng.random()>> * (i + 1))")
def test_every_order_of_a_visit_is_as_likely(kernels):
    def order(uniforms):
        items = np.arange(4)
        kernels["columns.reversible"].shuffle(Script({"shuffle.random": list(uniforms)}), items)
        return tuple(items)

    # Both ends of each of the equal parts into which a uniform number should be cut.
    ends = [
        [min((i + end) / n, 0.99) for i in range(n) for end in (1e-9, 1 - 1e-9)] for n in (2, 3, 4)
    ]
    counts = Counter(map(order, product(*ends)))
    require(list(counts.values()) == [8] * 24, counts)


@SPIKES
@catches(
    "columns.reversible: <<lam[j]>> * matrix", "columns.reversible: <<prior.slab[j, k] * square>>"
)
def test_the_prior_that_a_random_walk_reads(kernels, width):
    matrices = start(width), 1.3 * start(width)
    log_prior, prior = kernels["columns.reversible"].log_prior, mixture(kernels, width)
    actual = [log_prior(matrix, np.full(P, LAM), prior) for matrix in matrices]
    assert_close(np.diff(actual), np.diff([marginal_prior(width)(matrix) for matrix in matrices]))


@cache
def marginal_prior(width):
    with pm.Model() as model:
        pg.SpikeSlabPrecision("matrix", P, width * SPIKE, V1, PI, LAM)
    return log_density(model)


R, S, TAU = 0.7, 0.2, 0.3
# The first entry that a loop over the lower triangle reaches in column J, and its count there.
K, COUNT = 0, J * (J - 1) // 2


@cache
def scale_mixture(name):
    """Return the matrix's log density, and that of one entry under its prior, by quadrature."""
    with pm.Model() as model:
        if name == "horseshoe":
            observe("precision", pg.GraphicalHorseshoe("matrix", P, TAU, LAM))
        else:
            observe("precision", pg.AdaptiveGraphicalLasso("matrix", P, R, S, LAM))

    def integrand(latent, x):
        if name == "horseshoe":
            return np.exp(-0.5 * (x / latent) ** 2) / latent / (1.0 + (latent / TAU) ** 2)
        return latent**R * np.exp(-latent * (S + abs(x)))

    def log_entry(x):
        return np.log(integrate.quad(integrand, 0, np.inf, (x,), epsabs=0, epsrel=1e-12)[0])

    return log_density(model), log_entry


def log_density_of(transform, log_source, value, low, high):
    """Return the log density at ``value`` of a monotone function of a random number."""
    number = optimize.brentq(lambda u: transform(u) - value, low, high, xtol=1e-14)
    step = 1e-5 * number
    slope = (transform(number + step) - transform(number - step)) / (2.0 * step)
    return log_source(number) - np.log(abs(slope))


def check_the_choice_of_a_scale(kernels, name, prior, log_weight_ratio):
    """The scan must weigh two scales by their importance weights and their evidence."""
    logp, log_entry = scale_mixture(name)

    def run(uniform):
        rng = Script({"prepare_column.random": {J * P + K: uniform}})
        return scan(kernels, "precision", prior, start(1.0), rng)

    def log_evidence(precision):
        def given_scale(matrix):
            x = matrix[J, K]
            return logp(matrix) - log_entry(x) + 0.5 * (np.log(precision) - precision * x * x)

        return column_law(given_scale, run(0.5)[0][0], J, [K], centre=0.05).log_integral

    odds = log_weight_ratio + log_evidence(prior.slab[J, K]) - log_evidence(prior.spike[J, K])
    assert_holds_below(lambda u: run(u)[1][1][J, K], special.expit(odds), DIFFERENCES)


@catches(
    "columns.priors: <<r[j, k]>> * np.log",
    "columns.priors: <<s[j, k]>> * (other",
    "columns.priors: <<0.5 * other**2>>",
    "columns.priors: rng.gamma(<<1.0 + r[j, k]>>",
)
def test_the_scale_move_of_the_adaptive_lasso(kernels):
    """Given its rate a variance is exponential, as is the proposal's, so only the rates count."""
    lasso, current = kernels["columns.priors"].AdaptiveLasso(P, LAM, R, S), 6.0
    refreshed = kernels.watch("columns.priors", "laplace_precision")

    def draw(uniform, rate=current):
        numbers = {"gamma": rate, "random": uniform, "standard_exponential": 0.8}
        rng = Script({f"_adaptive_latents.{method}": x for method, x in numbers.items()})
        return lasso.draw_latents(rng, start(1.0)), rng

    @cache
    def proposed_rate(uniform):
        return np.sqrt(2.0 * 0.8 * draw(uniform)[0].slab[J, K])  # variance = 2 E / rate**2

    def log_weight(rate):
        log_proposal = log_density_of(proposed_rate, lambda u: 0.0, rate, 0.0, 1.0)
        return stats.gamma.logpdf(rate, R, scale=1.0 / S) - log_proposal

    (prior, rng), x = draw(0.5), start(1.0)[J, K]
    assert_close(refreshed[COUNT][1:], (x, current))
    assert_proportional(
        rng.gamma_density("_adaptive_latents.gamma", COUNT),
        lambda rate: (
            stats.gamma.logpdf(rate, R, scale=1 / S) + stats.laplace.logpdf(x, 0, 1 / rate)
        ),
    )
    ratio = log_weight(proposed_rate(0.5)) - log_weight(current)
    check_the_choice_of_a_scale(kernels, "adaptive", prior, ratio)
    # A rate that could never be proposed must stay.
    for rate in (0.9999 * proposed_rate(0.0), 1.0001 * proposed_rate(1.0)):
        assert_close(draw(0.5, rate)[0].odds, 0.0)


@catches(
    "columns.priors: <<rng.standard_cauchy()>>",
    "columns.priors: <<local>> / tau",
)
def test_the_scale_move_of_the_horseshoe(kernels):
    module, calls = kernels["columns.priors"], []

    def draw(cauchy, local=5.0):
        module.horseshoe_precision = lambda rng, value: (calls.append(value), local)[1]
        rng = Script({"_horseshoe_latents.standard_cauchy": cauchy})
        return module.Horseshoe(P, LAM, TAU).draw_latents(rng, start(1.0))

    def log_weight(sd):
        proposed = cache(lambda cauchy: draw(cauchy).slab[J, K] ** -0.5)
        log_proposal = log_density_of(proposed, stats.halfcauchy.logpdf, sd, 0.1, 10.0)
        return stats.halfcauchy.logpdf(sd, scale=TAU) - log_proposal

    def log_conditional(local):
        sd = draw(1.0, local).spike[J, K] ** -0.5
        log_prior = stats.halfcauchy.logpdf(sd, scale=TAU) + np.log(sd / local)
        return log_prior + stats.norm.logpdf(start(1.0)[J, K], scale=sd)

    prior = draw(0.6)
    assert_proportional(lambda x: -0.5 * calls[COUNT] ** 2 * x - np.log1p(x), log_conditional)
    ratio = log_weight(prior.slab[J, K] ** -0.5) - log_weight(prior.spike[J, K] ** -0.5)
    check_the_choice_of_a_scale(kernels, "horseshoe", prior, ratio)
