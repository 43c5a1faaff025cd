"""The compiled density of a layer's users and companions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import INTERPRETED
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import add_by_unit
from pymc_graphs.steps.latent_layer.finding import Layer
from pymc_graphs.steps.latent_layer.separation import Labels
from pymc_graphs.steps.likelihoods.rest import Given, gradients


class Units(NamedTuple):
    """For each part of the density, the unit that each of its entries belongs to."""

    labels: list[Labels]
    shape: tuple[int, ...]


class Density:
    """Takes the residuals as a table, and the `Layer`'s other inputs in their order."""

    def __init__(self, layer: Layer, compile_kwargs: dict[str, Any] | None) -> None:
        self._layer, inputs = layer, [layer.residuals, *layer.given]
        options = {"on_unused_input": "ignore"} | (compile_kwargs or {})
        flat = [part.ravel().astype("float64") for part in layer.parts]
        self._parts = compile_function(inputs, flat, **options)
        self._parts.trust_input = True
        total, self._slopes = pt.sum([part.sum() for part in flat]), None
        wanted = inputs[: 1 + len(layer.companions)]
        if layer.companions and (slopes := gradients(total, wanted)) is not None:
            self._slopes = compile_function(inputs, [total, *slopes], **options)
            self._slopes.trust_input = True
        self.has_gradient = self._slopes is not None
        self.has_data = any(isinstance(v, SharedVariable) for v in ancestors(flat))

    def separate(self, point: Point) -> None:
        """Find the finest units that the density is a sum over. ``pm.Data`` can change them."""
        layer, tracer = self._layer, self._layer.tracer(point)
        rows, columns = layer.row_labels(), np.arange(p := layer.shape[-1])
        if (labels := tracer.units({layer.residuals: rows * p + columns})) is not None:
            self.cells = Units(labels, (rows.size, p))
        elif (labels := tracer.units({layer.residuals: rows})) is not None:
            self.cells = Units(labels, (rows.size, 1))
        else:
            raise ValueError(
                f"The data no longer treat the rows of {layer.rows.variable.name!r} separately. "
                "Make a new step, or leave out the step argument."
            )
        # The companions that have an entry for each column, on their last axis, and no transform.
        self.by_column = [
            i
            for i, value in enumerate(layer.companions)
            if point[value.name].shape[-1:] == (p,) and not value.name.endswith("__")
        ]
        sources = [layer.residuals, *(layer.companions[i] for i in self.by_column)]
        labels = tracer.units(dict.fromkeys(sources, columns))
        whole = Units([np.zeros_like(own) for own in self.cells.labels], (1,))
        self.columns = whole if labels is None else Units(labels, (p,))

    def totals(self, residuals: Array, given: Given, units: Units) -> Array:
        """Return the log density of each unit, with minus infinity where there is none."""
        totals = np.zeros(units.shape)
        try:
            parts = self._parts(residuals.reshape(self._layer.shape), *given)
        except np.linalg.LinAlgError:
            return totals - np.inf
        for part, labels in zip(parts, units.labels, strict=True):
            add_by_unit(totals.ravel(), part, labels)
        return totals

    def gradient(self, residuals: Array, given: Given) -> tuple[float, Array, Array]:
        """Return the log density, and its gradients in the residuals and the joined companions."""
        assert self._slopes is not None
        try:
            value, rows, *others = self._slopes(residuals.reshape(self._layer.shape), *given)
        except np.linalg.LinAlgError:
            return -np.inf, residuals * np.nan, np.array(np.nan)
        return float(value), rows.reshape(residuals.shape), joined(others)


def joined(arrays: Sequence[np.ndarray]) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)


class MissingData:
    """Draws missing observations from their own law. Until then they are integrated out."""

    def __init__(self, model: Any, rvs: list[Tensor]) -> None:
        draws = []
        for rv in rvs:
            inputs = model.replace_rvs_by_values(rv.owner.inputs)
            node = rv.owner.clone_with_new_inputs(inputs, strict=False)
            draw, transform = node.outputs[rv.index], model.rvs_to_transforms[rv]
            draws.append(draw if transform is None else transform.forward(draw, *inputs))
        used = list(ancestors(draws))
        seeds = {v: v.type() for v in used if isinstance(v.type, RandomType) and v.owner is None}
        given = [value for value in model.value_vars if value in used]
        self._seeds, self._given = len(seeds), {value.name: value.dtype for value in given}
        self._names = [model.rvs_to_values[rv].name for rv in rvs]
        self._draw = pytensor.function(
            [*seeds.values(), *given], graph_replace(draws, seeds), mode=INTERPRETED
        )

    def redraw(self, rng: np.random.Generator, point: Point) -> None:
        seeds = map(np.random.default_rng, rng.integers(2**63, size=self._seeds))
        given = (np.asarray(point[name], dtype) for name, dtype in self._given.items())
        point.update(zip(self._names, self._draw(*seeds, *given), strict=True))
