"""Evaluating parts of a model at a point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_function
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.tables.checks import check_symmetric


class Redrawn(ValueError):
    """An expression holds a random draw that is no variable of the model."""


def _widened(value: Any) -> np.ndarray:
    value = np.asarray(value)
    return value.astype(float, copy=False) if value.dtype.kind == "f" else value


class Inputs:
    """The values of named tensors. Those that depend on no free variable are computed once."""

    def __init__(
        self, model: Any, tensors: Mapping[str, Tensor], compile_kwargs: dict[str, Any] | None
    ) -> None:
        graphs = dict(
            zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True)
        )
        free = set(model.value_vars)
        self._fixed: dict[str, Tensor] = {}
        self._copied: dict[str, str] = {}
        computed: dict[str, Tensor] = {}
        for name, graph in graphs.items():
            if graph.owner and isinstance(graph.owner.op, SpecifyShape):
                # The caller's own check of the shape can name the variable.
                graph = graph.owner.inputs[0]
            used = set(ancestors([graph]))
            if any(isinstance(variable.type, RandomType) for variable in used):
                raise Redrawn(
                    f"The {name} of a variable that uses a graph prior is redrawn at every "
                    "evaluation. Use the whole data, not pm.Minibatch, and name every distribution."
                )
            if graph in free:
                self._copied[name] = graph.name
            elif used & free:
                computed[name] = graph
            else:
                self._fixed[name] = graph
        self.random = {*self._copied, *computed}
        self._computed = list(computed)
        if computed:
            used = set(ancestors(list(computed.values())))
            arguments = [value for value in model.value_vars if value in used]
            self._arguments = [value.name for value in arguments]
            self._function = compile_function(
                arguments, list(computed.values()), **(compile_kwargs or {})
            )
        self.refresh()

    def refresh(self) -> None:
        """Read ``pm.Data`` again."""
        self.fixed = {name: _widened(evaluate(graph)) for name, graph in self._fixed.items()}

    def __call__(self, point: Point) -> Point:
        values = self.fixed | {name: _widened(point[key]) for name, key in self._copied.items()}
        if self._computed:
            results = self._function(*(point[name] for name in self._arguments))
            values.update(zip(self._computed, map(_widened, results), strict=True))
        return values


def perturbed(point: Point) -> Point:
    """Return a point near ``point``, to expose what a symmetric start hides."""
    rng = np.random.default_rng(0)
    return {
        name: value + rng.uniform(0.05, 0.2, value.shape).astype(value.dtype)
        if value.dtype.kind == "f"
        else value
        for name, value in point.items()
    }


def by_index(op: Any, values: Point, batch: tuple[int, ...]) -> list[Point]:
    """Return the parameters of each matrix in a batch, given some of those of its ``op``."""
    if not batch:
        return [values]
    ranks = dict(zip(op.parameters, op.ndims_params, strict=True))
    wide = {
        key: np.broadcast_to(value, batch + value.shape[value.ndim - ranks[key] :])
        for key, value in values.items()
    }
    return [{key: value[i] for key, value in wide.items()} for i in np.ndindex(batch)]


def check_stays_symmetric(rv: Tensor, parameters: Inputs, point: Point) -> None:
    """Refuse an edge parameter that is symmetric only at the start."""
    for values in by_index(rv.owner.op, parameters(perturbed(point)), rv.type.shape[:-2]):
        for key, value in values.items():
            if value.ndim == 2:
                check_symmetric(f"{key} of {rv.name!r}", np.tril(value, -1) + np.triu(value, 1))
