"""The graph priors and the variables about them: their places in the point, and their starts."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.op import Op

from pymc_graphs.analysis.inputs import Compilable, ForwardDraw, Inputs, perturbed, values_at
from pymc_graphs.analysis.refusals import Refusal
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.symbolic import dependents, value_ancestors, value_inputs
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.distributions.stepping import is_guard
from pymc_graphs.tables.checks import check_symmetric


def moving_with(model: pm.Model, prior: Tensor) -> set[Tensor]:
    """Return what the prior's step may change between two updates of the point."""
    graph = leader(model, prior)
    matrices = [prior] if graph is prior else dependents(model, graph)
    return {*matrices, *(rv for matrix in matrices for rv in dependents(model, matrix))}


def parents(model: pm.Model, term: Tensor, stop: list[Tensor]) -> set[Tensor]:
    return value_ancestors([term] if term in model.potentials else term.owner.inputs, stop)


# The graph priors themselves: their places in the point, and their parameters.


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


class MatrixVariable(Compilable):
    """A matrix with a graph prior, a `BernoulliGraph`, or a batch of either."""

    compiled_parts = ("parameters",)

    def __init__(self, model: pm.Model, rv: Tensor, start: Point) -> None:
        self.rv, self.name, self.op = rv, rv.name, rv.owner.op
        self.key, self.transform = model.rvs_to_values[rv].name, model.rvs_to_transforms[rv]
        self.kind, self.batch, self.p = self.op.kind, rv.type.shape[:-2], rv.type.shape[-1]
        self.indices = list(np.ndindex(self.batch))
        self.has_initval = model.rvs_to_initial_values.get(rv) is not None
        self.op.require_density(rv.owner)
        if self.transform is not None and not self.op.allows_transform(self.transform):
            raise Refusal(f"{self.name!r} cannot have a transform of your own. Leave it out.")
        self.parameters = Inputs(model, self.op.named_parameters(rv.owner))
        if self.op.has_edge_parameters:
            self._check_stays_symmetric(start)

    def _check_stays_symmetric(self, start: Point) -> None:
        """Refuse an edge parameter that is symmetric only at the start."""
        for values in self.values(perturbed(start)):
            for key, value in values.items():
                if value.ndim == 2 and key not in self.op.shared_arrays:
                    off_diagonal = np.tril(value, -1) + np.triu(value, 1)
                    check_symmetric(f"{key} of {self.name!r}", off_diagonal)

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
    graph = rv.owner.op.graph_variable(rv.owner) if is_graph_prior(rv) else None
    return graph if graph in model.free_RVs else rv


def matrices_on(model: pm.Model, graph: Tensor) -> list[Tensor]:
    """Return the graph's matrices, and refuse anything else that depends on it."""
    children = dependents(model, graph)
    for child in children:
        if child not in model.free_RVs or leader(model, child) is not graph:
            raise Refusal(
                f"Cannot sample {graph.name!r}, because {child.name!r} depends on it and is not "
                "an unobserved matrix on it. Put what you know about edges into the graph's pi, "
                "and compute summaries of the graph with pm.Deterministic. A term that must see "
                "the edges can read them from a matrix on the graph, as pt.neq(omega, 0)."
            )
    return children


# Latent variables that have a matrix in their law, and that other steps move.
#
# PyMC starts them at their mean. That state has no probability: given it a precision would be huge,
# and a covariance would have no posterior. So the matrix's step gives them a typical start.


class Start:
    """``factors`` are the parts of PyMC's logp that involve the variable."""

    def __init__(self, model: pm.Model, rv: Tensor, start: Point, factors: list[Tensor]) -> None:
        self.rv, self.key, self.draw = rv, model.rvs_to_values[rv].name, ForwardDraw(model, rv)
        has_initval = model.rvs_to_initial_values.get(rv) is not None
        self._default = None if has_initval else start[self.key]
        self._logp = Interpreter(value_inputs(model, factors), factors)

    def is_untypical(self, point: Point) -> bool:
        """Tell whether the variable stands at PyMC's default, or has rows that are all alike."""
        value = point[self.key]
        if self._default is not None and np.allclose(value, self._default, atol=0):
            return True
        if value.ndim < 2 or not value.size:
            return False
        rows = value.reshape(-1, value.shape[-1])
        return len(rows) > 1 and bool(np.all(rows == rows[0]))

    def is_possible(self, point: Point) -> bool:
        try:
            factors = self._logp(*values_at(point, self._logp.inputs))
        except np.linalg.LinAlgError:
            return False
        return all(np.isfinite(factor).all() for factor in factors)


def visible_model(rv: Tensor) -> pm.Model | None:
    """Return the model of the enclosing ``with`` block, if the variable is one of its own."""
    model = pm.Model.get_context(error_if_none=False)
    return model if model is not None and rv in model.free_RVs else None


def ordinary_dependents(model: pm.Model, rv: Tensor) -> list[Tensor]:
    """Return the dependents of a variable, without any guard, which has no density."""
    return [user for user in dependents(model, rv) if not is_guard(user)]
