"""The moves that integrate out a short node's cells and coefficients, against PyMC's logp."""

import itertools

import numpy as np
import pytest
from densities import (
    assert_diagonal,
    assert_normal,
    column_law,
    integrate,
    residual,
    with_column,
)
from kernels.test_gwishart_ratios import (
    GROUPS,
    LOG_ODDS,
    UNSEEN,
    J,
    N,
    P,
    graph_with,
    law,
    log_weight,
    posterior,
    prepare,
    start,
    without_node,
)
from scipy import stats
from scripted import Script, assert_close, catches, switch_point

pytestmark = pytest.mark.usefixtures("interpreted")
B, D, ROWS = GROUPS[0]
SEEN_RATE = D + ROWS.T @ ROWS
X, VALUES, PRIORS = np.random.default_rng(2).normal(size=(N, 2)), [0.3, -0.6], [2.0, 0.5]


def subset_chance(kernels, old, new):
    """Return the chance that node J, with these neighbours, takes the ``new`` ones.

    Node 1 stays, and each graph on the way is decomposable.
    """
    module = kernels["gwishart.short_history"]

    def ends_at(uniform, exponential=np.inf):
        chain, graph = prepare(kernels, graph_with(*old), 1)
        subsets = module.make_subsets(P)
        subsets.candidates[:2] = 2, 3
        rng = Script(
            {"_choose_subset.random": uniform, "_change_subset.standard_exponential": exponential}
        )
        module.redraw_column(rng, chain.state, graph, LOG_ODDS, chain.exchange, J, subsets, 2)
        return sum(1 << t for t, k in enumerate((2, 3)) if graph.adjacent[J, k])

    wanted = sum(1 << t for t, k in enumerate((2, 3)) if k in new)
    low = switch_point(lambda u: ends_at(u) < wanted) if wanted else 0.0
    high = switch_point(lambda u: ends_at(u) <= wanted)
    second = switch_point(lambda e: ends_at(0.5 * (low + high), e) == wanted, -20.0, 20.0)
    return (high - low) * min(1.0, np.exp(-second))


@pytest.mark.parametrize(("old", "new"), [((1,), (1, 2, 3)), ((1, 2), (1, 2, 3))], ids=str)
@catches(
    "gwishart.short_history: <<pull * pull / precision>>",
    "gwishart.short_history: <<slope * gram[depth, t, v]>>",
    "gwishart.short_history: - <<subsets.prior[new]>>",
)
def test_the_move_among_subsets_keeps_detailed_balance(kernels, old, new):
    ratio = subset_chance(kernels, old, new) / subset_chance(kernels, new, old)
    assert_close(np.log(ratio), log_weight(new, 1) - log_weight(old, 1))


@catches("gwishart.column: <<vectors[PROJECTED, a] / c>>")
def test_the_column_after_a_change_of_subset(kernels):
    def run(normals):
        chain, graph = prepare(kernels, graph_with(1), 1)
        subsets = kernels["gwishart.short_history"].make_subsets(P)
        subsets.candidates[:2] = 2, 3
        numbers = {"_choose_subset.random": 1.0 - 1e-12, "close_column.standard_normal": normals}
        rng = Script(numbers | {"_change_subset.standard_exponential": np.inf})
        arguments = chain.state, graph, LOG_ODDS, chain.exchange, J, subsets, 2
        kernels["gwishart.short_history"].redraw_column(rng, *arguments)
        return chain.state.omega[0, J, 1:4]

    assert_normal(run, law(graph_with(1, 2, 3)))


def observed(graph):
    """Return the log density of the matrix, given full rows and rows that lack J."""
    return lambda omega: posterior(graph)(omega) + without_node()(omega)


@catches(
    "gwishart.short_history: <<(rate[a, a] - seen_rate[a, a])>>",
    "gwishart.short_history: <<(rate[a, b] - seen_rate[a, b])>>",
    "gwishart.short_history: <<shift * omega[a, j]>>",
    "gwishart.short_history: <<2.0 * shift * row[j]>>",
)
def test_another_column_with_the_cells_integrated_out(kernels):
    adjacency, a = graph_with(1, 2, 4), 2
    members = np.flatnonzero(adjacency[a])

    def run(normals):
        chain, graph = prepare(kernels, adjacency, 1)
        state, rng = chain.state, Script({"close_column.standard_normal": normals})
        state.df[0] += len(UNSEEN)
        state.rate[0] += UNSEEN.T @ UNSEEN
        subsets = kernels["gwishart.short_history"].make_subsets(P)
        arguments = state, graph, LOG_ODDS, chain.exchange, J, SEEN_RATE, a, subsets, 0
        kernels["gwishart.short_history"]._redraw_column(rng, *arguments)
        kernels["gwishart.state"]._flush(state, 0)
        assert_close(state.omega[0] @ state.sigma[0], np.eye(P))
        assert_close(state.variance[0], state.sigma[0].diagonal())
        return state.omega[0], rng

    bare = with_column(start(adjacency), a, members, 0.0)
    assert_normal(
        lambda x: run(x)[0][a, members], column_law(observed(adjacency), bare, a, members)
    )
    omega, rng = run({})
    assert_diagonal(rng.gamma_density("close_column.gamma"), observed(adjacency), omega, a)
    assert_close(residual(omega, a), rng.drawn["close_column.gamma"][0][0])


@catches(
    "gwishart.short_history: <<seen_df + degree - 1.0>>",
    "gwishart.short_history: <<4.0 * curvature * power>>",
)
def test_the_scale_of_the_short_node(kernels):
    """The density of the proposal, times the chance that it passes, must be that of the factor."""
    graph = graph_with(1, 2, 4)
    old, logs = start(graph), []

    def run(normal, exponential):
        omega = old.copy()
        rng = Script(
            {
                "redraw_scale.standard_normal": [normal, 0.0],
                "redraw_scale.standard_exponential": [exponential, np.inf],
            }
        )
        kernels["gwishart.short_history"].redraw_scale(rng, omega, 3, J, B + N, SEEN_RATE)
        return omega, len(rng.drawn["redraw_scale.standard_normal"]) == 1

    for normal in (-0.9, 0.4, 1.5):
        new, _ = run(normal, np.inf)
        factor = new[J, 1] / old[J, 1]
        refused = switch_point(lambda e, normal=normal: run(normal, e)[1], 0.0, 20.0)
        # The diagonal takes the factor twice, and the measure that scaling keeps is dx / x.
        target = observed(graph)(new) + (2 + 3 - 1) * np.log(factor)
        logs.append(stats.norm.logpdf(normal) - refused - target)
    assert_close(np.diff(logs), 0.0)


def regressors(kernels):
    parts = X.T @ X, ROWS.T @ X, np.array(VALUES), np.array(PRIORS)
    return kernels["gwishart.short_history"].Regressors(*parts)


def with_shift(omega):
    """Return the log density of the rows and of the coefficients, as a function of their shift."""

    def logp(shift):
        rows = ROWS - np.outer(X @ shift, np.arange(P) == J)
        prior = stats.norm.logpdf(VALUES + shift, scale=np.power(PRIORS, -0.5))
        return stats.multivariate_normal.logpdf(rows, cov=np.linalg.inv(omega)).sum() + prior.sum()

    return logp


@catches(
    "gwishart.short_history: <<priors[a] * values[a] / w>>",
    "gwishart.short_history: += <<priors[a] / w>>",
    "gwishart.short_history: <<shift[a] * dot(regressors.gram[a], shift, k)>>",
)
def test_the_coefficients_of_the_short_node(kernels):
    module, omega = kernels["gwishart.short_history"], start(graph_with(1, 2, 4))

    def draw(normals):
        rng = Script({"draw_shift.standard_normal": normals})
        return module.draw_shift(rng, regressors(kernels), J, omega[J])

    assert_normal(draw, integrate(with_shift(omega), 2))
    rows = ROWS - np.outer(X @ [0.2, 0.7], np.arange(P) == J)
    moved = module.shifted_rate(SEEN_RATE, regressors(kernels), J, np.array([0.2, 0.7]))
    assert_close(moved, D + rows.T @ rows)


@catches("gwishart.short_history: <<dot(whitened[a], whitened[b], whitened.shape[1])>>")
def test_the_rate_with_the_coefficients_integrated_out(kernels):
    """It serves the regression of J. The other nodes' marginal precision keeps all the rows."""
    first, scatter, gaps = start(graph_with(1, 2, 4)), ROWS.T @ ROWS, []
    w = first[J, J]
    reduced = kernels["gwishart.short_history"].integrated_rate(scatter, regressors(kernels), J, w)
    for a, value in itertools.product((1, 2), (-0.3, 0.5)):
        omega = with_column(first, a, [J], value)
        marginal = omega - np.outer(omega[J], omega[J]) / w
        claimed = N * np.linalg.slogdet(omega)[1] - np.vdot(scatter, marginal)
        claimed -= omega[J] @ reduced @ omega[J] / w
        gaps.append(integrate(with_shift(omega), 2).log_integral - 0.5 * claimed)
    assert_close(np.diff(gaps), 0.0)
