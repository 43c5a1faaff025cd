"""Scalars that serve only as a horseshoe's ``tau``, or as the ``nu`` of a Student t or of members.

A Student t sees its rows through their Mahalanobis distances alone, and the others see their
matrices. Given those, the log density is cheap enough for a slice move, whatever the prior is.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
from scipy.special import exp1, gammaln

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.symbolic import (
    by_node,
    dependents,
    holds_a_draw,
    reached_through_bounds,
    value_ancestors,
    value_inputs,
)
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoeRV
from pymc_graphs.distributions.varying import is_varying
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.conjugate.members import wishart_log_density
from pymc_graphs.terms.conjugate.rows import joined_table, tail_log_density
from pymc_graphs.terms.errors import split_errors, squared_distances
from pymc_graphs.terms.inputs import Inputs, values_at
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.series.rows import Cohorts, split_series
from pymc_graphs.terms.variables import is_smooth

# A log density as a function of one number.
Curve = Callable[[float], float]
# Beyond this, exp(x) nears overflow, and four terms of a series give exp(x) E1(x) to 1e-9.
_ASYMPTOTIC = 500.0


def _tails(values: Point) -> Curve:
    return _tails_given(*squared_distances(values, joined_table(values) - values["mean"]))


def _series_tails(cohorts: Cohorts, values: Point) -> Curve:
    squares, _ = cohorts.distances(values, values["precisions"])
    return _tails_given(squares[cohorts.layout.held], cohorts.p)


def _tails_given(squares: Array, size: int) -> Curve:
    def log_density(nu: float) -> float:
        constant = gammaln(0.5 * (nu + size)) - gammaln(0.5 * nu) - 0.5 * size * np.log(nu)
        return squares.size * constant + tail_log_density(squares, np.asarray(nu), size)

    return log_density


def _horseshoe(values: Point) -> Curve:
    units = GraphicalHorseshoeRV().units(values["scale"])
    matrices = values["matrix"] * units[..., None] * units[..., None, :]
    halves = 0.5 * matrices[..., np.tri(matrices.shape[-1], k=-1, dtype=bool)] ** 2

    def log_density(tau: float) -> float:
        x = np.maximum(halves / tau**2, 1e-200)
        near, far = x[x < _ASYMPTOTIC], 1.0 / x[~(x < _ASYMPTOTIC)]
        total = np.sum(near + np.log(exp1(near))) - x.size * np.log(tau)
        return total + np.log(far * (1.0 - far * (1.0 - far * (2.0 - 6.0 * far)))).sum()

    return log_density


def _members(values: Point) -> Curve:
    matrices, centres = values["matrices"], values["centre"]
    least = matrices.shape[-1] - 1
    return lambda nu: wishart_log_density(nu, matrices, centres) if nu > least else -np.inf


def _split(user: Tensor) -> tuple[Callable[[Point], Curve], Tensor, dict[str, Tensor]]:
    """Return how a variable depends on one parameter, that parameter, and its other inputs."""
    if isinstance(user.owner.op, GraphicalHorseshoeRV):
        others = user.owner.op.named_parameters(user.owner) | {"matrix": user}
        return _horseshoe, others.pop("tau"), others
    if is_varying(user):
        others = user.owner.op.named_parameters(user.owner) | {"matrices": user}
        return _members, others.pop("nu"), others
    if (series := split_series(user)) is not None and series[0].has_tails:
        layout, data, parameters = series
        return partial(_series_tails, Cohorts(layout)), parameters.pop("nu"), data | parameters
    if "nu" not in (others := split_errors(user)):
        raise Unsupported("has no nu")
    return _tails, others.pop("nu"), others


class SlicedScalar:
    """One such variable. The constructor raises `Unsupported` for any other."""

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        if rv.ndim or not is_smooth(rv):
            raise Unsupported("is no real number")
        self.rv, self.key, self.users = rv, model.rvs_to_values[rv].name, dependents(model, rv)
        if not self.users or not set(self.users).isdisjoint(model.potentials):
            raise Unsupported("has no users, or a potential among them")
        parts = [_split(user) for user, *_ in by_node(self.users)]
        for _, use, others in parts:
            behind = value_ancestors(others.values(), model.basic_RVs)
            if rv in behind or any(size != 1 for size in use.type.shape):
                raise Unsupported("has another use, or one that is no scalar")
        if reached_through_bounds(model, rv, self.users):
            raise Unsupported("bounds a variable")
        self._parts = [(curve, Inputs(model, others)) for curve, _, others in parts]
        uses = model.replace_rvs_by_values([use for _, use, _ in parts])
        outputs = [*model.logp([rv], sum=False), *uses]
        if holds_a_draw(outputs):
            raise Unsupported("is redrawn")
        self._arguments = value_inputs(model, outputs)
        self._prior_and_uses = Interpreter(self._arguments, outputs)
        self._last: tuple[list[bytes], list[np.float64]] = [], []

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast._parts = [(curve, inputs.compiled(compile_kwargs)) for curve, inputs in self._parts]
        return fast

    def refresh(self) -> None:
        self._last = [], []
        for _, inputs in self._parts:
            inputs.refresh()

    def conditional(self, point: Point) -> Curve:
        """Return the log density of its unconstrained value, given the rest of the point."""
        return self.posterior(point, [curve(inputs(point)) for curve, inputs in self._parts])

    def posterior(self, point: Point, curves: list[Curve]) -> Curve:
        """The same, given each user's log density as a function of its own parameter."""

        @np.errstate(all="ignore")
        def log_density(value: float) -> float:
            total, *uses = self._prior_at(point | {self.key: np.asarray(value)})
            total += sum(curve(use) for curve, use in zip(curves, uses, strict=True))
            return float(total) if total < np.inf and min(uses) > 0 else -np.inf

        return log_density

    def _prior_at(self, point: Point) -> list[np.float64]:
        """Return the log prior and the uses. A slice move begins where the last one ended."""
        given = values_at(point, self._arguments)
        if (key := [value.tobytes() for value in given]) != self._last[0]:
            self._last = key, [np.float64(part.item()) for part in self._prior_and_uses(*given)]
        return self._last[1]
