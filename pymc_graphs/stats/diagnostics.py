"""Convergence statistics for arrays of shape (chain, draw, quantity), all quantities at once."""

import numpy as np

from pymc_graphs.kernels.arrays import Array

# With fewer draws in a chain, both statistics are NaN.
FEWEST_DRAWS = 4
_BLOCK = 2**20


def split_r_hat(draws: Array) -> Array:
    """Return the plain split R-hat, without ranks. A quantity that never varies gets 1."""
    if draws.shape[1] < FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    # All quantities lie in [-1, 1], so differences below this floor are of no interest.
    return np.sqrt(((half - 1) / half * within + between + 1e-6) / (within + 1e-6))


def unitless_r_hat(draws: Array) -> Array:
    """Return `split_r_hat` of quantities in any units."""
    spreads = draws.std(axis=(0, 1))
    return split_r_hat(draws / np.where(spreads > 0, spreads, 1.0))


def in_blocks(draws: np.ndarray) -> list[np.ndarray]:
    """Split the quantities into views, so that a summary of them needs little memory."""
    return np.array_split(draws, max(1, min(1 + draws.size // _BLOCK, draws.shape[-1])), axis=-1)


def monte_carlo_error(draws: Array) -> Array:
    """Return the standard error of the mean, from batch means and from the chains' own means."""
    chains, length, count = draws.shape
    if length < FEWEST_DRAWS:
        return np.full(count, np.nan)
    size = max(1, length // 20)
    batches = draws[:, length % size :].reshape(chains, -1, size, count).mean(axis=2)
    error = batches.std(axis=(0, 1), ddof=1) / np.sqrt(batches[..., 0].size)
    enlarged = error * np.sqrt(_batch_inflation(batches)) if size > 1 else error
    if chains > 1:
        # Batches understate the error of chains that are stuck apart.
        apart = batches.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(chains)
        return np.where(apart > 3.0 * error, np.maximum(apart, enlarged), enlarged)
    return enlarged


def _batch_inflation(batches: Array) -> Array:
    """Return how many batches count as one, by the initial positive sequence of Geyer (1992).

    They are centred on the mean of all chains, so chains that lie apart count as correlated.
    """
    centred = batches - batches.mean(axis=(0, 1))
    length = batches.shape[1]
    lagged = np.array(
        [np.sum(centred[:, t:] * centred[:, : length - t], (0, 1)) for t in range(length)]
    )
    lagged /= lagged[0] + 1e-300
    pairs = lagged[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    factor = np.maximum(2.0 * np.minimum.accumulate(pairs.clip(0.0)).sum(axis=0) - 1.0, 1.0)
    # Centring hides the share of the variance that the mean itself has.
    return factor / np.maximum(1.0 - (factor - 1.0) / centred[..., 0].size, 0.5)


def mean_and_interval(draws: Array, interval: float) -> tuple[Array, Array, Array]:
    """Return the mean and the equal-tailed interval over all but the last axis."""
    draws = draws.reshape(-1, draws.shape[-1])
    lower, upper = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    return draws.mean(axis=0), lower, upper


def share_within(draws: Array, size: float) -> Array:
    """Return how often each quantity, along the last axis, is nearer to 0 than ``size``."""
    return np.mean(np.abs(draws.reshape(-1, draws.shape[-1])) < size, axis=0)
