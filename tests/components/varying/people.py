"""Simulated people whose networks, scales and lags vary about a known population's."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from support import chain_precision


class Truth(NamedTuple):
    omega: np.ndarray
    lagged: np.ndarray
    own_omega: np.ndarray
    own_lagged: np.ndarray


def diary(people=30, rows=40, p=4, nu=30, scales=0.3, lags=0.08, gaps=0.0, shift=0.0, seed=0):
    """Return a table and its truth. In the odd people's group, ``shift`` is added to one lag."""
    rng, omega, lagged = np.random.default_rng(seed), chain_precision(p), 0.3 * np.eye(p)
    lagged[0, -1] = 0.2
    own_omega = stats.wishart.rvs(nu, omega / nu, people, random_state=rng)
    own_lagged = lagged + lags * rng.normal(size=(people, p, p))
    own_lagged[1::2, 1, 0] += shift
    roots = np.linalg.cholesky(np.linalg.inv(own_omega))
    values = np.einsum("sij,tsj->tsi", roots, rng.normal(size=(rows + 20, people, p)))
    values *= np.exp(scales * rng.normal(size=(people, p)))
    for t in range(1, len(values)):
        values[t] += np.einsum("si,sij->sj", values[t - 1], own_lagged)
    values = (values[20:] + rng.normal(size=(people, p))).swapaxes(0, 1).reshape(-1, p)
    # The first column is complete, so that no row is empty.
    values[:, 1:][rng.random((len(values), p - 1)) < gaps] = np.nan
    person, time = np.divmod(np.arange(len(values)), rows)
    table = pd.DataFrame(values, columns=list("abcdefgh"[:p])).assign(id=person, t=time)
    return table, Truth(omega, lagged, own_omega, own_lagged)


def partial(omega):
    """Return the partial correlations above the diagonal."""
    root = np.sqrt(omega.diagonal(0, -2, -1))
    return -(omega / root[..., None] / root[..., None, :])[..., *np.triu_indices(len(root.T), 1)]
