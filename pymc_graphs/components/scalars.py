"""Scalars that serve only as a horseshoe's ``tau``, or as the ``nu`` of a Student t or a Wishart.

A Student t sees its rows through their Mahalanobis distances alone, and the others see their
matrices. Given those, the log density is cheap enough for a slice move, whatever the prior is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pymc as pm

from pymc_graphs.analysis.check import Check
from pymc_graphs.analysis.inputs import Inputs, values_at
from pymc_graphs.analysis.plan import Block, Plan, register
from pymc_graphs.analysis.refusals import Refusal, Unsupported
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
from pymc_graphs.distributions.stepping import is_smooth
from pymc_graphs.step.base import BlockStep, Stats, Updater

# A log density as a function of one number.
Curve = Callable[[float], float]


class Use(NamedTuple):
    """How a variable depends on one of its parameters."""

    # Takes the values of the ``others``, and returns its log density in that ``parameter``.
    curve: Callable[[Point], Curve]
    parameter: Tensor
    others: dict[str, Tensor]


_Matcher = Callable[[Tensor], Use | None]
_MATCHERS: list[_Matcher] = []


def register_use(matcher: _Matcher) -> _Matcher:
    """Let a slice move take the parameter that this function finds in some kind of variable."""
    _MATCHERS.append(matcher)
    return matcher


def _use_in(user: Tensor) -> Use:
    for matcher in _MATCHERS:
        if (use := matcher(user)) is not None:
            return use
    raise Unsupported("has no parameter that suits a slice move")


@register
class SlicedScalar(Block):
    """One such variable. The constructor raises `Unsupported` for any other."""

    compiled_parts = ("_parts",)

    @classmethod
    def find(cls, check: Check, plan: Plan) -> list[Self]:
        moved = plan.moved_with_graphs
        return cls.among(check, [rv for rv in check.model.free_RVs if rv not in moved])

    @classmethod
    def among(cls, check: Check, rvs: list[Tensor]) -> list[Self]:
        scalars = []
        for rv in rvs:
            with suppress(Refusal), check.attempt(rv.name, rv):
                scalar = cls(check.model, rv)
                scalar.verify(check)
                scalars.append(scalar)
        return scalars

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        if rv.ndim or not is_smooth(rv):
            raise Unsupported("is no real number")
        self.rv, self.key, self.users = rv, model.rvs_to_values[rv].name, dependents(model, rv)
        self.variables = [rv]
        if not self.users or not set(self.users).isdisjoint(model.potentials):
            raise Unsupported("has no users, or a potential among them")
        parts = [_use_in(user) for user, *_ in by_node(self.users)]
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

    def __str__(self) -> str:
        return f"Sliced: {self.rv.name}"

    def verify(self, check: Check) -> None:
        def predict(before: Point, after: Point) -> float:
            log_density = self.conditional(before)
            return log_density(float(after[self.key])) - log_density(float(before[self.key]))

        check.require([self.rv, *self.users], check.changing([self.rv]), predict)
        check.require_confined([self.rv], self.users)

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


# Slice moves of ``nu`` and ``tau`` (Neal 2003), which `pymc_graphs.sample` uses.


# The interval is so many mean jumps wide, which makes stepping out needless.
_JUMPS = 8.0
# By then the interval has shrunk to the present value, as far as rounding can tell.
_MOST_SHRINKS = 200


def slice_move(rng: np.random.Generator, log_density: Curve, old: float, width: float) -> float:
    """Draw from a random interval about ``old``, which shrinks until the draw is in the slice."""
    level = log_density(old) - rng.standard_exponential()
    low = old - width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        new = low + (high - low) * rng.random()
        if log_density(new) > level:
            return new
        low, high = (new, high) if new < old else (low, new)
    return old


@dataclass
class SlicePace:
    jump: float = 0.5
    tuned: int = 0

    def move(self, rng: np.random.Generator, log_density: Curve, old: float, tune: bool) -> float:
        new = slice_move(rng, log_density, old, _JUMPS * self.jump)
        if tune:
            self.tuned += 1
            self.jump += (abs(new - old) - self.jump) / min(2 + self.tuned, 50)
        return new


class _SliceUpdater(Updater):
    state: SlicePace

    def __init__(self, scalar: SlicedScalar) -> None:
        self.name, self.variables, self.stats = scalar.rv.name, [scalar.rv], {}
        self._scalar, self.state = scalar, SlicePace()

    def start_chain(self) -> None:
        self._scalar.refresh()
        self.state = SlicePace()

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        key, log_density = self._scalar.key, self._scalar.conditional(point)
        point[key] = np.asarray(self.state.move(rng, log_density, float(point[key]), tune))
        return {}


class ScalarSlice(BlockStep):
    name = "scalar_slice"
    serves = SlicedScalar

    def _updater(
        self, model: pm.Model, block: SlicedScalar, point: Point, compile_kwargs: CompileOptions
    ) -> Updater:
        return _SliceUpdater(block.compiled(compile_kwargs))
