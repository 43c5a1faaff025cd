"""Random effects: latent rows that enter the means of multivariate normal or t tables linearly.

Row ``i`` of such a table has the mean ``effects[picks[i]] @ loading`` plus terms without the
effects. Given the rest, the effects are then independent normal rows, and are drawn exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.tensor.math import Dot

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import by_node, core_op, scalar_op, unwrap, value_ancestors
from pymc_graphs.backend.versions import INDEXING_OPS, indexed_axes
from pymc_graphs.components.condensed_rows import condense, row_counts
from pymc_graphs.components.latent_layer.tables import (
    LatentComponent,
    LatentTable,
    residuals_log_density,
)
from pymc_graphs.components.normal_rows import (
    errors_log_density,
    joined_table,
    row_groups,
    row_spreads,
    split_errors,
    take_rows,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import RowLaw, draw_rows
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.tables.checks import check_finite


@dataclass(eq=False)
class RandomEffectRows(LatentComponent):
    compiled_parts = ("term", "frame", "tables")

    # For each table: the tensors of `split_errors`, with ``picks`` and ``loading``.
    tables: list[Inputs]

    def __post_init__(self) -> None:
        self.latents = self.covered = [self.rows.variable]


def read_effects(
    model: pm.Model, rows: LatentTable, users: list[Tensor], p: int, start: Point
) -> list[Inputs]:
    """Return the ``users`` as such tables, or raise `Unsupported`."""
    effects, tables = rows.variable, []

    def uses(tensor: Tensor) -> bool:
        return effects in value_ancestors([tensor], model.basic_RVs)

    if rows.root is not None or effects.ndim != 2:
        raise Unsupported("is not a centred table")
    for user, *_ in by_node(users):
        if user in model.potentials or model.rvs_to_transforms.get(user) is not None:
            raise Unsupported("is used by a potential, or by a variable with a transform")
        tensors = split_errors(user)
        others = (v for key, v in tensors.items() if key != "mean" and v not in users)
        if "sigma" in tensors or any(map(uses, others)):
            raise Unsupported("is used outside the mean of a multivariate table")
        picks, loading = _read_mean(tensors["mean"], effects, uses, p)
        _, inputs = condense(model, tensors | {"picks": picks, "loading": loading}, start)
        tables.append(inputs)
    return tables


def _read_mean(
    tensor: Tensor, effects: Tensor, uses: Callable[[Tensor], bool], p: int
) -> tuple[Tensor, Tensor]:
    """Return ``picks`` and ``loading``, which the expression's structure must prove."""
    tensor, counted = unwrap(tensor), pt.arange(effects.shape[0])
    if tensor is effects:
        return counted, pt.eye(p, dtype="float64")
    op, scalar, inputs = core_op(tensor), scalar_op(tensor), tensor.owner.inputs
    involved = [i for i, source in enumerate(inputs) if uses(source)]
    if tensor.ndim != 2 or any(inputs[i].ndim != 2 for i in involved):
        raise Unsupported("is no table")
    parts = [_read_mean(inputs[i], effects, uses, p) for i in involved]
    picks, loading = parts[0]
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg):
        if not all(equal_computations([picks], [other]) for other, _ in parts):
            raise Unsupported("mixes rows")
        subtracted = None if isinstance(scalar, ps.Add) else len(inputs) - 1
        loadings = zip(involved, (part for _, part in parts), strict=True)
        return picks, sum(-part if i == subtracted else part for i, part in loadings)
    if isinstance(op, INDEXING_OPS) and involved == [0] and indexed_axes(op, inputs[1:]) <= 1:
        column = pt.broadcast_to(picks, (inputs[0].shape[0],))[:, None]
        return op(column, *inputs[1:])[:, 0], loading
    if isinstance(op, Dot) and involved == [0]:
        return picks, pt.broadcast_to(loading, (p, inputs[1].shape[0])) @ inputs[1]
    factors = [source for i, source in enumerate(inputs) if i not in involved]
    by_column = all(factor.type.shape[:1] == (1,) for factor in factors)
    if isinstance(scalar, ps.Mul) and len(involved) == 1 and by_column:
        return picks, pt.mul(loading, *factors)
    raise Unsupported("is not linear in single rows")


def check_effects(check: Check, prior: Tensor, effects: RandomEffectRows) -> None:
    variable, term = effects.rows.variable, effects.term

    def predict_rows(before: Point, after: Point) -> float:
        values, mean = term.inputs(before), effects.frame(before)["mean"]
        old, new = (
            residuals_log_density(
                term, values, end[term.name] - mean, precision_at(check, prior, end)
            )
            for end in (before, after)
        )
        return new - old

    def predict_tables(before: Point, after: Point) -> float:
        total, change = 0.0, after[term.name] - before[term.name]
        for table in effects.tables:
            values = table(before)
            errors = joined_table(values) - values["mean"]
            shift = change[values["picks"]] @ values["loading"]
            if "counts" in values:
                shift = shift * np.sqrt(values["counts"])[:, None]
            moved = errors - shift
            total += errors_log_density(values, moved) - errors_log_density(values, errors)
        return total

    check.require([variable], check.changing([prior, variable]), predict_rows)
    check.require(effects.users, check.changing([prior, variable]), predict_tables)


# Drawing random effects exactly: given all else they are independent normal rows.


# The tables' curvatures, how often each row gets each, and the gradients at the point's rows.
_Information = tuple[Array, Array, Array]


@register_move
class RandomEffects(Move):
    stage = Stage.LATENTS
    serves = RandomEffectRows
    _evidence: _Information | None

    def __init__(self, v: int, effects: RandomEffectRows) -> None:
        super().__init__(v, effects)
        self._effects, self._term = effects, effects.term

    def cycles(self, chain: Chain) -> int:
        return 3

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Draw the rows under a prior that is weak beside their data."""
        term = self._term
        for inputs in (self._effects.frame, *self._effects.tables):
            inputs.refresh()
            for key, value in inputs.fixed.items():
                check_finite(f"The {key} of {term.name!r} or of a table that uses it", value)
        self.begin(chain)
        curvatures, counts, _ = self._evidence = self._gather(rng, chain.point)
        typical = counts.mean(axis=0) @ curvatures.diagonal(axis1=1, axis2=2)
        weak = np.diag(np.where(typical > 0, 0.1 * typical, 1.0))
        return self._draw(rng, chain, np.broadcast_to(weak, (*term.batch, term.p, term.p)))

    def begin(self, chain: Chain) -> Chain:
        self._values = self._term.inputs(chain.point)
        self._mean = self._effects.frame(chain.point)["mean"]
        self._old = np.ascontiguousarray(self._values["data"] - self._mean)
        self._evidence = None
        return chain

    def _gather(self, rng: np.random.Generator, point: Point) -> _Information:
        count, curvatures, counts = len(self._old), [], []
        gradients = np.zeros(self._old.shape)
        for table in self._effects.tables:
            values = table(point)
            errors = joined_table(values) - values["mean"]
            groups, n = row_groups(values, errors.shape[:-1]), errors[..., 0].size
            spreads = row_spreads(rng, values, errors, groups)
            weights = np.ones(n) if spreads is None else spreads**-2.0
            # An effect enters a condensed row times the root of its count.
            roots = np.sqrt(row_counts(values, n))
            picks = np.broadcast_to(values["picks"], errors.shape[:-1]).ravel()
            loading = np.broadcast_to(values["loading"], (self._term.p, errors.shape[-1]))
            for positions, omega in groups:
                picked, pull = picks[positions], omega @ loading.T
                shares = weights[positions] * roots[positions]
                pulls = (shares[:, None] * take_rows(errors.reshape(n, -1), positions)) @ pull
                for j in range(self._term.p):
                    gradients[:, j] += np.bincount(picked, pulls[:, j], count)
                curvatures.append(loading @ pull)
                counts.append(np.bincount(picked, shares * roots[positions], count))
        return np.array(curvatures), np.column_stack(counts).astype(float), gradients

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        return self._draw(rng, chain, chain.precision(self.v))

    def _draw(self, rng: np.random.Generator, chain: Chain, precision: Array) -> Chain:
        term, shape = self._term, self._old.shape
        if self._evidence is None:
            self._evidence = self._gather(rng, chain.point)
        stack = np.array(precision.reshape(-1, term.p, term.p), order="C")
        law = RowLaw(stack, *term.row_frames(self._values, shape))
        self._rows = draw_rows(rng, self._old, law, *self._evidence)
        statistics = term.scatter(self._rows * law.scales, term.groups(self._values, shape[:-1]))
        return self.supplied(chain, statistics)

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        name, rows = self._term.name, self._rows + self._mean
        return chain.with_values({name: np.array(rows, chain.point[name].dtype)})
