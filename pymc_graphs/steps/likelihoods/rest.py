"""The terms that are not recognised as conjugate, evaluated by PyMC's own logp."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import (
    replace_rvs_by_values,
    rewrite_pregrad,
    transformed_conditional_logp,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.likelihoods.refusals import redrawn

# The values of the other variables that the rest depends on.
Given = list[np.ndarray]
# The step of a finite difference, relative to the diagonal. It allows for single precision.
_STEP = 1e-3


class Logp:
    """The log density of ``terms`` as a function of the untransformed values of ``rvs``."""

    def __init__(
        self,
        model: Any,
        rvs: Sequence[Tensor],
        terms: Sequence[Tensor],
        compile_kwargs: dict[str, Any] | None,
        with_gradient: bool = True,
    ) -> None:
        self.names = [term.name for term in terms]
        inputs = [rv.type(f"{rv.name}_input") for rv in rvs]
        logps = log_densities(model, terms, dict(zip(rvs, inputs, strict=True)))
        for term, logp in logps.items():
            if any(isinstance(v.type, RandomType) for v in ancestors([logp])):
                raise redrawn(rvs[0].name, term)
        total = pt.sum([logp.sum(dtype="float64") for logp in logps.values()])
        used = set(ancestors([total]))
        others = [value for value in model.value_vars if value in used]
        self._others = {value.name: value.dtype for value in others}
        options = {"on_unused_input": "ignore"} | (compile_kwargs or {})
        self._logp = compile_function([*inputs, *others], total, **options)
        self._logp.trust_input = True
        self._slopes: Any = None
        if with_gradient and (slopes := gradients(total, inputs)) is not None:
            self._slopes = compile_function([*inputs, *others], slopes, **options)
            self._slopes.trust_input = True
        self.has_gradient, self.varies = self._slopes is not None, bool(others)

    def given(self, point: Point) -> Given:
        return [np.array(point[name], dtype) for name, dtype in self._others.items()]

    def evaluate(self, values: Sequence[Array], given: Given) -> float:
        """Return the log density, or minus infinity wherever it cannot be evaluated."""
        try:
            value = float(self._logp(*values, *given))
        except np.linalg.LinAlgError:
            return -np.inf
        return value if value < np.inf else -np.inf

    def slopes(self, values: Sequence[Array], given: Given) -> list[Array]:
        """Return the gradients, with NaN wherever they cannot be evaluated."""
        try:
            return self._slopes(*values, *given)
        except np.linalg.LinAlgError:
            return [np.full(value.shape, np.nan) for value in values]


class Rest(Logp):
    """The same, as a function of one stack of all the matrices in ``rvs``."""

    def __init__(self, model: Any, rvs: Sequence[Tensor], *args: Any) -> None:
        super().__init__(model, rvs, *args)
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
        return 0.5 * (slopes + slopes.swapaxes(1, 2))

    def _differences(self, stack: Array, given: Given) -> Array:
        slopes, moved = np.zeros(stack.shape), stack.copy()
        for m, j, k in np.argwhere(np.tril(np.ones(stack.shape, bool))):
            step, ends = _STEP * np.sqrt(stack[m, j, j] * stack[m, k, k]), []
            for change in (step, -step, 0.0):
                moved[m, j, k] = moved[m, k, j] = stack[m, j, k] + change
                ends += [self.logp(moved, given)] if change else []
            if np.isfinite(ends).all():
                slopes[m, j, k] = slopes[m, k, j] = (ends[0] - ends[1]) / (
                    2 * step * (2 - (j == k))
                )
        return slopes


def gradients(total: Tensor, inputs: Sequence[Tensor]) -> list[Tensor] | None:
    """Return the gradients of a log density, or None if PyTensor has none."""
    try:
        return pytensor.grad(rewrite_pregrad(total), list(inputs), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return None


def log_densities(
    model: Any, terms: Sequence[Tensor], changes: dict[Tensor, Tensor]
) -> dict[Tensor, Tensor]:
    """Build each term's logp as ``model.logp`` does, but with some of its tensors changed."""
    old = [v for v in (*model.basic_RVs, *model.potentials) if v not in changes]
    new = dict(zip(old, graph_replace(old, changes, strict=False), strict=True))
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
