"""Seeded random points of a model, far from PyMC's start, whose symmetries would hide faults."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.distributions.matrix import FreeEntries, PositiveDefinite
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.inputs import ForwardDraw
from pymc_graphs.terms.variables import family

# How far each point lies from the start. Nearer ones serve where the others have no density.
_DISTANCES = (1.0, 1.0, 1.0, 0.3, 0.3, 0.1, 0.1, 0.02, 0.02)


class Points:
    def __init__(self, model: pm.Model, start: Point) -> None:
        self._model, self.rng = model, np.random.default_rng(0)
        self._start = {
            key: np.nan_to_num(value, posinf=0, neginf=0) for key, value in start.items()
        }
        self._points: list[Point] = []
        self._draws: dict[Tensor, ForwardDraw] = {}
        # For each matrix: the functions from its value in the point to the matrix, and back.
        self._transforms: dict[Tensor, tuple[Interpreter, Interpreter]] = {}
        for rv in filter(is_graph_prior, model.free_RVs):
            value, matrix = model.rvs_to_values[rv], rv.type()
            transform = model.rvs_to_transforms[rv]
            if isinstance(transform, PositiveDefinite | FreeEntries):
                backward = Interpreter([value], [transform.backward(value)])
                self._transforms[rv] = backward, Interpreter([matrix], [transform.forward(matrix)])

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        """Yield each point, with its distance from the start."""
        for i, distance in enumerate(_DISTANCES):
            if i == len(self._points):
                self._points.append(self.moved(self._start, self._model.free_RVs, distance, True))
            yield self._points[i], distance

    def value(self, point: Point, rv: Tensor) -> Array:
        """Return a graph prior's matrix, or some coefficients."""
        value = point[self._model.rvs_to_values[rv].name]
        return self._transforms[rv][0](value)[0] if rv in self._transforms else value

    def moved(
        self, point: Point, rvs: Iterable[Tensor], distance: float, sparse: bool = False
    ) -> Point:
        """Give some variables new values. ``sparse`` ones have zeros, as under a point mass."""
        point = dict(point)
        for rv in rvs:
            key = self._model.rvs_to_values[rv].name
            value = point[key]
            if value.dtype.kind != "f":
                # Only a variable's own law knows which whole numbers it can take.
                with suppress(Exception):
                    if rv not in self._draws:
                        self._draws[rv] = ForwardDraw(self._model, rv)
                    value = self._draws[rv](self.rng, point).reshape(value.shape)
            elif rv in self._transforms or (is_graph_prior(rv) and key == rv.name):
                value = self._new_matrix(rv, sparse)
            else:
                value = value + distance * self.rng.uniform(-1.0, 1.0, value.shape)
                if sparse and family(rv) == "coefficients":
                    value = value * self.rng.integers(2, size=value.shape)
            point[key] = np.asarray(value, point[key].dtype)
        return point

    def _new_matrix(self, rv: Tensor, sparse: bool) -> Array:
        """Return a well conditioned matrix of about the start's size, as the point holds it."""
        start, transform = self.value(self._start, rv), self._model.rvs_to_transforms[rv]
        p = start.shape[-1]
        entries = np.tril(self.rng.uniform(-0.4, 0.4, start.shape), -1) / np.sqrt(p)
        if isinstance(transform, FreeEntries):
            entries *= transform.free
        elif sparse and transform is None:
            entries *= self.rng.integers(2, size=start.shape) * (start != 0)
        sizes = np.sqrt(np.abs(start.diagonal(0, -2, -1)))
        sizes = sizes * np.exp(self.rng.uniform(-0.5, 0.5, sizes.shape))
        matrix = (np.eye(p) + entries + entries.mT) * (sizes[..., :, None] * sizes[..., None, :])
        return self._transforms[rv][1](matrix)[0] if rv in self._transforms else matrix
