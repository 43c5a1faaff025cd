"""Answers that no sampler of ours produced, and comparisons within Monte Carlo error."""

import itertools

import numpy as np
from scipy import stats

# A correct sampler exceeds this on one of 30 features about once in 1,000 seeds.
LIMIT = 4.5


def chain_mean(draws):
    """Return the mean of (chain, draw, feature) and its standard error by batch means."""
    batches = np.concatenate([np.array_split(c[: len(c) // 25 * 25], 25) for c in draws]).mean(1)
    return batches.mean(0), batches.std(0, ddof=1) / np.sqrt(len(batches))


def weighted_mean(features, log_weights=0.0):
    """Return an importance sampling estimate and its standard error."""
    weights = np.exp(log_weights - np.max(log_weights)) * np.ones(len(features))
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 2000, "the reference itself is too noisy"
    mean = weights @ features
    return mean, np.sqrt(weights**2 @ (features - mean) ** 2)


def z_scores(draws, reference):
    mean, error = chain_mean(draws)
    return np.abs(mean - reference[0]) / (np.hypot(error, reference[1]) + 1e-10)


def assert_matches(draws, reference):
    z = z_scores(draws, reference)
    assert z.max() < LIMIT, f"z = {z.round(1)}, mean {chain_mean(draws)[0]}, not {reference[0]}"


def matrix_features(matrices):
    """Return the entries, the size of the off-diagonal ones, and the log determinant."""
    p = matrices.shape[-1]
    entries, off = matrices[..., *np.triu_indices(p)], matrices[..., *np.triu_indices(p, 1)]
    return np.concatenate([entries, np.abs(off), np.linalg.slogdet(matrices)[1][..., None]], -1)


def restrict(rng, entries, lam):
    """Add exponential diagonals to (draw, pair) entries; return the definite ones and which."""
    count, pairs = entries.shape
    p = int(np.sqrt(2 * pairs)) + 1
    matrices = np.zeros((count, p, p))
    matrices[:, *np.triu_indices(p, 1)] = entries
    matrices += matrices.swapaxes(1, 2)
    matrices[:, *np.diag_indices(p)] = rng.exponential(2, (count, p)) / np.reshape(lam, (-1, 1))
    kept = np.linalg.eigvalsh(matrices)[:, 0] > 1e-12
    return matrices[kept], kept


def spike_slab_prior(count, p, v0, v1, pi, lam=1.0, seed=0):
    """Return matrices, their indicators, and which trials they were. pi runs over pairs."""
    rng = np.random.default_rng(seed)
    z = rng.random((count, p * (p - 1) // 2)) < pi
    matrices, kept = restrict(rng, np.where(z, v1, v0) * rng.normal(size=z.shape), lam)
    return matrices, z[kept], kept


def normal_loglik(precisions, rows):
    scatter = rows.T @ rows
    return len(rows) / 2 * np.linalg.slogdet(precisions)[1] - (precisions * scatter).sum((1, 2)) / 2


def geweke_chain(update, start, rows, steps, seed=0, covariance=False):
    """Alternate fresh data and ``update(rng, matrix, scatter)``. The result follows the prior."""
    rng, matrix, draws = np.random.default_rng(seed), start, []
    for _ in range(steps):
        root = np.linalg.cholesky(matrix if covariance else np.linalg.inv(matrix))
        data = rng.normal(size=(rows, len(matrix))) @ root.T
        matrix = update(rng, matrix.copy(), data.T @ data)
        draws.append(matrix)
    return np.array(draws)[None, steps // 20 :]


def assert_same_law(draws, cdf):
    assert stats.kstest(draws, cdf).pvalue > 1e-4


def three_node_gwishart(count, seed=0):
    """Return W_G(3, I) draws, ``count`` from each graph on three nodes, by Bartlett's rows."""
    rng, draws = np.random.default_rng(seed), []
    for edges in itertools.product((0, 1), repeat=3):
        graph = np.zeros((3, 3))
        graph[np.triu_indices(3, 1)] = edges
        order = np.argsort((graph + graph.T).sum(0))  # leaves first makes no fill-in
        later = np.triu((graph + graph.T)[np.ix_(order, order)], 1)
        root = later * rng.normal(size=(count, 3, 3))
        root[:, *np.diag_indices(3)] = np.sqrt(rng.chisquare(3 + later.sum(1), (count, 3)))
        back = np.argsort(order)
        draws.append((root.swapaxes(1, 2) @ root)[:, back][:, :, back])
    return np.concatenate(draws)
