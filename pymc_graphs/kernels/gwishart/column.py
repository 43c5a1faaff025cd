"""One column of a G-Wishart matrix given the others.

For column ``j``, with ``A`` the inverse of the other rows and columns and ``c = rate[j, j]``, the
entries ``u`` at the neighbours ``N`` are normal with precision ``c A[N, N]`` and linear term
``-rate[j, N]``, and ``omega[j, j] - u'A u ~ Gamma(df/2, c/2)``. This is a regression of ``j`` on
``N`` with Gram matrix ``A``, so a partial Cholesky factor of ``A`` gives each edge's Bayes factor.

With ``A[N, N] = L L'``, an open column holds ``inv(L) @ A[N]`` as the rows of ``whitened``, and in
``vectors`` the rows named below.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, covariance
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.panels import add_term, combine, covariance_row

# Row j of the covariance; residual variances and cross terms given N; inv(L) @ rate[N, j].
PIVOT, VARIANCE, CROSS, PROJECTED, _SOLVED, _RESPONSE = range(6)


@inner
def open_column(state: Matrices, m: int, j: int, predictors: Indices, size: int) -> None:
    """Factor column ``j`` over ``predictors[:size]``."""
    vectors, variance, rate = state.vectors, state.variance, state.rate
    covariance_row(covariance(state, m), j, vectors[m, PIVOT])
    inverse = 1.0 / vectors[m, PIVOT, j]
    for k in range(vectors.shape[2]):
        vectors[m, VARIANCE, k] = variance[m, k] - inverse * vectors[m, PIVOT, k] ** 2
    for k in range(vectors.shape[2]):
        vectors[m, CROSS, k] = rate[m, j, k]
    for position in range(size):
        append(state, m, j, predictors[position], position)


@inner
def append(state: Matrices, m: int, j: int, k: int, size: int) -> None:
    """Extend the factor of ``size`` predictors by node ``k``."""
    row, pivot = state.whitened[m, size], state.vectors[m, PIVOT]
    covariance_row(covariance(state, m), k, row)
    weight = pivot[k] / pivot[j]
    for i in range(len(row)):
        row[i] -= weight * pivot[i]
    _whiten(state, m, k, size)


@inner
def open_regression(state: Matrices, m: int, j: int) -> None:
    """Start a regression of ``j``, on no predictors yet, with the rate as its Gram matrix."""
    rate, vectors = state.rate[m], state.vectors[m]
    for k in range(len(rate)):
        vectors[VARIANCE, k], vectors[CROSS, k] = rate[k, k], rate[j, k]


@inner
def append_regressor(state: Matrices, m: int, k: int, size: int) -> None:
    """Extend the regression on ``size`` predictors by node ``k``."""
    row, gram = state.whitened[m, size], state.rate[m, k]
    for i in range(len(row)):
        row[i] = gram[i]
    _whiten(state, m, k, size)


@inner
def _whiten(state: Matrices, m: int, k: int, size: int) -> None:
    """Take one Cholesky step, given the Gram matrix's row ``k`` in ``whitened[size]``."""
    rows, vectors = state.whitened[m], state.vectors[m]
    row = rows[size]
    combine(rows, rows[:size, k], -1.0, row, row)
    inverse = 1.0 / np.sqrt(row[k])
    projected = vectors[PROJECTED, size] = vectors[CROSS, k] * inverse
    for i in range(len(row)):
        row[i] *= inverse
    for i in range(len(row)):
        vectors[VARIANCE, i] -= row[i] * row[i]
    for i in range(len(row)):
        vectors[CROSS, i] -= row[i] * projected


@inner
def remove(state: Matrices, m: int, predictors: Indices, size: int, position: int) -> None:
    """Drop a predictor from the factor by rotating its row to the end, but not from the list."""
    rows, vectors = state.whitened[m], state.vectors[m]
    projected = vectors[PROJECTED]
    for a in range(position, size - 1):
        k = predictors[a + 1]
        length = np.hypot(rows[a, k], rows[a + 1, k])
        cos, sin = rows[a, k] / length, rows[a + 1, k] / length
        for i in range(rows.shape[1]):
            x, y = rows[a, i], rows[a + 1, i]
            rows[a, i], rows[a + 1, i] = cos * x + sin * y, cos * y - sin * x
        x, y = projected[a], projected[a + 1]
        projected[a], projected[a + 1] = cos * x + sin * y, cos * y - sin * x
    for i in range(rows.shape[1]):
        vectors[VARIANCE, i] += rows[size - 1, i] ** 2
        vectors[CROSS, i] += rows[size - 1, i] * projected[size - 1]


@inner
def predictor_residuals(
    state: Matrices, m: int, predictors: Indices, size: int, position: int
) -> tuple[float, float]:
    """Return a predictor's residual variance and cross term given the other predictors."""
    rows, vectors = state.whitened[m], state.vectors[m]
    solved, projected = vectors[_SOLVED], vectors[PROJECTED]
    norm = product = 0.0
    for a in range(position, size):
        total = 1.0 if a == position else 0.0
        for b in range(position, a):
            total -= rows[b, predictors[a]] * solved[b]
        solved[a] = total / rows[a, predictors[a]]
        norm += solved[a] ** 2
        product += solved[a] * projected[a]
    return 1.0 / norm, product / norm


@inner
def last_row(
    state: Matrices, m: int, predictors: Indices, size: int, position: int, out: Array
) -> float:
    """Write the row of ``whitened`` that a predictor would have if it came last.

    Return its entry of ``PROJECTED``. These give the residuals without it, as in `remove`.
    """
    variance, cross = predictor_residuals(state, m, predictors, size, position)
    rows, root = state.whitened[m], np.sqrt(variance)
    for i in range(len(out)):
        out[i] = 0.0
    combine(rows[position:], state.vectors[m, _SOLVED, position:size], root, out, out)
    return cross / root


@inner
def close_column(
    rng: np.random.Generator, state: Matrices, m: int, j: int, predictors: Indices, size: int
) -> None:
    """Draw the open column."""
    rows, omega, vectors = state.whitened[m], state.omega[m], state.vectors[m]
    u, w, pivot = vectors[_SOLVED], vectors[_RESPONSE], vectors[PIVOT]
    c, p = state.rate[m, j, j], len(omega)
    for i in range(p):
        w[i] = 0.0
        if omega[j, i] != 0.0:
            omega[j, i] = omega[i, j] = 0.0
    omega[j, j] = gamma = rng.gamma(0.5 * state.df[m], 2.0 / c)
    for a in range(size - 1, -1, -1):
        white = rng.standard_normal() / np.sqrt(c) - vectors[PROJECTED, a] / c  # (L'u)[a]
        omega[j, j] += white * white
        for i in range(p):
            w[i] += white * rows[a, i]
        for b in range(a + 1, size):
            white -= rows[a, predictors[b]] * u[b]
        u[a] = omega[j, predictors[a]] = omega[predictors[a], j] = white / rows[a, predictors[a]]
    w[j] = -1.0
    add_term(covariance(state, m), pivot, -1.0 / pivot[j], pivot)
    add_term(covariance(state, m), w, 1.0 / gamma, w)


@inner
def update_column(rng: np.random.Generator, state: Matrices, m: int, graph: Graph, j: int) -> None:
    """Draw column ``j``. Whatever zeros it had, it then has those of the graph."""
    open_column(state, m, j, graph.neighbours[j], graph.degree[j])
    close_column(rng, state, m, j, graph.neighbours[j], graph.degree[j])


@kernel
def column_sweep(rng: np.random.Generator, state: Matrices, m: int, graph: Graph) -> None:
    """Draw each column in turn."""
    for j in range(len(graph.degree)):
        update_column(rng, state, m, graph, j)
