"""Random effects: latent rows that enter the means of multivariate normal or t tables linearly.

Row ``i`` of such a table has the mean ``effects[picks[i]] @ loading`` plus terms without the
effects. Given the rest, the effects are then independent normal rows, and are drawn exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import core_op, scalar_op, unwrap, value_ancestors
from pymc_graphs.backend.versions import INDEXING_OPS, indexed_axes
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import RowLaw, draw_rows
from pymc_graphs.steps.errors import row_groups, row_spreads, split_errors
from pymc_graphs.steps.latent_layer.spellings import Rows
from pymc_graphs.steps.likelihoods.forms import Unsupported
from pymc_graphs.steps.likelihoods.normal import joined_table
from pymc_graphs.steps.likelihoods.term import LatentTerm, Statistics


@dataclass
class Effects:
    rows: Rows
    # For each table: the tensors of `split_errors`, with ``picks`` and ``loading``.
    tables: list[dict[str, Tensor]]

    @property
    def variables(self) -> list[Tensor]:
        return [self.rows.variable]


def read_effects(model: Any, rows: Rows, users: list[Tensor], p: int) -> Effects | None:
    """Return the rows as effects, if all their ``users`` are such tables."""
    effects, tables = rows.variable, []

    def uses(tensor: Tensor) -> bool:
        return effects in value_ancestors([tensor], model.basic_RVs)

    if rows.root is not None or effects.ndim != 2:
        return None
    # The two halves of a table with missing cells share one node.
    for user in {user.owner: user for user in users}.values():
        if user in model.potentials or model.rvs_to_transforms.get(user) is not None:
            return None
        try:
            tensors = split_errors(user)
            others = (v for key, v in tensors.items() if key != "mean" and v not in users)
            if "sigma" in tensors or any(map(uses, others)):
                return None
            picks, loading = _read_mean(tensors["mean"], effects, uses, p)
        except Unsupported:
            return None
        tables.append(tensors | {"picks": picks, "loading": loading})
    return Effects(rows, tables)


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
        minus = -1 if isinstance(scalar, ps.Add) else len(inputs) - 1
        signed = (-own if i == minus else own for i, (_, own) in zip(involved, parts, strict=True))
        return picks, sum(signed)
    if isinstance(op, INDEXING_OPS) and involved == [0] and indexed_axes(op, inputs[1:]) <= 1:
        return op(pt.broadcast_to(picks, (inputs[0].shape[0],))[:, None], *inputs[1:])[
            :, 0
        ], loading
    if isinstance(op, Dot) and involved == [0]:
        return picks, pt.broadcast_to(loading, (p, inputs[1].shape[0])) @ inputs[1]
    factors = [source for i, source in enumerate(inputs) if i not in involved]
    by_column = all(factor.type.shape[:1] == (1,) for factor in factors)
    if isinstance(scalar, ps.Mul) and len(involved) == 1 and by_column:
        return picks, pt.mul(loading, *factors)
    raise Unsupported("is not linear in single rows")


class EffectsTerm(LatentTerm):
    def __init__(
        self, effects: Effects, prior: Tensor, model: Any, compile_kwargs: dict[str, Any] | None
    ) -> None:
        rows, self._keys = effects.rows, [list(table) for table in effects.tables]
        tensors = {"data": rows.variable, "mean": rows.mean}
        for t, table in enumerate(effects.tables):
            tensors |= {f"{key} of table {t}": tensor for key, tensor in table.items()}
        super().__init__(rows.variable, prior, rows.form, tensors, model, compile_kwargs)
        self.variables = effects.variables

    @property
    def cycles(self) -> int:
        return 3

    def is_degenerate(self, values: Point) -> bool:
        return False

    def begin(self, values: Point) -> None:
        self._values, self._rows = values, values["data"] - values["mean"]
        self._evidence: tuple[Array, Array, Array] | None = None

    def _gather(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return the tables' curvatures, how often each row gets each, and the gradients."""
        count, curvatures, counts = len(self._rows), [], []
        gradients = np.zeros(self._rows.shape)
        for t, keys in enumerate(self._keys):
            values = {key: self._values[f"{key} of table {t}"] for key in keys}
            errors = joined_table(values) - values["mean"]
            groups, n = row_groups(values, errors.shape[:-1]), errors[..., 0].size
            spreads = row_spreads(rng, values, errors, groups)
            weights = np.ones(n) if spreads is None else spreads**-2.0
            picks = np.broadcast_to(values["picks"], errors.shape[:-1]).ravel()
            loading = np.broadcast_to(values["loading"], (self.p, errors.shape[-1]))
            for members, omega in groups:
                own, pull = picks[members], omega @ loading.T
                layout = weights[members], own, np.arange(len(own) + 1)
                totals = sparse.csc_array(layout, shape=(count, len(own)))
                gradients += (totals @ errors.reshape(n, -1)[members]) @ pull
                curvatures.append(loading @ pull)
                counts.append(np.bincount(own, weights[members], count))
        return np.array(curvatures), np.column_stack(counts).astype(float), gradients

    def start(self, rng: np.random.Generator, values: Point) -> Statistics:
        """Draw the rows under a prior that is weak beside their data."""
        self.begin(values)
        curvatures, counts, _ = self._evidence = self._gather(rng)
        typical = counts.mean(axis=0) @ curvatures.diagonal(axis1=1, axis2=2)
        weak = np.diag(np.where(typical > 0, 0.1 * typical, 1.0))
        return self.draw(rng, np.broadcast_to(weak, (*self.batch, self.p, self.p)))

    def draw(self, rng: np.random.Generator, precision: Array) -> Statistics:
        values, shape = self._values, self._rows.shape
        self._evidence = self._evidence or self._gather(rng)
        stack = np.array(precision.reshape(-1, self.p, self.p), order="C")
        law = RowLaw(stack, *self._row_frames(values, shape))
        old = np.ascontiguousarray(values["data"] - values["mean"])
        self._rows = draw_rows(rng, old, law, *self._evidence)
        return self._scatter(self._rows * law.scales, self._groups(values, shape[:-1]))

    def store(self, point: Point, matrix: Array) -> None:
        point[self.name] = np.array(self._rows + self._values["mean"], point[self.name].dtype)
