"""Random effects: latent rows that enter the means of multivariate normal or t tables linearly.

Row ``i`` of such a table has the mean ``effects[picks[i]] @ loading`` plus terms without the
effects. Given the rest, the effects are then independent normal rows, and are drawn exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.tensor.math import Dot

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import by_node, core_op, scalar_op, unwrap, value_ancestors
from pymc_graphs.backend.versions import INDEXING_OPS, indexed_axes
from pymc_graphs.terms.condensed import condense
from pymc_graphs.terms.errors import split_errors
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.layers.layer import LayerTerm
from pymc_graphs.terms.layers.spellings import Rows
from pymc_graphs.terms.refusals import Unsupported


@dataclass(frozen=True)
class Effects:
    rows: Rows
    term: LayerTerm
    # The rows' ``mean``, and the variables that depend on them.
    frame: Inputs
    users: list[Tensor]
    # For each table: the tensors of `split_errors`, with ``picks`` and ``loading``.
    tables: list[Inputs]

    @property
    def latents(self) -> list[Tensor]:
        return [self.rows.variable]

    @property
    def covered(self) -> list[Tensor]:
        return self.latents

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        return replace(
            self,
            term=self.term.compiled(compile_kwargs),
            frame=self.frame.compiled(compile_kwargs),
            tables=[table.compiled(compile_kwargs) for table in self.tables],
        )


def read_effects(
    model: pm.Model, rows: Rows, users: list[Tensor], p: int, start: Point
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
