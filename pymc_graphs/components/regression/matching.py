"""Finding the variables whose mean is linear in some coefficients, and checking what is found."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.basic import NormalRV

from pymc_graphs.analysis.check import Check, check_nonconjugate
from pymc_graphs.analysis.inputs import Compilable, Inputs, flattened
from pymc_graphs.analysis.plan import Block, Plan, describe_terms, register
from pymc_graphs.analysis.planning import match_dependents, read_plan
from pymc_graphs.analysis.refusals import Refusal, Unsupported
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import (
    by_node,
    core_op,
    dependents,
    moved_inputs,
    scalar_op,
    value_ancestors,
    value_sources,
)
from pymc_graphs.components.condensed_rows import condense
from pymc_graphs.components.normal_rows import (
    errors_log_density,
    imputable_key,
    joined_table,
    read_rows,
    split_errors,
)
from pymc_graphs.distributions.parameters import priors_behind
from pymc_graphs.distributions.stepping import is_guard, is_hidden, step_family
from pymc_graphs.kernels.arrays import Array, Indices

# Finding the design matrix of any mean that is linear in some coefficients.
#
# The graph's structure proves that it is linear. The numbers then come from evaluating it.


class DesignMatrix(NamedTuple):
    """The mean is ``matrix @ B``. Each layer puts each coefficient in one cell of B, or in none."""

    matrix: Array
    predictors: Indices
    responses: Indices

    def times(self, coefficients: Array, q: int) -> Array:
        """Return the mean at these joined coefficients, as a table of ``q`` columns."""
        table, placed = np.zeros((self.matrix.shape[1], q)), self.predictors >= 0
        values = np.broadcast_to(coefficients, placed.shape)[placed]
        np.add.at(table, (self.predictors[placed], self.responses[placed]), values)
        return self.matrix @ table


def linear_part(tensor: Tensor, rvs: list[Tensor], uses: Callable[[Tensor], bool]) -> Tensor:
    """Return an affine function of ``rvs`` without its constant, or raise `Unsupported`."""
    if tensor in rvs:
        return tensor
    if not uses(tensor):
        return pt.zeros_like(tensor)
    node, op, scalar = tensor.owner, core_op(tensor), scalar_op(tensor)
    sources = value_sources(tensor)
    involved = [i for i, source in enumerate(node.inputs) if source in sources and uses(source)]
    widens = isinstance(scalar, ps.Cast) and tensor.dtype == "float64"
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity) or isinstance(op, Sum) or widens:
        linear = list(range(len(node.inputs)))
    elif isinstance(scalar, ps.Mul | ps.Second) or isinstance(op, Dot):
        linear = involved[:1]
    else:
        linear = [0] if isinstance(scalar, ps.TrueDiv) else moved_inputs(node)
    if not set(involved) <= set(linear):
        raise Unsupported("is not linear in them")
    inputs = [linear_part(v, rvs, uses) if i in linear else v for i, v in enumerate(node.inputs)]
    return node.op.make_node(*inputs).outputs[tensor.index]


class DesignReader(Compilable):
    """Evaluates the linear part of a mean at chosen coefficients."""

    def __init__(self, model: pm.Model, linear: Tensor, rvs: list[Tensor]) -> None:
        behind = value_ancestors([linear], model.basic_RVs)
        self.varies = any(rv in behind for rv in model.free_RVs if rv not in rvs)
        self._names = [rv.name for rv in rvs]
        self._present = [rv.name for rv in rvs if rv in behind]
        self._inputs = Inputs(model, {"mean": linear})

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        """A design that does not vary is read once for a chain, and is not worth compiling."""
        fast = copy(self)
        if self.varies:
            fast._inputs = self._inputs.compiled(compile_kwargs)
        return fast

    def __call__(
        self,
        point: Point,
        shape: tuple[int, ...],
        q: int,
        earlier: DesignMatrix | None = None,
        most_columns: float = np.inf,
    ) -> DesignMatrix:
        """Return the design for data of this shape, seen as a table of ``q`` columns."""
        if earlier is not None and (design := self._refilled(point, shape, q, earlier)):
            return design
        zeros = {name: np.zeros(point[name].shape) for name in self._names}

        def mean(name: str, values: Array) -> Array:
            linear = self._inputs(point | zeros | {name: values})["mean"]
            return np.broadcast_to(linear, shape).reshape(-1, q)

        columns: list[Array] = []
        cells = []
        starts = np.cumsum([0, *(zero.size for zero in zeros.values())])
        for (name, zero), start in zip(zeros.items(), starts, strict=False):
            if name not in self._present:
                continue
            for owners in _probes(zero.shape, q, partial(mean, name)):
                unit = zero.copy()
                unit.flat[owners] = 1.0
                table = mean(name, unit)
                shared = (table == table[:, :1]).all()
                for j in range(q) if shared else np.flatnonzero(table.any(axis=0)):
                    if j == 0 or not shared:
                        columns.append(table[:, j])
                    cells.append((start + owners[j], len(columns) - 1, int(j)))
                if len(columns) > most_columns:
                    raise Unsupported("has too many regressors")
        rows = int(np.prod(shape)) // q
        return DesignMatrix(
            np.array(columns, float).reshape(-1, rows).T, *_layers(cells, starts[-1])
        )

    def _refilled(
        self, point: Point, shape: tuple[int, ...], q: int, earlier: DesignMatrix
    ) -> DesignMatrix | None:
        """Read new numbers into an earlier layout, ``q`` columns at a time, if it still holds."""
        ends = np.cumsum([point[name].size for name in self._names])

        def mean(coefficients: Array) -> Array:
            parts = zip(self._names, np.split(coefficients, ends[:-1]), strict=True)
            values = {name: part.reshape(point[name].shape) for name, part in parts}
            return np.broadcast_to(self._inputs(point | values)["mean"], shape).reshape(-1, q)

        # Column c is seen alone in response c % q, if a coefficient has that cell and no other.
        predictors, responses = earlier.predictors[0], earlier.responses[0]
        is_probe = (earlier.predictors[1:] < 0).all(axis=0) & (responses == predictors % q)
        width = earlier.matrix.shape[1]
        if width == 0 or (np.bincount(predictors[is_probe], minlength=width) != 1).any():
            return None
        tables = [mean(1.0 * (is_probe & (predictors // q == i))) for i in range(-(-width // q))]
        design = earlier._replace(matrix=np.hstack(tables)[:, :width])
        # Random coefficients do not cancel, so they expose any other layout.
        noise = _noise(ends[-1])
        error = np.abs(mean(noise) - design.times(noise, q))
        bound = design._replace(matrix=np.abs(design.matrix)).times(noise, q)
        return design if np.all(error <= 1e-11 * bound.max(axis=0)) else None


@cache
def _noise(size: int) -> Array:
    return np.random.default_rng(0).uniform(1.0, 2.0, size)


def _probes(shape: tuple[int, ...], q: int, mean: Callable[[Array], Array]) -> Iterator[Indices]:
    """Yield sets of coefficients that can be probed at once, as the one behind each column."""
    counted = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    noise = _noise(counted.size).reshape(shape)
    for axis in (axis for axis in reversed(range(len(shape))) if shape[axis] == q):
        column = np.indices(shape)[axis]
        # Random coefficients do not cancel, so an exact zero means that none reaches a column.
        if not any(np.delete(mean(noise * (column == j)), j, axis=1).any() for j in range(q)):
            yield from np.moveaxis(counted, axis, -1).reshape(-1, q)
            return
    yield from np.repeat(counted.reshape(-1, 1), q, axis=1)


def _layers(cells: list[tuple[int, int, int]], count: int) -> tuple[Indices, Indices]:
    owners, predictors, responses = np.array(sorted(cells), np.int64).reshape(-1, 3).T
    depths = np.arange(len(owners)) - np.searchsorted(owners, owners)
    layers = np.full((2, 1 + depths.max(initial=0), count), -1)
    layers[:, depths, owners] = predictors, responses
    return layers[0], layers[1]


# The variables whose mean is linear in the coefficients, and whose errors are normal or t.


class LinearModel(Compilable):
    """One such variable. The constructor raises `Unsupported` for any other."""

    compiled_parts = ("inputs", "design")

    def __init__(self, model: pm.Model, rv: Tensor, rvs: list[Tensor], start: Point) -> None:
        def uses(tensor: Tensor) -> bool:
            return not set(rvs).isdisjoint(value_ancestors([tensor], model.basic_RVs))

        if rv in model.potentials or model.rvs_to_transforms.get(rv) is not None:
            raise Unsupported("is a potential, or has a transform")
        self.name, tensors = rv.name, split_errors(rv)
        if any(uses(tensor) for key, tensor in tensors.items() if key != "mean"):
            raise Unsupported("uses them outside its mean")
        tensors, self.inputs = condense(model, tensors, start)
        self.design = DesignReader(model, linear_part(tensors["mean"], rvs, uses), rvs)
        # The point's name for missing cells that may be integrated out, and their variable.
        self.cells: str | None = None
        if "mask" in tensors and "owners" not in tensors:
            self.cells = imputable_key(model, tensors["missing"])
        self.latents = [] if self.cells is None else [tensors["missing"]]

    def verify(
        self, check: Check, rvs: list[Tensor], twins: list[Tensor], most_columns: float = np.inf
    ) -> None:
        """Raise unless its design predicts PyMC's logp as the coefficients change."""

        def at(point: Point) -> tuple[Point, Array, int]:
            values = self.inputs(point)
            errors = joined_table(values) - values["mean"]
            return values, errors, count_responses(values, errors)

        fixed = None
        if not self.design.varies:
            _, errors, q = at(check.start)
            fixed = self.design(check.start, errors.shape, q, most_columns=most_columns)

        def predict(before: Point, after: Point) -> float:
            values, errors, q = at(before)
            design = self.design(before, errors.shape, q) if fixed is None else fixed
            change = flattened([after[rv.name] - before[rv.name] for rv in rvs])
            moved = errors - design.times(change, q).reshape(errors.shape)
            return errors_log_density(values, moved) - errors_log_density(values, errors)

        check.require(twins, check.changing(rvs), predict)
        check.require_confined(self.latents, twins)


def mixture_parameters(model: pm.Model, rvs: list[Tensor]) -> Inputs:
    """Return the ``v0``, ``v1``, ``pi`` and any ``centre`` of each, named as in "v0 of B"."""
    parameters: dict[str, Tensor] = {}
    for rv in rvs:
        op, tensors = rv.owner.op, rv.owner.op.dist_params(rv.owner)
        if type(op) is NormalRV:  # which is a slab, beside a spike that it never visits
            centre, width = tensors
            named = {"v0": 0.5 * width, "v1": width, "pi": pt.constant(1.0), "centre": centre}
        else:
            named = dict(zip(op.parameters, tensors, strict=True))
        parameters |= {f"{key} of {rv.name}": tensor for key, tensor in named.items()}
    return Inputs(model, parameters)


def count_responses(values: Point, errors: Array) -> int:
    """Return the columns of a table. A vector of independent errors is one response."""
    is_one_response = errors.ndim == 0 or (errors.ndim == 1 and "sigma" in values)
    return 1 if is_one_response else errors.shape[-1]


def share_likelihoods(model: pm.Model, rvs: list[Tensor]) -> list[list[Tensor]]:
    """Group the coefficients that move together. One whose prior uses others moves alone."""
    if len(rvs) < 2:
        return [[rv] for rv in rvs]
    import networkx as nx

    users = {rv: dependents(model, rv) for rv in rvs}
    children = {user for rv in rvs for user in users[rv]}
    links = nx.Graph((rv, user.owner) for rv in rvs if rv not in children for user in users[rv])
    links.add_nodes_from(rvs)
    return [[rv for rv in rvs if rv in part] for part in nx.connected_components(links)]


class Piece(NamedTuple):
    """One entry of `Pieces`."""

    gram: Array
    precision: Array
    scores: Array
    predictors: np.ndarray
    responses: np.ndarray


@register
@dataclass(frozen=True)
class RegressionBlock(Block):
    """The coefficients that share their likelihoods."""

    variables: list[Tensor]
    # The ``v0``, ``v1`` and ``pi`` of each, under names such as "v0 of B".
    parameters: Inputs
    tables: Sequence[LinearModel] = ()
    nonconjugate: Sequence[Tensor] = ()
    # The name of the coefficients behind each guard.
    guards: dict[Tensor, str] = field(default_factory=dict)

    @classmethod
    def find(cls, check: Check, plan: Plan) -> list[Self]:
        moved, blocks = plan.moved_with_graphs, []
        rvs = [rv for rv in check.model.free_RVs if step_family(rv) == "coefficients"]
        for group in share_likelihoods(check.model, [rv for rv in rvs if rv not in moved]):
            with plan.noting_refusal(group):
                blocks.append(cls.match(check, group))
        return blocks

    @classmethod
    def match(cls, check: Check, rvs: list[Tensor]) -> Self:
        model = check.model
        for rv in rvs:
            if model.rvs_to_transforms[rv] is not None:
                raise Refusal(f"{rv.name!r} cannot have a transform. Leave it out.")

        def match_table(twins: list[Tensor]) -> LinearModel:
            table = LinearModel(model, twins[0], rvs, check.start)
            table.verify(check, rvs, twins)
            return table

        tables, others = match_dependents(check, rvs, match_table)
        check_nonconjugate(check, rvs, others)
        guards = {user: rv.name for rv in rvs for user in dependents(model, rv) if is_guard(user)}
        return cls(rvs, mixture_parameters(model, rvs), tables, others, guards)

    def __str__(self) -> str:
        kinds = {
            "conjugate": [table.name for table in self.tables],
            "corrected": [other.name for other in self.nonconjugate],
        }
        return describe_terms(", ".join(rv.name for rv in self.variables), kinds)


def regression_blocks(model: pm.Model, rvs: Iterable[Tensor]) -> list[RegressionBlock]:
    """Return the blocks of some coefficients. Those cut off from their own are matched again."""
    plan = read_plan(model)
    known = {frozenset(block.variables): block for block in plan.blocks_of(RegressionBlock)}
    return [
        known.get(frozenset(group)) or RegressionBlock.match(Check(model, plan.start), group)
        for group in share_likelihoods(model, list(rvs))
    ]


# Finding the ``pm.Normal`` variables that are plain coefficients of a graph's rows.
#
# They have conjugate draws, on condensed rows, just as `SpikeSlabCoefficients` with ``pi=1`` do.


# The design is held as a dense matrix, which would not suit a variable with a number for each row.
_MOST_NUMBERS, _MOST_COLUMNS = 1000, 300


@register
class NormalCoefficients(RegressionBlock):
    """Only `pymc_graphs.sample` takes these from NUTS, and only if all their uses are conjugate."""

    @classmethod
    def find(cls, check: Check, plan: Plan) -> list[Self]:
        rvs, blocks = normal_coefficients(check.model, check.start, plan.moved_with_graphs), []
        for group in share_likelihoods(check.model, rvs):
            with suppress(Refusal), check.attempt(group[0].name, group[0]):
                blocks.append(cls.match(check, group))
        return blocks

    @classmethod
    def match(cls, check: Check, rvs: list[Tensor]) -> Self:
        """Raise `Unsupported` unless each table is linear in them, with a few fixed regressors."""
        model, tables = check.model, []
        users = [user for rv in rvs for user in dependents(model, rv)]
        for twins in by_node(users):
            tables.append(table := LinearModel(model, twins[0], rvs, check.start))
            if table.design.varies:
                raise Unsupported("has regressors that are random")
            table.verify(check, rvs, twins, _MOST_COLUMNS)
        if check.strays(rvs, users):
            raise Unsupported("has a use that its graph does not show")
        block = cls(rvs, mixture_parameters(model, rvs), tables)
        for rv in rvs:
            check.require_density([rv], check.changing([rv]), partial(block._log_prior, rv.name))
        return block

    def _log_prior(self, name: str, point: Point) -> float:
        values = self.parameters(point)
        scores = (point[name] - values[f"centre of {name}"]) / values[f"v1 of {name}"]
        return float(-0.5 * np.sum(scores**2))


def normal_coefficients(model: pm.Model, start: Point, moved: set[Tensor]) -> list[Tensor]:
    """Return the candidates. The graphs' steps have ``moved`` some variables already.

    A mean that leaves anything to NUTS is left to it whole, since NUTS moves the parts together.
    """
    means = {}
    for rv in model.free_RVs:
        if rv not in moved and _has_fixed_normal_prior(model, rv):
            uses = [_mean_of_rows(model, rv, user) for user in dependents(model, rv)]
            if uses and None not in uses and start[rv.name].size <= _MOST_NUMBERS:
                means[rv] = uses
    left = {rv for rv in model.free_RVs if rv not in {*means, *moved} and step_family(rv) is None}
    return [rv for rv in means if left.isdisjoint(value_ancestors(means[rv], model.basic_RVs))]


def _has_fixed_normal_prior(model: pm.Model, rv: Tensor) -> bool:
    if type(rv.owner.op) is not NormalRV or model.rvs_to_transforms[rv] is not None:
        return False
    # Even another variable's shape would keep the parameters from being read once and for all.
    return set(model.basic_RVs).isdisjoint(ancestors(rv.owner.op.dist_params(rv.owner)))


def _mean_of_rows(model: pm.Model, rv: Tensor, user: Tensor) -> Tensor | None:
    """Return the user's mean, if it is a graph's table and ``rv`` has no part in its matrix."""
    if user in model.potentials or is_hidden(user) or (parts := read_rows(user)) is None:
        return None
    if rv in value_ancestors([parts.matrix], model.basic_RVs) or not priors_behind(parts.matrix):
        return None
    return parts.parameters["mean"]
