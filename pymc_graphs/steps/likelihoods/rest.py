"""The terms that are not recognised as conjugate, evaluated by PyMC's own logp."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.type import RandomType

from pymc_graphs._pymc import replace_rvs_by_values, rewrite_pregrad, transformed_conditional_logp
from pymc_graphs._symbolic import Tensor
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.steps.inputs import Point
from pymc_graphs.steps.likelihoods.refusals import redrawn

# The values of the other variables that the rest depends on.
Given = list[np.ndarray]
# The step of a finite difference, relative to the diagonal. It allows for single precision.
_STEP = 1e-3


class Rest:
    """The log density of ``terms`` as a function of a stack of all the matrices in ``rvs``."""

    def __init__(
        self,
        model: Any,
        rvs: Sequence[Tensor],
        terms: Sequence[Tensor],
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.names = [term.name for term in terms]
        self._shapes = [rv.type.shape for rv in rvs]
        ends = np.cumsum([np.prod(shape[:-2], dtype=int) for shape in self._shapes])
        self._spans = list(map(slice, [0, *ends], ends))
        matrices = [rv.type(f"{rv.name}_matrix") for rv in rvs]
        logps = _log_densities(model, dict(zip(rvs, matrices, strict=True)), terms)
        for term, logp in logps.items():
            if any(isinstance(v.type, RandomType) for v in ancestors([logp])):
                raise redrawn(rvs[0].name, term)
        # The logp of a variable from pymc.dims has its plain tensor in ``values``.
        plain: list[Tensor] = [getattr(logp, "values", logp) for logp in logps.values()]
        total = pt.sum([logp.sum(dtype="float64") for logp in plain])
        used = set(ancestors([total]))
        others = [value for value in model.value_vars if value in used]
        self._others = {value.name: value.dtype for value in others}
        options = {"on_unused_input": "ignore"} | (compile_kwargs or {})
        self._logp = compile_function([*matrices, *others], total, **options)
        self._logp.trust_input = True
        try:
            slopes = pytensor.grad(rewrite_pregrad(total), matrices, disconnected_inputs="ignore")
            self._slopes = compile_function([*matrices, *others], slopes, **options)
            self._slopes.trust_input = True
        except (NotImplementedError, NullTypeGradError, MethodNotDefined):
            self._slopes = None
        self.has_gradient, self.varies = self._slopes is not None, bool(others)

    def given(self, point: Point) -> Given:
        return [np.array(point[name], dtype) for name, dtype in self._others.items()]

    def _split(self, stack: Array) -> list[Array]:
        return [stack[span].reshape(s) for span, s in zip(self._spans, self._shapes, strict=True)]

    def logp(self, stack: Array, given: Given) -> float:
        """Return the log density, or minus infinity wherever it cannot be evaluated."""
        try:
            value = float(self._logp(*self._split(stack), *given))
        except np.linalg.LinAlgError:
            return -np.inf
        return value if value < np.inf else -np.inf

    def gradient(self, stack: Array, given: Given) -> Array:
        """Return the symmetric ``G`` for which a change ``E`` adds ``tr(G E)``; NaN if unknown."""
        if self._slopes is None:
            return self._differences(stack, given)
        try:
            parts = self._slopes(*self._split(stack), *given)
        except np.linalg.LinAlgError:
            return np.full(stack.shape, np.nan)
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


def _log_densities(
    model: Any, matrices: dict[Tensor, Tensor], terms: Sequence[Tensor]
) -> dict[Tensor, Tensor]:
    """Build each term's logp as ``model.logp`` does, but with our matrices as plain inputs."""
    maps = {
        "rvs_to_values": dict(model.rvs_to_values) | matrices,
        "rvs_to_transforms": dict(model.rvs_to_transforms) | dict.fromkeys(matrices),
    }
    potentials = [term for term in terms if term in model.potentials]
    rvs = [term for term in terms if term not in potentials]
    logps = transformed_conditional_logp(rvs, jacobian=True, **maps) if rvs else []
    logps += replace_rvs_by_values(potentials, **maps) if potentials else []
    return dict(zip(rvs + potentials, logps, strict=True))
