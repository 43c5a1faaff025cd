"""What a kernel's odds, draws and ratios should be, worked out from a log density alone."""

import functools
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from scripted import assert_close, require

# What numerical derivatives leave of the digits.
DIFFERENCES = 1e-7


def log_density(model, *data):
    """Return the model's logp, as a function of its free variables and then of these `pm.Data`.

    The variables are taken without their transforms, and results are remembered.
    """
    model = pm.model.transform.conditioning.remove_value_transforms(model)
    free = [rv for rv in model.free_RVs if not rv.name.endswith("__seal")]
    inputs = [model.rvs_to_values[rv] for rv in sorted(free, key=lambda rv: rv.name)]
    total = model.logp(free + model.observed_RVs)
    function, known = pytensor.function(inputs, total, on_unused_input="ignore"), {}

    def logp(*values):
        key = tuple(np.asarray(value).tobytes() for value in values)
        if key not in known:
            for name, value in zip(data, values[len(inputs) :], strict=True):
                model[name].set_value(value)
            cast = (np.asarray(x, v.dtype) for x, v in zip(values, inputs, strict=False))
            known[key] = float(function(*cast))
        return known[key]

    return logp


class Normal(NamedTuple):
    log_integral: float
    mean: np.ndarray
    covariance: np.ndarray


def integrate(logp, size, centre=0.0):
    """Integrate a density whose log is quadratic, which one further point confirms."""
    steps, peak = 0.25 * np.eye(size), logp(np.full(size, centre))

    @functools.cache
    def rise(*axes):
        return logp(centre + steps[list(axes)].sum(axis=0)) - peak

    precision = np.empty((size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        precision[a, b] = precision[b, a] = 16.0 * (rise(a) + rise(b) - rise(a, b))
    slope = np.array([4.0 * rise(a) + precision[a, a] / 8.0 for a in range(size)])
    probe = 0.3 * np.cos(2.0 + np.arange(size))
    predicted = peak + slope @ probe - 0.5 * probe @ precision @ probe
    np.testing.assert_allclose(logp(centre + probe), predicted, rtol=1e-10, atol=1e-9)
    covariance = np.linalg.inv(precision)
    spread = np.linalg.slogdet(2.0 * np.pi * covariance)[1]
    log_integral = peak + 0.5 * (slope @ covariance @ slope + spread)
    return Normal(log_integral, centre + covariance @ slope, covariance)


def residual(matrix, j):
    """Return the Schur complement at ``j``, which the kernels call gamma."""
    return 1.0 / np.linalg.inv(matrix)[j, j]


def with_column(matrix, j, cells=(), values=(), gamma=None):
    """Set some entries of column ``j``, and keep or set gamma. That map has no Jacobian."""
    gamma, others = residual(matrix, j) if gamma is None else gamma, np.arange(len(matrix)) != j
    result, cells = matrix.copy(), list(cells)
    result[j, cells] = result[cells, j] = values
    u = result[j, others]
    result[j, j] = gamma + u @ np.linalg.solve(matrix[np.ix_(others, others)], u)
    return result


def column_law(logp, matrix, j, cells, centre=0.0):
    """Integrate over some entries of column ``j``, given its others and gamma."""
    return integrate(lambda u: logp(with_column(matrix, j, cells, u)), len(cells), centre)


def with_edge(graph, j, k, present):
    result = graph.copy()
    result[j, k] = result[k, j] = present
    return result


def assert_normal(draw, law):
    """Check a draw that is linear in a list of standard normal numbers."""
    size = len(law.mean)
    mean = np.array(draw([0.0] * size))
    root = np.array([draw(list(unit)) - mean for unit in np.eye(size)])
    assert_close(mean, law.mean)
    assert_close(root.T @ root, law.covariance)


def assert_proportional(log_proposal, logp, points=(0.4, 0.9, 1.7, 3.0)):
    assert_close(np.diff([log_proposal(x) for x in points]), np.diff([logp(x) for x in points]))


def assert_diagonal(log_proposal, logp, matrix, j):
    """Check the law from which gamma is drawn."""
    assert_proportional(log_proposal, lambda gamma: logp(with_column(matrix, j, gamma=gamma)))


def derivative(function, x, step=1e-5):
    steps = step * np.eye(len(x))
    return np.array([function(x + h) - function(x - h) for h in steps]).T / (2.0 * step)


def metropolis_log_ratio(forth, back, x, numbers, guess, logp, logp_after=None):
    """Return the log Metropolis-Hastings ratio of a move, of which nothing else is known.

    ``forth`` and ``back`` map a state and random numbers to the proposed state and the numbers' log
    density. The numbers that lead back are solved for, from a ``guess``. The Jacobian is that of
    the map from a state and its numbers to the new state and those that lead back.
    """
    new, log_forth = forth(x, numbers)
    returning = np.array(guess, float)
    for _ in range(20):
        miss = back(new, returning)[0] - x
        by_numbers = derivative(lambda v: back(new, v)[0], returning).reshape(len(x), len(guess))
        step = np.linalg.lstsq(by_numbers, miss)[0]
        returning -= step
        if np.all(np.abs(step) < 1e-9):
            break
    returned, log_back = back(new, returning)
    require(np.allclose(returned, x, atol=1e-9, rtol=0), "the move cannot be undone")

    ahead = derivative(lambda v: forth(v[: len(x)], v[len(x) :])[0], np.r_[x, numbers])
    by_state = derivative(lambda v: back(v, returning)[0], new)
    # Differentiate back(new, returning) = x, to find how the returning numbers vary.
    behind = np.linalg.lstsq(by_numbers, np.eye(len(x), ahead.shape[1]) - by_state @ ahead)[0]
    log_jacobian = np.linalg.slogdet(np.vstack([ahead, behind]))[1]
    return (logp_after or logp)(new) - logp(x) + log_back - log_forth + log_jacobian


def free_entries(matrix, graph):
    return matrix[np.triu(graph | np.eye(len(graph), dtype=bool))]


def from_entries(entries, graph):
    upper = np.zeros(graph.shape)
    upper[np.triu(graph | np.eye(len(graph), dtype=bool))] = entries
    return upper + np.triu(upper, 1).T


def log_normal(numbers):
    return -0.5 * np.sum(np.square(numbers) + np.log(2.0 * np.pi))


def symmetric(rng, p, low, high):
    upper = np.triu(rng.uniform(low, high, (p, p)))
    return upper + np.triu(upper, 1).T
