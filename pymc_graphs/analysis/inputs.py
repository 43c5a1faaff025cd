"""Evaluating parts of a model at a point. They are interpreted until a step compiles them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.interpreter import Function, Interpreter
from pymc_graphs.backend.private import replace_rvs_by_values
from pymc_graphs.backend.symbolic import evaluate, holds_a_draw, value_inputs
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import unpack_stack

# The values of some value variables, in the order in which a function takes them.
Given = list[np.ndarray]
# Up to this many operations, compiling would take longer than it saves in a run.
_MOST_INTERPRETED = 40


class Redrawn(ValueError):
    """An expression holds a random draw that is no variable of the model."""


def values_at(point: Point, variables: Iterable[Tensor]) -> Given:
    return [np.asarray(point[variable.name], variable.dtype) for variable in variables]


def _widened(value: ArrayLike) -> np.ndarray:
    value = np.asarray(value)
    return value.astype(float, copy=False) if value.dtype.kind == "f" else value


class Compilable:
    """Something that evaluates parts of a model slowly, until a step asks for it `compiled`."""

    # The attributes that hold such parts: alone, in lists or tuples, or as None.
    compiled_parts: ClassVar[tuple[str, ...]] = ()

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        def compile_part(part: Any) -> Any:
            if type(part) in (list, tuple):
                return type(part)(map(compile_part, part))
            return part.compiled(compile_kwargs) if isinstance(part, Compilable) else part

        fast = copy(self)
        vars(fast).update({name: compile_part(getattr(self, name)) for name in self.compiled_parts})
        return fast


class Inputs(Compilable):
    """The values of named tensors. Those that depend on no free variable are computed once."""

    def __init__(
        self,
        model: pm.Model,
        tensors: Mapping[str, Tensor],
        prepare: Callable[[], None] | None = None,
    ) -> None:
        """``prepare`` brings up to date any shared variables that are derived from the data."""
        # A kernel unpacks a matrix far more quickly than its transform's graph does.
        packed = [
            rv for rv, t in model.rvs_to_transforms.items() if isinstance(t, PositiveDefinite)
        ]
        matrices = {rv: rv.type(model.rvs_to_values[rv].name) for rv in packed}
        graphs = replace_rvs_by_values(
            list(tensors.values()),
            rvs_to_values=model.rvs_to_values | matrices,
            rvs_to_transforms=model.rvs_to_transforms | dict.fromkeys(packed),
        )
        variables, self._prepare = [*model.value_vars, *matrices.values()], prepare
        self._fixed: dict[str, Tensor] = {}
        self._copied: dict[str, str] = {}
        self._computed: dict[str, Tensor] = {}
        for name, graph in zip(tensors, graphs, strict=True):
            if graph.owner and isinstance(graph.owner.op, SpecifyShape):
                # The caller's own check of the shape can name the variable.
                graph = graph.owner.inputs[0]
            if holds_a_draw([graph]):
                raise Redrawn(
                    f"The {name} of a variable that uses a graph prior is redrawn at every "
                    "evaluation. Use the whole data, not pm.Minibatch, and name every distribution."
                )
            if graph in model.value_vars:
                self._copied[name] = graph.name
            elif not set(variables).isdisjoint(ancestors([graph])):
                self._computed[name] = graph
            else:
                self._fixed[name] = graph
        self.random = {*self._copied, *self._computed}
        self.has_data = any(isinstance(tensor, SharedVariable) for tensor in ancestors(graphs))
        used = set(ancestors(self._computed.values()))
        self._arguments = [variable for variable in variables if variable in used]
        self._packed = [matrix for matrix in matrices.values() if matrix in used]
        self._function: Function = Interpreter(self._arguments, self._computed.values())
        self.refresh()

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        if self._computed:
            graph = Interpreter(self._arguments, self._computed.values())
            fast._function = graph.for_repeated_use(compile_kwargs, _MOST_INTERPRETED)
        return fast

    def refresh(self) -> None:
        """Read ``pm.Data`` again."""
        if self._prepare is not None:
            self._prepare()
        self.fixed = {name: _widened(evaluate(graph)) for name, graph in self._fixed.items()}

    def __call__(self, point: Point) -> Point:
        values = self.fixed | {name: _widened(point[key]) for name, key in self._copied.items()}
        if self._computed:
            point = point | {
                v.name: unpack_stack(point[v.name], v.type.shape[-1]) for v in self._packed
            }
            results = self._function(*values_at(point, self._arguments))
            values.update(zip(self._computed, map(_widened, results), strict=True))
        return values


class ForwardDraw:
    """Draws a free variable from its own law given the point, in its unconstrained form."""

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        inputs = model.replace_rvs_by_values(rv.owner.inputs)
        draw = rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]
        if (transform := model.rvs_to_transforms[rv]) is not None:
            draw = transform.forward(draw, *inputs)
        seeds = [v for v in ancestors([draw]) if isinstance(v.type, RandomType) and not v.owner]
        self.key, self._seeds = model.rvs_to_values[rv].name, len(seeds)
        self._given = value_inputs(model, [draw])
        self._draw = Interpreter([*seeds, *self._given], [draw])

    def __call__(self, rng: np.random.Generator, point: Point) -> np.ndarray:
        seeds = map(np.random.default_rng, rng.integers(2**63, size=self._seeds))
        return np.asarray(self._draw(*seeds, *values_at(point, self._given))[0])


def perturbed(point: Point) -> Point:
    """Return a point near ``point``, to expose what a symmetric start hides."""
    rng, moved = np.random.default_rng(0), dict(point)
    for name, value in point.items():
        if value.dtype.kind == "f":
            moved[name] = value + rng.uniform(0.05, 0.2, value.shape).astype(value.dtype)
    return moved


def shifted(given: Given, change: Array) -> Given:
    """Add a flat change to as many of the first values as it covers."""
    moved, start = list(given), 0
    for i, value in enumerate(given):
        if start < len(change):
            part = change[start : (start := start + value.size)]
            moved[i] = np.asarray(value + part.reshape(value.shape), value.dtype)
    return moved


def flattened(arrays: Sequence[np.ndarray]) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
