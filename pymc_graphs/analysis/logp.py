"""The terms that are not recognised as conjugate, evaluated by PyMC's own logp."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.utils import MethodNotDefined

from pymc_graphs.analysis.inputs import Compilable, Given, values_at
from pymc_graphs.analysis.refusals import redrawn
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.interpreter import Function, Interpreter
from pymc_graphs.backend.private import (
    replace_rvs_by_values,
    rewrite_pregrad,
    transformed_conditional_logp,
)
from pymc_graphs.backend.symbolic import holds_a_draw, substitute, value_inputs
from pymc_graphs.kernels.arrays import Array, symmetric

# The step of a finite difference, relative to the diagonal. It allows for single precision.
_STEP = 1e-3


class Logp(Compilable):
    """The log density of ``terms`` as a function of the untransformed values of ``rvs``."""

    def __init__(
        self,
        model: pm.Model,
        rvs: Sequence[Tensor],
        terms: Sequence[Tensor],
        first: Sequence[Tensor] = (),
    ) -> None:
        """The variables ``first`` head what is `given`."""
        self._first = [model.rvs_to_values[rv] for rv in first]
        self.names = [term.name for term in terms]
        self._inputs = [rv.type(f"{rv.name}_input") for rv in rvs]
        logps = log_densities(model, terms, dict(zip(rvs, self._inputs, strict=True)))
        for term, logp in logps.items():
            if holds_a_draw([logp]):
                raise redrawn(rvs[0].name, term)
        self._total = pt.sum([logp.sum(dtype="float64") for logp in logps.values()])
        self._others = list(dict.fromkeys(self._first + value_inputs(model, [self._total])))
        self._logp: Function = self._function([self._total])
        self._slopes: Function | None = None
        self.varies = bool(self._others)

    def _function(self, outputs: list[Tensor]) -> Interpreter:
        return Interpreter([*self._inputs, *self._others], outputs)

    def compiled(self, compile_kwargs: CompileOptions, with_gradient: bool = True) -> Self:
        fast = copy(self)
        fast._logp = self._function([self._total]).compiled(compile_kwargs)
        if with_gradient and (slopes := gradients(self._total, self._inputs)) is not None:
            fast._slopes = self._function(slopes).compiled(compile_kwargs)
        return fast

    def with_slopes(self, compile_kwargs: CompileOptions) -> Self:
        """Compile `value_and_slopes` alone, if there is a gradient."""
        fast = copy(self)
        if (slopes := gradients(self._total, self._inputs + self._first)) is not None:
            fast._slopes = self._function([self._total, *slopes]).compiled(compile_kwargs)
        return fast

    def value_and_slopes(self, values: Sequence[Array], given: Given) -> list[Array]:
        """Return the log density, and its gradients in ``rvs`` and in ``first``; NaN if unknown."""
        assert self._slopes is not None
        try:
            return self._slopes(*values, *given)
        except np.linalg.LinAlgError:
            shapes = [(), *map(np.shape, [*values, *given[: len(self._first)]])]
            return [np.full(shape, np.nan) for shape in shapes]

    @property
    def has_gradient(self) -> bool:
        return self._slopes is not None

    def given(self, point: Point) -> Given:
        """Return copies of the other variables that the density depends on."""
        return [value.copy() for value in values_at(point, self._others)]

    def evaluate(self, values: Sequence[np.ndarray], given: Given) -> float:
        """Return the log density, or minus infinity wherever it cannot be evaluated."""
        try:
            value = float(self._logp(*values, *given)[0])
        except np.linalg.LinAlgError:
            return -np.inf
        return value if value < np.inf else -np.inf

    def slopes(self, values: Sequence[Array], given: Given) -> list[Array]:
        """Return the gradients, with NaN wherever they cannot be evaluated."""
        assert self._slopes is not None
        try:
            return self._slopes(*values, *given)
        except np.linalg.LinAlgError:
            return [np.full(value.shape, np.nan) for value in values]


class StackLogp(Logp):
    """The same, as a function of one stack of all the matrices in ``rvs``."""

    def __init__(self, model: pm.Model, rvs: Sequence[Tensor], terms: Sequence[Tensor]) -> None:
        super().__init__(model, rvs, terms)
        self._shapes = [rv.type.shape for rv in rvs]
        ends = np.cumsum([np.prod(shape[:-2], dtype=int) for shape in self._shapes])
        self._spans = list(map(slice, [0, *ends], ends))

    def _split(self, stack: Array) -> list[Array]:
        return [stack[span].reshape(s) for span, s in zip(self._spans, self._shapes, strict=True)]

    def logp(self, stack: Array, given: Given) -> float:
        return self.evaluate(self._split(stack), given)

    def gradient(self, stack: Array, given: Given) -> Array:
        """Return the symmetric ``G`` for which a change ``E`` adds ``tr(G E)``; NaN if unknown."""
        if not self.has_gradient:
            return self._differences(stack, given)
        parts = self.slopes(self._split(stack), given)
        slopes = np.concatenate([np.reshape(part, (-1, *stack.shape[1:])) for part in parts])
        return symmetric(slopes)

    def _differences(self, stack: Array, given: Given) -> Array:
        slopes, moved = np.zeros(stack.shape), stack.copy()
        for m, j, k in np.argwhere(np.tril(np.ones(stack.shape, bool))):
            step, ends = _STEP * np.sqrt(stack[m, j, j] * stack[m, k, k]), []
            for change in (step, -step):
                moved[m, j, k] = moved[m, k, j] = stack[m, j, k] + change
                ends.append(self.logp(moved, given))
            moved[m, j, k] = moved[m, k, j] = stack[m, j, k]
            if np.isfinite(ends).all():
                entries = 1 if j == k else 2
                slopes[m, j, k] = slopes[m, k, j] = (ends[0] - ends[1]) / (2 * step * entries)
        return slopes


def gradients(total: Tensor, inputs: Sequence[Tensor]) -> list[Tensor] | None:
    """Return the gradients of a log density, or None if PyTensor has none."""
    try:
        # The rewrite works in place, so it gets a copy.
        stable = rewrite_pregrad(clone_replace(total))
        return pytensor.grad(stable, list(inputs), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return None


def log_densities(
    model: pm.Model, terms: Sequence[Tensor], changes: dict[Tensor, Tensor]
) -> dict[Tensor, Tensor]:
    """Build each term's logp as ``model.logp`` does, but with some of its tensors changed."""
    old = [v for v in (*model.basic_RVs, *model.potentials) if v not in changes]
    new = dict(zip(old, substitute(old, changes), strict=True))
    maps = {
        name: {new[rv]: entry for rv, entry in getattr(model, name).items() if rv in new}
        for name in ("rvs_to_values", "rvs_to_transforms")
    }
    potentials = [term for term in terms if term in model.potentials]
    rvs = [term for term in terms if term not in potentials]
    logps = []
    if rvs:
        logps += transformed_conditional_logp([new[v] for v in rvs], jacobian=True, **maps)
    if potentials:
        logps += replace_rvs_by_values([new[v] for v in potentials], **maps)
    # The logp of a variable from pymc.dims has its plain tensor in ``values``.
    plain = (getattr(logp, "values", logp) for logp in logps)
    return dict(zip(rvs + potentials, plain, strict=True))
