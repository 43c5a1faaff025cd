"""Conjugate updates of ``pi``, ``lam`` and ``v1**2``, which `pymc_graphs.sample` uses."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from scipy.special import expit

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.kernels.numerics.variates import gamma_below
from pymc_graphs.steps.base import GraphStep, Stats, Updater
from pymc_graphs.terms.hyperparameters import Hyperparameter
from pymc_graphs.terms.reading import read_plan

# Beyond these log odds a probability would round to 0 or 1, where PyMC's logp can be infinite.
_MOST_LOG_ODDS = 30.0


class _HyperUpdater(Updater):
    def __init__(self, hyper: Hyperparameter) -> None:
        self.name, self.variables, self.stats = hyper.rv.name, [hyper.rv], {}
        self._hyper = hyper

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        draw = {"pi": _draw_pi, "v1": _draw_variance, "lam": _draw_lam}[self._hyper.role]
        point[self._hyper.key] = np.asarray(draw(rng, self._hyper, point))
        return {}


def _draw_pi(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log odds of Beta draws."""
    old = expit(point[hyper.key])
    a, b = (np.full(old.shape, part).ravel() for part in hyper.prior)
    for entries, values in hyper.entries(point):
        which = values.pop("which")
        chances = slab_probability(entries, pi=old.ravel()[which], **values) if values else entries
        edges = rng.random(len(chances)) < chances
        a, b = a + np.bincount(which, edges, old.size), b + np.bincount(which, ~edges, old.size)
    if old.ndim == 0:  # NumPy draws for a number far more quickly than for an array
        a, b = a[0], b[0]
    odds = _log_gamma(rng, a) - _log_gamma(rng, b)
    return np.clip(odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS).reshape(old.shape)


def _draw_variance(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log of an inverse Gamma draw's excess over its lower bound."""
    shape, rate, lower = hyper.inverse_gamma()
    old, floor = lower + np.exp(point[hyper.key]), max(lower, 1e-200)
    for entries, values in hyper.entries(point):
        edges = rng.random(len(entries)) < slab_probability(entries, v1=np.sqrt(old), **values)
        shape, rate = shape + 0.5 * edges.sum(), rate + 0.5 * float(np.sum(entries[edges] ** 2))
        floor = max(floor, values["v0"].max(initial=0.0) ** 2)
    new = rate / max(gamma_below(rng, shape, rate / floor), 1e-100)
    return np.log(max(new - lower, 1e-15 * new))


def _draw_lam(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log of a Gamma draw."""
    shape, rate = hyper.gamma(point)
    return _log_gamma(rng, shape) - np.log(rate)


def _log_gamma(rng: np.random.Generator, shape: float | Array) -> Array:
    """Return the log of a Gamma draw, which for a small shape would itself underflow."""
    return (
        np.log(rng.gamma(shape + 1.0)) - rng.standard_exponential(np.shape(shape) or None) / shape
    )


class HyperparameterStep(GraphStep):
    """Takes variables that the plan lists. PyMC cannot pick it, since that needs the model."""

    _family = "hyperparameter"

    @classmethod
    def _priors(cls, rv: Tensor, model: pm.Model | None) -> list[Tensor]:
        return [rv]


class ConjugateGibbs(HyperparameterStep):
    name = "conjugate_gibbs"

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        known = {hyper.rv: hyper for hyper in read_plan(model).hyperparameters}
        return [_HyperUpdater(known[rv].compiled(compile_kwargs)) for rv in rvs]
