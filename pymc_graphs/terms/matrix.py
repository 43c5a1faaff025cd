"""The graph priors themselves: their places in the point, and their parameters."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import pymc as pm
from pytensor.graph.op import Op

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import dependents
from pymc_graphs.distributions.gwishart import (
    BernoulliGraphRV,
    GWishartRV,
    check_constant_is_known,
    random_graph,
)
from pymc_graphs.distributions.matrix import FreeEntries, PositiveDefinite
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.tables.checks import check_symmetric
from pymc_graphs.terms.inputs import Inputs, perturbed
from pymc_graphs.terms.refusals import Refusal


def stacked(parts: Sequence[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    """Lay out an array for each matrix of a batch. A lone one is returned without a copy."""
    return np.reshape(parts, batch + parts[0].shape) if batch else parts[0]


def flat_stack(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join matrices and batches of them along one axis."""
    return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])


def by_index(op: Op, values: Point, batch: tuple[int, ...]) -> list[Point]:
    """Return the parameters of each matrix in a batch, given some of those of its ``op``."""
    if not batch:
        return [values]
    ranks = dict(zip(op.parameters, op.ndims_params, strict=True))
    wide = {
        key: np.broadcast_to(value, batch + value.shape[value.ndim - ranks[key] :])
        for key, value in values.items()
    }
    return [{key: value[i] for key, value in wide.items()} for i in np.ndindex(batch)]


class MatrixVariable:
    """A matrix with a graph prior, a `BernoulliGraph`, or a batch of either."""

    def __init__(self, model: pm.Model, rv: Tensor, start: Point) -> None:
        self.rv, self.name, self.op = rv, rv.name, rv.owner.op
        self.key, self.transform = model.rvs_to_values[rv].name, model.rvs_to_transforms[rv]
        self.kind, self.batch, self.p = self.op.kind, rv.type.shape[:-2], rv.type.shape[-1]
        self.indices = list(np.ndindex(self.batch))
        self.has_initval = model.rvs_to_initial_values.get(rv) is not None
        parameters = self.op.named_parameters(rv.owner)
        is_gwishart = isinstance(self.op, GWishartRV)
        if is_gwishart:
            check_constant_is_known(**parameters)
        allowed = FreeEntries if is_gwishart else PositiveDefinite
        if self.transform is not None and not isinstance(self.transform, allowed):
            raise Refusal(f"{self.name!r} cannot have a transform of your own. Leave it out.")
        self.parameters = Inputs(model, parameters)
        if isinstance(self.op, ShrinkageRV | BernoulliGraphRV):
            self._check_stays_symmetric(start)

    def _check_stays_symmetric(self, start: Point) -> None:
        """Refuse an edge parameter that is symmetric only at the start."""
        for values in self.values(perturbed(start)):
            for key, value in values.items():
                if value.ndim == 2:
                    off_diagonal = np.tril(value, -1) + np.triu(value, 1)
                    check_symmetric(f"{key} of {self.name!r}", off_diagonal)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast.parameters = self.parameters.compiled(compile_kwargs)
        return fast

    def values(self, point: Point) -> list[Point]:
        """Return the parameters of each matrix."""
        return by_index(self.op, self.parameters(point), self.batch)

    def fixed_values(self) -> list[Point]:
        return by_index(self.op, self.parameters.fixed, self.batch)

    def label(self, i: int) -> str:
        """Name the ``i``-th matrix in a message."""
        return f"{self.name}{list(self.indices[i])}" if self.batch else self.name


def leader(model: pm.Model, rv: Tensor) -> Tensor:
    """Return the free graph that a matrix lives on, or else the variable itself."""
    graph = random_graph(rv.owner.inputs[2]) if isinstance(rv.owner.op, GWishartRV) else None
    return graph if graph in model.free_RVs else rv


def matrices_on(model: pm.Model, graph: Tensor) -> list[Tensor]:
    """Return the graph's matrices, and refuse anything else that depends on it."""
    children = dependents(model, graph)
    for child in children:
        if child not in model.free_RVs or leader(model, child) is not graph:
            raise Refusal(
                f"Cannot sample {graph.name!r}, because {child.name!r} depends on it and is not "
                "an unobserved GWishart. Put what you know about edges into the graph's pi, "
                "and compute summaries of the graph with pm.Deterministic. A term that must see "
                "the edges can read them from a matrix on the graph, as pt.neq(omega, 0)."
            )
    return children
