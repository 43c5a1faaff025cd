"""Moves for a node that is mostly missing, such as a young fund, with its gaps integrated out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.ratio import (
    Exchange,
    Priors,
    count_common,
    flip,
    flip_survives,
    prior_log_odds,
)
from pymc_graphs.kernels.gwishart.state import (
    Graph,
    Matrices,
    covariance,
    shuffle_neighbours,
    toggle,
)
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel, pasted
from pymc_graphs.kernels.numerics.linalg import (
    dot,
    factor_block,
    factor_in_place,
    list_true,
    small_inverse,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.panels import covariance_row, flush

# The coefficients of a short node's own mean, such as a young fund's alpha and beta.
#
# Over a few rows its neighbours are correlated with the regressors ``X``, so a change of its slopes
# calls for a change of these too. Let ``E`` be the residuals of the rows that hold ``j``, let ``u``
# be its column and ``w`` its diagonal entry. A shift ``d`` of the coefficients has the log
# likelihood ``-w |E u / w - X d|**2 / 2``. Given ``w``, a normal prior counts as further rows.


class Regressors(NamedTuple):
    """``X'X`` and ``E'X``, and the present values and the prior precisions of the coefficients."""

    gram: Array
    cross: Array
    values: Array
    priors: Array


@allocating
def _whiten(regressors: Regressors, j: int, w: float) -> tuple[Array, Array]:
    """Return the factor ``L`` of ``X'X``, and ``E'X inv(L')``, both with the prior's rows."""
    gram, cross, values, priors = regressors
    factor, whitened, k = gram.copy(), cross.copy(), len(values)
    for a in range(k):
        factor[a, a] += priors[a] / w
        whitened[j, a] -= priors[a] * values[a] / w
    factor_in_place(factor, k)
    for node in range(len(whitened)):
        solve_lower(factor, k, whitened[node])
    return factor, whitened


@kernel
def draw_shift(rng: np.random.Generator, regressors: Regressors, j: int, column: Array) -> Array:
    """Draw the shift of the coefficients, given column ``j`` of the precision."""
    factor, whitened = _whiten(regressors, j, column[j])
    shift = np.empty(len(factor))
    for a in range(len(shift)):
        shift[a] = rng.standard_normal() / np.sqrt(column[j])
        for node in range(len(column)):
            shift[a] += whitened[node, a] * column[node] / column[j]
    solve_upper(factor, len(shift), shift)
    return shift


@allocating
def shifted_rate(rate: Array, regressors: Regressors, j: int, shift: Array) -> Array:
    """Return the rate of the rows that hold ``j``, once the coefficients have shifted."""
    moved, k = rate.copy(), len(shift)
    for node in range(len(rate)):
        change = dot(regressors.cross[node], shift, k)
        moved[j, node] -= change
        moved[node, j] -= change
    for a in range(k):
        moved[j, j] += shift[a] * dot(regressors.gram[a], shift, k)
    return moved


@allocating
def integrated_rate(rate: Array, regressors: Regressors, j: int, w: float) -> Array:
    """Return that rate with the coefficients integrated out, for moves that hold ``w``."""
    _, whitened = _whiten(regressors, j, w)
    reduced = rate.copy()
    for a in range(len(rate)):
        for b in range(len(rate)):
            reduced[a, b] -= dot(whitened[a], whitened[b], whitened.shape[1])
    return reduced


# Changing several edges of one node at once, with its column integrated out.
#
# Single flips cannot cross between two sets of neighbours that each fit, if the sets between them
# do not. So this move scores every subset of a few candidates. As in `search`, a first stage uses
# the closed form of the prior's constant, and the exchange step corrects each flip that survives
# it.


MOST_CANDIDATES = 7
_LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Subsets(NamedTuple):
    """Working memory. Bit ``t`` of a subset's number says whether it holds ``candidates[t]``."""

    candidates: Indices
    # By subset: its size, its log prior in the first stage, and its log weight.
    sizes: Indices
    prior: Array
    score: Array
    # The candidates' precision and linear term, given the first so many nodes of a subset.
    gram: Array
    cross: Array
    # By candidate: the subset of its neighbours, and its count among the predictors that stay.
    adjacent: Indices
    common: Indices
    # The predictors of the open column, and the candidates whose edges are to flip.
    predictors: Indices
    flips: Indices


@allocating
def make_subsets(p: int) -> Subsets:
    m = MOST_CANDIDATES
    sizes, real = np.zeros(1 << m, np.int64), np.empty((2, 1 << m))
    whole = np.empty((4, m), np.int64)
    for s in range(1, 1 << m):
        sizes[s] = sizes[s & (s - 1)] + 1
    gram, cross, predictors = np.empty((m + 1, m, m)), np.empty((m + 1, m)), np.empty(p, np.int64)
    return Subsets(
        whole[0], sizes, real[0], real[1], gram, cross, whole[1], whole[2], predictors, whole[3]
    )


@pasted
def redraw_column(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    subsets: Subsets,
    count: int,
) -> None:
    """Draw the edges from ``j`` to ``count`` candidates, and its column of the only matrix.

    The choice of the candidates must not look at that column.
    """
    candidates, predictors = subsets.candidates[:count], subsets.predictors
    size = _open_without(state, graph, j, subsets, count)
    if count > 0:
        old = _score_subsets(state, graph, exchange.priors, log_odds, j, subsets, count, size)
        new = _choose_subset(rng, subsets.score[: 1 << count], old)
        if new != old:
            _change_subset(rng, graph, log_odds, exchange, j, subsets, old, new)
    for k in candidates:
        if graph.adjacent[j, k]:
            predictors[size] = k
            column.append(state, 0, j, k, size)
            size += 1
    column.close_column(rng, state, 0, j, predictors, size)


@inner
def _open_without(state: Matrices, graph: Graph, j: int, subsets: Subsets, count: int) -> int:
    """Open the column over the neighbours that are no candidates, and return their number."""
    size = 0
    for k in graph.neighbours[j, : graph.degree[j]]:
        stays = True
        for t in range(count):
            stays = stays and subsets.candidates[t] != k
        if stays:
            subsets.predictors[size] = k
            size += 1
    column.open_column(state, 0, j, subsets.predictors, size)
    return size


@inner
def _score_subsets(
    state: Matrices,
    graph: Graph,
    priors: Priors,
    log_odds: Array,
    j: int,
    subsets: Subsets,
    count: int,
    size: int,
) -> int:
    """Fill in ``prior`` and ``score``, and return the present subset.

    Each subset adds its lowest candidate to one that came before, by a step of Cholesky's method.
    """
    candidates, sizes, prior, score, gram, cross, adjacent, common, predictors, _ = subsets
    rows, vectors, c, present = state.whitened[0], state.vectors[0], state.rate[0, j, j], 0
    pivot, row = vectors[column.PIVOT], rows[size]
    for t in range(count):
        k = candidates[t]
        present += graph.adjacent[j, k] << t
        covariance_row(covariance(state, 0), k, row)
        cross[0, t], adjacent[t], common[t] = vectors[column.CROSS, k], 0, 0
        for a in range(size):
            common[t] += graph.adjacent[k, predictors[a]]
        for u in range(count):
            other = candidates[u]
            adjacent[t] += graph.adjacent[k, other] << u
            residual = row[other] - pivot[k] * pivot[other] / pivot[j]
            for a in range(size):
                residual -= rows[a, k] * rows[a, other]
            gram[0, t, u] = c * residual
    prior[0] = score[0] = 0.0
    for s in range(1, 1 << count):
        before = s & (s - 1)
        t, depth = sizes[s - before - 1], sizes[before]
        k, precision, pull = candidates[t], gram[depth, t, t], cross[depth, t]
        odds = log_odds[j, k] + priors.by_pair[0, j, k]
        odds += priors.by_count[0, common[t] + sizes[before & adjacent[t]]]
        fit = 0.5 * (pull * pull / precision - np.log(precision)) + _LOG_ROOT_TAU
        prior[s], score[s] = prior[before] + odds, score[before] + odds + fit
        for u in range(t):
            slope = gram[depth, t, u] / precision
            cross[depth + 1, u] = cross[depth, u] - slope * pull
            for v in range(u + 1):
                gram[depth + 1, u, v] = gram[depth, u, v] - slope * gram[depth, t, v]
    return present


@inner
def _choose_subset(rng: np.random.Generator, score: Array, old: int) -> int:
    """Draw a subset by its log weight, which is destroyed. If rounding forbids, keep ``old``."""
    best, total = 0.0, 0.0
    for s in range(len(score)):
        best = max(best, score[s])
    for s in range(len(score)):
        score[s] = np.exp(score[s] - best)
        total += score[s]
    left = rng.random() * total
    for new in range(len(score)):
        left -= score[new]
        if left < 0.0:
            return new
    return old


@pasted
def _change_subset(
    rng: np.random.Generator,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    subsets: Subsets,
    old: int,
    new: int,
) -> None:
    """Make all the flips, or none. Their order is random, so that the way back is as likely."""
    flips, count = subsets.flips, 0
    for t in range(MOST_CANDIDATES):
        if (old ^ new) >> t & 1:
            place = int(rng.random() * (count + 1))
            flips[count] = flips[place]
            flips[place], count = subsets.candidates[t], count + 1
    # The exchange step corrects the closed form along this way, which the first stage did not know.
    log_ratio = subsets.prior[old] - subsets.prior[new]
    for k in flips[:count]:
        odds = prior_log_odds(graph, exchange.priors, log_odds, j, k, count_common(graph, j, k))
        log_ratio += -odds if graph.adjacent[j, k] else odds
        toggle(graph, j, k)
    for k in flips[:count]:
        toggle(graph, j, k)
    if not log_ratio > -rng.standard_exponential():
        return
    for done in range(count):
        if not flip_survives(rng, graph, exchange, j, flips[done]):
            for k in flips[:done]:
                flip(graph, exchange, j, k)
            return


# Moves on the edges of a node that is mostly missing, with its missing cells integrated out.
#
# Imputed cells agree with the current edges, so moves that condition on them hardly ever change
# one. Write the matrix through the others' marginal precision ``K`` and the regression of node
# ``j`` on its neighbours ``N``, with slopes ``beta`` and precision ``w``. The posterior is a
# G-Wishart kernel in ``K`` on all rows, times a conjugate regression on the rows where ``j`` is
# seen.
#
# The regression is proposed from that second factor, and ``K`` is kept wherever the graph lets it
# be. Between neighbours that have no edge it must be ``-w beta beta'``, and the Metropolis ratio
# pays for that change. Where the neighbours form a clique the move is a Gibbs step.


@allocating
def _regress(
    rng: np.random.Generator, df: float, rate: Array, j: int, predictors: Mask, column: Array
) -> float:
    """Draw column ``j`` of the precision from the regression, and return its log integral."""
    p = len(rate)
    nodes, factor, slopes = np.empty(p, np.int64), np.empty((p, p)), np.empty(p)
    for k in range(p):
        column[k] = 0.0
    size = list_true(predictors, nodes)
    nodes[size] = j
    factor_block(rate, nodes, size + 1, factor)
    shape, half_squares = 0.5 * (df + size), 0.5 * factor[size, size] ** 2
    column[j] = rng.gamma(shape, 1.0 / half_squares)
    total = math.lgamma(shape) - shape * np.log(half_squares) + 0.5 * size * np.log(2.0 * np.pi)
    for a in range(size):
        slopes[a] = factor[size, a] + rng.standard_normal() / np.sqrt(column[j])
        total -= np.log(factor[a, a])
    solve_upper(factor, size, slopes)
    for a in range(size):
        column[nodes[a]] = -column[j] * slopes[a]
    return total


@allocating
def _log_marginal_kernel(omega: Array, df: float, rate: Array, j: int, work: Array) -> float:
    """Return the log G-Wishart kernel of ``K``; NaN unless it is positive definite."""
    p, total = len(omega), 0.0
    for a in range(p):
        for b in range(a + 1):
            work[a, b] = omega[a, b] - omega[a, j] * omega[b, j] / omega[j, j]
            total -= (0.5 if a == b else 1.0) * work[a, b] * rate[a, b]
    work[j, j] = 1.0
    factor_in_place(work, p)
    for a in range(p):
        total += (df - 2.0) * np.log(work[a, a])
    return total


@allocating
def redraw_regression(
    rng: np.random.Generator,
    omega: Array,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    df: float,
    rate: Array,
    seen_df: float,
    seen_rate: Array,
    proposals: int,
) -> None:
    """Propose new regressions for node ``j``, each with one random edge flipped or with none."""
    p = len(omega)
    proposed, work, column = np.empty((p, p)), np.empty((p, p)), np.empty(p)
    predictors = graph.adjacent[j].copy()
    current = _regress(rng, seen_df, seen_rate, j, predictors, column)
    current += _log_marginal_kernel(omega, df, rate, j, work)
    for _ in range(proposals):
        k, log_prior = int(rng.random() * p), 0.0
        for a in range(p):
            predictors[a] = graph.adjacent[j, a]
        if k != j:
            predictors[k] = not predictors[k]
            common = count_common(graph, j, k)
            log_prior = prior_log_odds(graph, exchange.priors, log_odds, j, k, common)
            log_prior *= 1.0 if predictors[k] else -1.0
        value = _regress(rng, seen_df, seen_rate, j, predictors, column)
        for a in range(p):
            for b in range(a + 1):
                entry = 0.0
                if a == j or b == j:
                    entry = column[b] if a == j else column[a]
                elif a == b or graph.adjacent[a, b]:
                    entry = omega[a, b] - omega[a, j] * omega[b, j] / omega[j, j]
                    entry += column[a] * column[b] / column[j]
                proposed[a, b] = proposed[b, a] = entry
        value += _log_marginal_kernel(proposed, df, rate, j, work)
        if value - current + log_prior > -rng.standard_exponential() and (
            k == j or flip_survives(rng, graph, exchange, j, k)
        ):
            current = value
            for a in range(p):
                for b in range(p):
                    omega[a, b] = proposed[a, b]


@inner
def redraw_scale(
    rng: np.random.Generator, omega: Array, degree: int, j: int, seen_df: float, seen_rate: Array
) -> None:
    """Multiply row and column ``j`` by a factor, which changes ``w`` and leaves ``K`` as it is.

    No other move can do that once ``K`` pins the products ``w beta beta'``. The factor has the
    density ``x**power exp(pull x - curvature x**2 / 2)``, which a normal at its mode bounds.
    """
    power, curvature = seen_df + degree - 1.0, omega[j, j] * seen_rate[j, j]
    pull = curvature - dot(omega[j], seen_rate[j], len(omega))
    mode = (pull + np.sqrt(pull * pull + 4.0 * curvature * power)) / (2.0 * curvature)
    while 0.0 < mode < np.inf:
        ratio = 1.0 + rng.standard_normal() / (mode * np.sqrt(curvature))
        if ratio > 0.0 and power * (np.log(ratio) - ratio + 1.0) > -rng.standard_exponential():
            for k in range(len(omega)):
                omega[j, k] *= ratio * mode
                omega[k, j] *= ratio * mode
            return


# Sweeps of one matrix, with the missing cells of a short node ``j`` integrated out.
#
# Let ``u`` be column ``j``, ``w`` its diagonal entry, and ``U`` the scatter of the rows that lack
# ``j``. Those rows see ``K = omega - u u' / w``, and so add ``u'Uu / (2 w)`` to the log density. In
# the column of another node ``a`` that term is quadratic in the one entry ``u[a]``. So the column
# keeps its conjugate law, with another variance and another linear term for that entry.


class Unseen(NamedTuple):
    """A short node, the count and scatter of the rows that lack it, and its own regressors."""

    node: int
    n: int
    scatter: Array
    regressors: Regressors


@kernel
def sweep(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    unseen: Unseen,
    count: int,
) -> None:
    """Make ``count`` sweeps. The coefficients are drawn for the moves that change ``w``."""
    p, omega, rate, df = len(log_odds), state.omega[0], state.rate[0], state.df[0]
    subsets, order, j = make_subsets(p), np.empty(p, np.int64), unseen.node
    # The law from the prior and from the rows that hold the node.
    seen_df, seen_rate = df - unseen.n, rate.copy()
    for a in range(p):
        for b in range(p):
            seen_rate[a, b] -= unseen.scatter[a, b]
    # A new regression costs a factorisation, and is seldom accepted in a large graph.
    proposals = max(2, min(p, 20_000 // (p * p)))
    for _ in range(count):
        shift = draw_shift(rng, unseen.regressors, j, omega[j])
        given = shifted_rate(seen_rate, unseen.regressors, j, shift)
        laws = df, rate, seen_df, given
        redraw_regression(rng, omega, graph, log_odds, exchange, j, *laws, proposals)
        redraw_scale(rng, omega, graph.degree[j], j, seen_df, given)
        _invert(state)
        reduced = integrated_rate(seen_rate, unseen.regressors, j, omega[j, j])
        for a in range(p):
            if a != j:
                size = _list_candidates(rng, graph, log_odds, j, a, order, subsets.candidates)
                _redraw_column(rng, state, graph, log_odds, exchange, j, reduced, a, subsets, size)
    flush(covariance(state, 0))


@allocating
def _invert(state: Matrices) -> None:
    sigma = small_inverse(state.omega[0].copy())
    for a in range(len(sigma)):
        state.variance[0, a] = sigma[a, a]
        for b in range(len(sigma)):
            state.sigma[0, a, b] = sigma[a, b]
    state.waiting[0] = 0


@inner
def _list_candidates(
    rng: np.random.Generator,
    graph: Graph,
    log_odds: Array,
    j: int,
    a: int,
    order: Indices,
    out: Indices,
) -> int:
    """List nodes whose edges to ``a`` may change together, and return their number.

    An edge to ``j`` alters ``K`` between ``a`` and the other neighbours of ``j``, which come next.
    Other edges have no part in the modes, and are left to the ordinary sweep.
    """
    size = 0
    shuffle_neighbours(rng, graph, j, order)
    for turn in range(-1, graph.degree[j]):
        k = j if turn < 0 else order[turn]
        if k != a and size < MOST_CANDIDATES and abs(log_odds[a, k]) < np.inf:
            out[size] = k
            size += 1
    return size


@pasted
def _redraw_column(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    seen_rate: Array,
    a: int,
    subsets: Subsets,
    size: int,
) -> None:
    """Draw column ``a`` with the gaps of the short node ``j`` integrated out.

    Its law differs from the ordinary one only at the entry ``(a, j)``, which has another linear
    term and a smaller precision. So write those two numbers into the state, make the ordinary
    draw, and take them out again.
    """
    rate, omega, sigma = state.rate[0], state.omega[0], state.sigma[0]
    # The linear term comes from the rows that hold j, and from the others through row j of omega.
    imputed, rate[a, j] = rate[a, j], seen_rate[a, j]
    for b in range(len(rate)):
        if b != a and b != j:
            rate[a, j] -= (rate[a, b] - seen_rate[a, b]) * omega[j, b] / omega[j, j]
    # The draw reads the precision from sigma[j, j], which loses what the imputed cells added.
    withheld = (rate[a, a] - seen_rate[a, a]) / (rate[a, a] * omega[j, j])
    sigma[j, j] -= withheld
    state.variance[0, j] -= withheld

    redraw_column(rng, state, graph, log_odds, exchange, a, subsets, size)

    # The draw made omega[a, a] and sigma agree with the lowered number. Correct both.
    rate[a, j], row, shift = imputed, state.whitened[0, 0], withheld * omega[a, j]
    omega[a, a] += shift * omega[a, j]
    covariance_row(covariance(state, 0), a, row)
    for b in range(len(rate)):
        sigma[j, b] -= shift * row[b]
        sigma[b, j] -= shift * row[b]
    sigma[j, j] += withheld + shift * shift * row[a]
    state.variance[0, j] += withheld + shift * shift * row[a] - 2.0 * shift * row[j]
