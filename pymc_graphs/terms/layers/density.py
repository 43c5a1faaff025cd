"""The density of a layer's users and companions, and the units that it is a sum over."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.interpreter import Function, Interpreter
from pymc_graphs.backend.symbolic import value_inputs
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import add_by_unit
from pymc_graphs.terms.inputs import Given, values_at
from pymc_graphs.terms.layers.separation import Labels, Tracer
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.rest import gradients


class Units(NamedTuple):
    """For each part of the density, the unit that each of its entries belongs to."""

    labels: list[Labels]
    shape: tuple[int, ...]


class Density:
    """The sum of ``parts``, as a function of the residuals and of what is `given`."""

    def __init__(
        self, model: pm.Model, parts: list[Tensor], residuals: Tensor, companions: list[Tensor]
    ) -> None:
        self.shape, self._parts, self._residuals = residuals.type.shape, parts, residuals
        self.companions = [model.rvs_to_values[rv] for rv in companions]
        self._untransformed = [model.rvs_to_transforms[rv] is None for rv in companions]
        others = [value for value in value_inputs(model, parts) if value not in self.companions]
        self._inputs = [*self.companions, *others]
        self._flat = [part.ravel().astype("float64") for part in parts]
        self._evaluate: Function = self._function(self._flat)
        self._slopes: Function | None = None
        self.has_data = any(isinstance(v, SharedVariable) for v in ancestors(parts))

    def _function(self, outputs: list[Tensor]) -> Interpreter:
        return Interpreter([self._residuals, *self._inputs], outputs)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast._evaluate = self._function(self._flat).compiled(compile_kwargs)
        total, wanted = pt.sum([part.sum() for part in self._flat]), [self._residuals]
        if self.companions and (slopes := gradients(total, wanted + self.companions)) is not None:
            fast._slopes = self._function([total, *slopes]).compiled(compile_kwargs)
        return fast

    @property
    def has_gradient(self) -> bool:
        return self._slopes is not None

    def given(self, point: Point) -> Given:
        """Return copies of the other inputs, beginning with the companions."""
        return [value.copy() for value in values_at(point, self._inputs)]

    def separate(self, point: Point) -> None:
        """Find the finest units that the density is a sum over. ``pm.Data`` can change them."""
        values = dict(zip(self._inputs, self.given(point), strict=True))
        tracer = Tracer(self._parts, {self._residuals: np.zeros(self.shape)} | values)
        *leading, p = self.shape
        rows, columns = np.arange(np.prod(leading)).reshape(*leading, 1), np.arange(p)
        if (labels := tracer.units({self._residuals: rows * p + columns})) is not None:
            self.cells = Units(labels, (rows.size, p))
        elif (labels := tracer.units({self._residuals: rows})) is not None:
            self.cells = Units(labels, (rows.size, 1))
        else:
            raise Unsupported("has data that do not treat the latent rows separately")
        # The companions that have an entry for each column, on their last axis, and no transform.
        self.by_column = [
            i
            for i, value in enumerate(self.companions)
            if point[value.name].shape[-1:] == (p,) and self._untransformed[i]
        ]
        sources = [self._residuals, *(self.companions[i] for i in self.by_column)]
        if (labels := tracer.units(dict.fromkeys(sources, columns))) is not None:
            self.columns = Units(labels, (p,))
        else:
            self.columns = Units([np.zeros_like(part) for part in self.cells.labels], (1,))

    def parts(self, residuals: Array, given: Given) -> list[Array]:
        return self._evaluate(residuals.reshape(self.shape), *given)

    def totals(self, residuals: Array, given: Given, units: Units) -> Array:
        """Return the log density of each unit, with minus infinity where there is none."""
        totals = np.zeros(units.shape)
        try:
            parts = self.parts(residuals, given)
        except np.linalg.LinAlgError:
            return totals - np.inf
        for part, labels in zip(parts, units.labels, strict=True):
            add_by_unit(totals.ravel(), part, labels)
        return totals

    def gradient(self, residuals: Array, given: Given) -> tuple[float, Array, Array]:
        """Return the log density, and its gradients in the residuals and the joined companions."""
        assert self._slopes is not None
        try:
            value, rows, *others = self._slopes(residuals.reshape(self.shape), *given)
        except np.linalg.LinAlgError:
            return -np.inf, residuals * np.nan, np.array(np.nan)
        return float(value), rows.reshape(residuals.shape), joined(others)


def joined(arrays: Sequence[np.ndarray]) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
