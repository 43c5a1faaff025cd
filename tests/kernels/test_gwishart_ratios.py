"""The odds, draws and acceptance ratios under a G-Wishart prior, against PyMC's logp.

Every graph that the first stage meets here is decomposable, so that logp has its constant.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from densities import (
    DIFFERENCES,
    assert_diagonal,
    assert_normal,
    column_law,
    free_entries,
    from_entries,
    log_density,
    log_normal,
    metropolis_log_ratio,
    residual,
    symmetric,
    with_column,
    with_edge,
)
from exact_gwishart import complete_constant
from scipy import integrate, special, stats
from scripted import (
    Script,
    assert_accepts,
    assert_close,
    assert_holds_below,
    catches,
    require,
    switch_point,
)

import pymc_graphs as pg

pytestmark = pytest.mark.usefixtures("interpreted")

P, N, J = 5, 9, 0
_rng = np.random.default_rng(1)
PI = symmetric(_rng, P, 0.3, 0.7) * ~np.eye(P, dtype=bool)
LOG_ODDS, DENSE = special.logit(PI), symmetric(_rng, P, -0.4, 0.4)
CORRELATED, DIAGONAL = np.eye(P) + symmetric(_rng, P, 0.0, 0.4), np.diag(_rng.uniform(0.7, 1.5, P))
# Two matrices may share the graph. Each has its b, its D and its rows.
GROUPS = [(3.5, CORRELATED, _rng.normal(size=(N, P))), (4.0, DIAGONAL, _rng.normal(size=(N, P)))]
UNSEEN = _rng.normal(size=(4, P))
STACKS = pytest.mark.parametrize("count", [1, 2], ids=["one_matrix", "two_matrices"])


def graph_of(edges):
    graph = np.zeros((P, P), bool)
    graph[*np.transpose(edges)] = True
    return graph | graph.T


def graph_with(*neighbours):
    """Return a triangle with a tail, and node J with these neighbours."""
    return graph_of([(1, 2), (1, 3), (2, 3), (1, 4), *((J, k) for k in neighbours)])


def start(graph, m=0):
    return (1.5 + m) * np.eye(P) + DENSE * graph


@cache
def _on_graph(neighbours):
    graph, (b, D, rows) = graph_with(*neighbours), GROUPS[0]
    with pm.Model() as model:
        pg.BernoulliGraph("graph", P, PI)
        omega = pg.GWishart("omega", graph, pm.Data("b", b), pm.Data("D", D))
        pm.MvNormal("y", tau=omega, observed=pm.Data("rows", rows))
    return log_density(model, "b", "D", "rows")


def posterior(graph, m=0):
    """Return the log density of matrix ``m``. That of the first includes the graph's prior."""
    logp = _on_graph(tuple(np.flatnonzero(graph[J])))
    return lambda omega: logp(graph if m == 0 else graph_with(), omega, *GROUPS[m])


def law(graph, m=0):
    """Return the law of all free entries of column J."""
    omega = with_column(start(graph, m), J, range(1, P), 0.0, gamma=1.0)
    return column_law(posterior(graph, m), omega, J, np.flatnonzero(graph[J]))


def log_weight(neighbours, count):
    return sum(law(graph_with(*neighbours), m).log_integral for m in range(count))


def prepare(kernels, adjacency, count, omegas=None):
    """Return a chain that trusts the closed form, and its graph."""
    b, D, rows = zip(*GROUPS[:count], strict=True)
    chain, state = kernels["gwishart.chain"].GraphChain(P, b, D, 0), kernels["gwishart.state"]
    for m, omega in enumerate(omegas or [start(adjacency, m) for m in range(count)]):
        state.load(chain.state, m, b[m] + N, D[m] + rows[m].T @ rows[m], omega)
    return chain, state.make_graph(adjacency)


def visit(kernels, neighbours, count, numbers):
    """Visit J. Unless ``numbers`` says otherwise, no edge flips and none is swapped."""
    (chain, graph), inclusion = prepare(kernels, graph_with(*neighbours), count), np.empty(P)
    rng = Script({"_draw_edges.random": -1.0, "_rival.random": np.inf} | numbers)
    candidates = kernels["gwishart.search"].make_candidates(P)
    arguments = chain.state, graph, LOG_ODDS, chain.exchange, J, candidates, inclusion
    kernels["gwishart.search"]._visit(rng, *arguments)
    return chain.state.omega, set(np.flatnonzero(graph.adjacent[J])), inclusion, rng


@STACKS
@catches(
    "gwishart.search: <<cross * cross / precision>>",
    "gwishart.search: <<0.5 * precision[k]>>",
    "gwishart.ratio: <<power>> * np.log",
    "gwishart.ratio: <<gammaln(half + 0.5)>>",
)
def test_the_odds_of_each_edge(kernels, count):
    now, unchanged = {1, 2}, 1.0

    def run(uniform):
        return visit(kernels, now, count, {"_draw_edges.random": [uniform, -1.0]})

    for k in range(1, P):
        chance = special.expit(log_weight(now | {k}, count) - log_weight(now - {k}, count))
        assert_close(run(-1.0)[2][k], chance)
        unchanged *= chance if k in now else 1.0 - chance
        assert_holds_below(lambda u, k=k: min(run(u)[1] ^ now, default=P) > k, unchanged)
        if k == 2:  # a later edge sees this one's removal
            chance = special.expit(log_weight({1, 3}, count) - log_weight({1}, count))
            assert_close(run(1.0001 * unchanged)[2][3], chance)


@catches("gwishart.column: <<0.5 * state.df[m]>>", "gwishart.column: <<vectors[PROJECTED, a] / c>>")
def test_the_column_after_a_flip(kernels):
    def run(normals):
        numbers = {
            "_draw_edges.random": [1.0 - 1e-9, -1.0],
            "close_column.standard_normal": normals,
        }
        return visit(kernels, [1, 2, 3], 1, numbers)

    (omega,), neighbours, _, rng = run({})
    assert neighbours == {2, 3}
    graph = graph_with(2, 3)
    assert_normal(lambda x: run(x)[0][0, J, [2, 3]], law(graph))
    assert_diagonal(rng.gamma_density("close_column.gamma"), posterior(graph), omega, J)
    assert_close(residual(omega, J), rng.drawn["close_column.gamma"][0][0])


def swap_chance(kernels, count, old, new):
    """Return the chance that an offer of ``old``'s place passes all stages and goes to ``new``."""
    chain, graph = prepare(kernels, graph_with(1, old), count)
    candidates, search = (
        kernels["gwishart.search"].make_candidates(P),
        kernels["gwishart.search"],
    )
    search.open_node(chain.state, graph, chain.exchange.priors, LOG_ODDS, J, candidates)
    taken = []
    search.swap_survives = lambda *arguments: taken.append(arguments[-1])  # and changes nothing

    def takes(choice, chance=1e-9, exponential=np.inf):
        numbers = {"choose_rival.random": choice, "_rival.random": chance}
        rng = Script(numbers | {"_swap.standard_exponential": exponential})
        taken.clear()
        search._swap(rng, chain.state, graph, LOG_ODDS, chain.exchange, J, old, candidates)
        return taken == [new]

    # Of the two rivals, one gets the small uniform numbers and the other the large ones.
    boundary = switch_point(takes)
    choice, proposed = (0.0, boundary) if takes(0.0) else (1.0 - 1e-9, 1.0 - boundary)
    first = switch_point(lambda u: takes(choice, u), 1e-9)
    second = switch_point(lambda e: takes(choice, exponential=e), -20.0, 20.0)
    return proposed * first * min(1.0, np.exp(-second))


@STACKS
@catches("gwishart.search: - <<credited>>", "gwishart.search: <<direction[k] * projected>>")
def test_the_swap_keeps_detailed_balance(kernels, count):
    ratio = swap_chance(kernels, count, 2, 4) / swap_chance(kernels, count, 4, 2)
    assert_close(np.log(ratio), log_weight([1, 4], count) - log_weight([1, 2], count))


def check_a_jump(move, before, after, numbers, guess, logp):
    """Check the acceptance of ``move(x, before, after, numbers, exponential)`` between graphs."""
    x = free_entries(start(before), before)

    def forth(x, numbers):
        return move(x, before, after, numbers, np.inf)

    def back(x, numbers):
        return move(x, after, before, numbers, np.inf)

    densities = (lambda x, g=g: logp(g)(from_entries(x, g)) for g in (before, after))
    ratio = metropolis_log_ratio(forth, back, x, numbers, guess, *densities)
    assert_accepts(lambda e: move(x, before, after, numbers, e) is not None, ratio, DIFFERENCES)


@pytest.mark.parametrize(
    ("now", "then"), [((1, 2), (1, 2, 4)), ((1, 2, 3), (1, 2)), ((1, 2), (1, 4))], ids=str
)
@catches("gwishart.search: <<(df - 2.0)>> * np.log", "gwishart.search: <<0.5 * linear>>")
def test_the_transport(kernels, now, then):
    moves = np.array([[J, *sorted({*now} ^ {*then}), -1][:3]])

    def move(x, before, after, normals, exponential):
        chain, graph = prepare(kernels, before, 1, [from_entries(x, before)])
        numbers = {"transport.random": 0.9, "transport.standard_exponential": exponential}
        rng = Script(numbers | {"_propose.standard_normal": list(normals)})
        arguments = chain.state, graph, LOG_ODDS, chain.exchange, moves
        kernels["gwishart.search"].transport(rng, *arguments)
        if not np.array_equal(graph.adjacent, after):
            return None
        omega = chain.state.omega[0]
        assert_close(from_entries(free_entries(omega, after), after), omega)
        return free_entries(omega, after), log_normal(normals)

    normals, guess = [0.6] * len({*then} - {*now}), [0.0] * len({*now} - {*then})
    check_a_jump(move, graph_with(*now), graph_with(*then), normals, guess, posterior)


@cache
def without_node():
    """Return the log likelihood of rows that lack node J."""
    with pm.Model() as model:
        sigma = pt.linalg.inv(pm.Flat("omega", shape=(P, P)))
        pm.MvNormal("y", cov=sigma[1:, 1:], observed=UNSEEN[:, 1:])
    return log_density(model)


@pytest.mark.parametrize(("then", "k"), [((1, 2), 4), ((1, 2, 4), J)], ids=["flip", "no_flip"])
@catches("gwishart.short_history: <<(df - 2.0)>>", "gwishart.short_history: <<1.0 / half_squares>>")
def test_the_move_of_a_short_history(kernels, then, k):
    """The neighbours 2 and 4 have no edge, so this is no Gibbs step."""
    b, D, rows = GROUPS[0]
    seen = b + N, D + rows.T @ rows
    laws = seen[0] + len(UNSEEN), seen[1] + UNSEEN.T @ UNSEEN, *seen

    def move(x, before, after, numbers, exponential):
        omega, (chain, graph) = from_entries(x, before), prepare(kernels, before, 1)
        rng = Script(
            {
                "redraw_regression.random": (k + 0.5) / P,
                "redraw_regression.standard_exponential": exponential,
                "_regress.gamma": numbers[0],
                "_regress.standard_normal": dict(enumerate(numbers[1:], before[J].sum())),
            }
        )
        arguments = omega, graph, LOG_ODDS, chain.exchange, J, *laws, 1
        kernels["gwishart.short_history"].redraw_regression(rng, *arguments)
        if np.array_equal(omega, from_entries(x, before)):
            return None
        assert np.array_equal(graph.adjacent, after)
        log_proposal = rng.gamma_density("_regress.gamma", 1)(numbers[0]) + log_normal(numbers[1:])
        return free_entries(omega, after), log_proposal

    def logp(graph):
        return lambda omega: posterior(graph)(omega) + without_node()(omega)

    numbers, guess = [1.1, 0.5, -0.3, 0.8][: 1 + len(then)], [1.5, 0.0, 0.0, 0.0]
    check_a_jump(move, graph_with(1, 2, 4), graph_with(*then), numbers, guess, logp)


def visit_reversibly(kernels, count, cells, numbers):
    """Visit these cells of column J, whose neighbours are 1 and 2, with any joint draw last."""
    chain, graph = prepare(kernels, graph_with(1, 2), count)
    rng, state = Script({"shuffle.random": 0.999} | numbers), chain.state
    arguments = state.omega, state.sigma, state.df, state.rate, graph, LOG_ODDS, chain.exchange
    kernels["gwishart.reversible"].visit(rng, *arguments, np.array([J]), np.array(cells))
    assert_close(state.omega @ state.sigma, np.eye(P))
    return state.omega, graph.adjacent, rng


@STACKS
@pytest.mark.parametrize("k", [2, 3], ids=["present", "absent"])
@catches(
    "gwishart.reversible: np.log(<<2.0 * np.pi>>", "gwishart.reversible: <<rate[j, j] * w[k]>>"
)
def test_a_reversible_flip(kernels, count, k):
    now = graph_with(1, 2)
    absent, present = (with_edge(now, J, k, value) for value in (False, True))
    omegas = [with_column(start(now, m), J, [k], 0.0) for m in range(count)]
    laws = [column_law(posterior(present, m), omegas[m], J, [k]) for m in range(count)]
    odds = sum(laws[m].log_integral - posterior(absent, m)(omegas[m]) for m in range(count))

    def run(logistic, normal=0.0):
        numbers = {"visit.logistic": logistic, "visit.standard_normal": normal}
        return visit_reversibly(kernels, count, [k], numbers)

    assert_holds_below(lambda x: run(x)[1][J, k] != now[J, k], -odds if now[J, k] else odds)
    assert_normal(lambda x: run(np.inf if now[J, k] else -np.inf, x[0])[0][-1, J, [k]], laws[-1])


@catches("gwishart.reversible: <<0.5 * df[m]>>", "gwishart.reversible: <<c * w[redrawn[a]]>>")
def test_a_reversible_visit_to_a_block_and_to_the_diagonal(kernels):
    def run(normals):
        numbers = {"visit.logistic": np.inf, "draw_gaussian.standard_normal": normals}
        return visit_reversibly(kernels, 1, [J, 1, 2, 3], numbers)

    (omega,), graph, rng = run({})
    assert_normal(lambda x: run(x)[0][0, J, [1, 2]], law(graph))
    assert_diagonal(rng.gamma_density("visit.gamma"), posterior(graph), omega, J)
    assert_close(residual(omega, J), rng.drawn["visit.gamma"][0][0])


@catches("latent.scores: <<0.5 * (b + degree)>>", "latent.scores: <<omega[j, k] * factors[k]>>")
def test_the_rescaling_of_a_copula(kernels):
    """Node 1 is rescaled, and its scores with it, after node 0 has been."""
    graph, (b, D, rows) = graph_with(1, 2), GROUPS[0]
    size, earlier = len(free_entries(graph, graph)), np.array([1.3, 1.0, 1.0, 1.0, 1.0])
    copula, ratios = kernels["latent.scores"], []
    copula.accepts = lambda rng, log_ratio: ratios.append(log_ratio) or True

    def move(x, gamma):
        omega = from_entries(x[:size], graph) / np.outer(earlier, earlier)
        rng = Script({"draw_rescaling.gamma": [earlier[0] ** 2, gamma[0], 1.0, 1.0, 1.0]})
        factors = copula.draw_rescaling(rng, omega, b, D)
        new = np.r_[free_entries(omega * np.outer(factors, factors), graph), x[size:] / factors[1]]
        return new, rng.gamma_density("draw_rescaling.gamma", 1)(gamma[0])

    def logp(x):
        scores = np.column_stack([rows[:, 0], x[size:], rows[:, 2:]])
        return _on_graph((1, 2))(graph, from_entries(x[:size], graph), b, D, scores)

    x = np.r_[free_entries(start(graph), graph), rows[:, 1]]
    expected = metropolis_log_ratio(move, move, x, [1.6], [0.7], logp)
    assert_close(ratios[1], expected, DIFFERENCES)


# The exchange step. J and K have the neighbour 4 in common, and a path by 2 and 3 that avoids it.
K, AROUND = 1, graph_of([(0, 2), (2, 3), (3, 1), (0, 4), (4, 1)])
PRIORS = {"plain": (4.0, DIAGONAL), "thinned": (25.0, DIAGONAL), "correlated": (12.0, CORRELATED)}
EXCHANGES = pytest.mark.parametrize("prior", PRIORS)
DIRECTIONS = pytest.mark.parametrize("adding", [True, False], ids=["adding", "removing"])


def prepare_exchange(kernels, prior, present, seed=0):
    """Return the exchange step's state, with an auxiliary draw, and the graph."""
    b, D = PRIORS[prior]
    chain = kernels["gwishart.chain"].GraphChain(P, [b], [D], 2)
    graph = kernels["gwishart.state"].make_graph(with_edge(AROUND, J, K, present))
    rng = np.random.default_rng(seed)
    kernels["gwishart.column"].column_sweep(rng, chain.exchange.auxiliary, 0, graph)
    return chain.exchange, graph


def log_schur_density(prior, x):
    """Return the density of the off-diagonal entry of the edge's 2 x 2 Wishart Schur complement.

    By Bartlett's decomposition the first entry is chi-squared, and given it this one is normal.
    """
    b, D = PRIORS[prior]
    scale = np.linalg.inv(D[np.ix_([J, K], [J, K])])
    first = scale[0, 0] * np.exp(np.linspace(-15.0, 6.0, 700))
    sd = np.sqrt(first * np.linalg.det(scale) / scale[0, 0])
    densities = stats.chi2.pdf(first, b + 1.0, scale=scale[0, 0])
    densities *= stats.norm.pdf(x, first * scale[0, 1] / scale[0, 0], sd)
    return np.log(integrate.trapezoid(densities * first, np.log(first)))


def estimate_from(prior, auxiliary):
    """Return the density with which the edge's entry is 0, given all but its Schur complement."""
    schur = np.linalg.inv(np.linalg.inv(auxiliary)[np.ix_([J, K], [J, K])])
    return log_schur_density(prior, schur[0, 1] - auxiliary[J, K])


def closed_form(prior):
    """Return the ratio of the constants without the path, when 4 separates J from K."""
    b, D = PRIORS[prior]
    sets = [J, 4], [K, 4], [4], [J, K, 4]
    return np.dot([1, 1, -1, -1], [complete_constant(b, D[np.ix_(s, s)]) for s in sets])


def flip(kernels, prior, adding, exponential):
    exchange, graph = prepare_exchange(kernels, prior, not adding)
    rng = Script({"flip_survives.standard_exponential": exponential})
    survives = kernels["gwishart.ratio"].flip_survives(rng, graph, exchange, J, K)
    assert graph.adjacent[J, K] == (survives == adding)
    return survives, exchange, rng


@EXCHANGES
@DIRECTIONS
@catches(
    "gwishart.ratio: log_matern(<<0.5 * priors.b[m]>>",
    "gwishart.ratio: - <<schur>>",
    "gwishart.ratio: > <<-slack>>",
)
def test_the_threshold_of_the_exchange_step(kernels, prior, adding):
    _, exchange, _ = flip(kernels, prior, adding, -np.inf)
    auxiliary, proposed = exchange.auxiliary.omega[0], with_edge(AROUND, J, K, adding)
    assert np.array_equal(auxiliary != 0, proposed | np.eye(P, dtype=bool))
    # The estimate takes the place of the closed form, which is what the first stage used.
    graph = kernels["gwishart.state"].make_graph(proposed)
    used = kernels["gwishart.ratio"].prior_log_odds(graph, exchange.priors, LOG_ODDS, J, K, 1)
    assert_close(used - LOG_ODDS[J, K], closed_form(prior))
    ratio = estimate_from(prior, auxiliary) - closed_form(prior)
    assert_accepts(lambda e: flip(kernels, prior, adding, e)[0], ratio if adding else -ratio, 1e-8)


@pytest.mark.parametrize("prior", ["plain", "thinned"])
@catches("gwishart.ratio: <<largest_estimate(priors, m, j, k)>>")
def test_a_removal_needs_no_draw_beyond_the_largest_estimate(kernels, prior):
    def draws(exponential):
        survives, _, rng = flip(kernels, prior, False, exponential)
        require(survives, "the estimate is above its bound")
        return "close_column.gamma" in rng.drawn

    bound = log_schur_density(prior, 0.0)
    assert all(log_schur_density(prior, x) < bound for x in (-3.0, -0.1, 0.1, 3.0))
    assert_holds_below(draws, bound - closed_form(prior))


@catches()
def test_a_rate_that_is_not_zero_at_the_edge_gives_no_bound(kernels):
    assert "close_column.gamma" in flip(kernels, "correlated", False, 1e9)[2].drawn


LOOKS_AT_THE_STATE = "<<share @ 1 + 1e-3 * np.tanh(auxiliary.omega[m, j, 2])>>"


@DIRECTIONS
@catches(
    "gwishart.ratio: <<_TIGHTEST / b>>",
    "gwishart.ratio: node != k and rng.random() < " + LOOKS_AT_THE_STATE,
    "gwishart.ratio: rounds or rng.random() < " + LOOKS_AT_THE_STATE,
)
def test_the_thinned_redraws_do_not_look_at_the_state(kernels, adding):
    """Whatever the auxiliary draw is, each redraw has the same chance, and both ends come last."""
    redrawn = kernels.watch("gwishart.ratio", "update_column", lambda *arguments: arguments[-1])

    def schedule(seed, uniforms):
        exchange, graph = prepare_exchange(kernels, "thinned", not adding, seed)
        exchange.stale[0, 3] = True
        numbers = {"exchange_estimate.random": uniforms, "flip_survives.standard_exponential": -9.0}
        redrawn.clear()
        kernels["gwishart.ratio"].flip_survives(Script(numbers, seed), graph, exchange, J, K)
        return list(redrawn)

    share, uniforms = (10.0 / 25.0) ** 2, list(np.random.default_rng(0).random(40) ** 3)
    every = [J, K, 3, *[2, 3, 4, J, K] * 2]
    for seed in range(3):
        require(schedule(seed, share + 1e-9) == [3, J, K], "a redraw is too likely")
        require(schedule(seed, share - 1e-9) == every, "a redraw is too rare")
        assert schedule(seed, uniforms) == schedule(0, uniforms)
