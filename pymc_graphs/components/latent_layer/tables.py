"""Recognising latent rows, whether they are written centred or as standard normals times a root."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_graphs.analysis.forms import Form, FormReader, transposed
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.plan import Component, Term, conjugate_log_density
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.analysis.variables import visible_model
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import (
    core_op,
    evaluate,
    is_constant,
    scalar_op,
    unwrap,
    value_ancestors,
)
from pymc_graphs.backend.versions import Cholesky, MatrixInverse, Solve, SolveTriangular
from pymc_graphs.components.normal_rows import NormalTerm, read_rows
from pymc_graphs.distributions.stepping import is_hidden
from pymc_graphs.kernels.arrays import Array


class LatentTable(NamedTuple):
    """The rows ``mean + residuals``, where the residuals have the precision ``form``."""

    variable: Tensor
    form: Form
    # What the rest of the model sees: the rows, or if ``flipped`` their transpose.
    seen: Tensor
    mean: Tensor
    flipped: bool = False
    # Unless they are centred, the residuals are ``white @ root.T``; ``white`` is the variable, or
    # if ``white_flipped`` its transpose.
    root: Tensor | None = None
    white_flipped: bool = False


def is_white(rv: Tensor) -> bool:
    """Tell whether a variable is a table of standard normals."""
    if type(getattr(rv.owner, "op", None)) is not NormalRV or rv.ndim != 2:
        return False
    laws = zip(rv.owner.op.dist_params(rv.owner), (0, 1), strict=True)
    return all(is_constant(part) and np.all(evaluate(part) == value) for part, value in laws)


def is_normal_table(rv: Tensor) -> bool:
    normal = isinstance(getattr(rv.owner, "op", None), MvNormalRV)
    return normal and rv.ndim >= 2 and not is_hidden(rv)


def read_spellings(model: pm.Model, prior: Tensor) -> Iterator[LatentTable]:
    """Yield the free variables of a model that make rows with the matrix ``prior``."""
    reader = FormReader(prior, model.basic_RVs)
    free = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None]
    candidates = [(_centred, rv) for rv in free if is_normal_table(rv)]
    if whites := [rv for rv in free if is_white(rv)]:
        tensors = ancestors([*model.basic_RVs, *model.potentials])
        products = (v for v in tensors if isinstance(core_op(v), Dot | Solve | SolveTriangular))
        candidates += [(_non_centred, v) for v in products if v.ndim == 2]
    for read, tensor in candidates:
        try:
            rows = read(reader, tensor)
        except Unsupported:
            continue
        suits = rows.form.inverted == (prior.owner.op.kind == "covariance")
        if suits and not rows.form.stacked and (rows.root is None or rows.variable in whites):
            yield rows


def _only_form(reader: FormReader, matrix: Tensor) -> Form:
    if not reader.uses(matrix):
        raise Unsupported("does not use it")
    return reader.read(matrix)[0]


def _centred(reader: FormReader, tensor: Tensor) -> LatentTable:
    parts = read_rows(tensor)
    if parts is None or reader.uses(mean := parts.parameters["mean"]):
        raise Unsupported("uses it outside its covariance")
    return LatentTable(tensor, _only_form(reader, parts.matrix).inverse(), tensor, mean)


def _non_centred(reader: FormReader, tensor: Tensor) -> LatentTable:
    """Read ``white @ root.T``, ``root @ white.T``, or a solve by the inverse of ``root``."""
    op, (left, right) = core_op(tensor), map(unwrap, tensor.owner.inputs)
    if not isinstance(op, Dot):
        # A triangular solve reads one triangle, and `_root_form` insists on an upper factor.
        upper = isinstance(op, SolveTriangular) and not op.lower and not op.unit_diagonal
        general = getattr(op, "assume_a", "") in ("gen", "general")
        if not (reader.uses(left) and (upper or general)):
            raise Unsupported("solves by something other than its upper Cholesky factor")
        # With b_ndim=1 the solve takes each row of its right side, and otherwise each column.
        root, white, flipped = pt.linalg.inv(left), right, op.b_ndim == 2
    elif reader.uses(left):
        root, white, flipped = left, right, True
    else:
        root, white, flipped = transposed(right), left, False
    if root is None or root.ndim != 2:
        raise Unsupported("is not multiplied by a root of it")
    variable = white if transposed(white) is None else transposed(white)
    white_flipped = (variable is white) == flipped
    form = _root_form(reader, root).inverse()
    scales = value_ancestors([factor for factor, _ in form.factors], reader.variables)
    if any(rv in scales and not rv.dtype.startswith("float") for rv in reader.variables):
        raise Unsupported("is scaled by a discrete variable, which may switch a column off")
    return LatentTable(variable, form, tensor, pt.constant(0.0), flipped, root, white_flipped)


def _is_factor(tensor: Tensor | None, lower: bool) -> bool:
    return tensor is not None and isinstance(op := core_op(tensor), Cholesky) and op.lower == lower


def _root_form(reader: FormReader, root: Tensor) -> Form:
    """Return the form of ``root @ root.T``."""
    root = unwrap(root)
    if _is_factor(root, True):
        return _only_form(reader, root.owner.inputs[0])
    if isinstance(core_op(root), MatrixInverse):
        upper = unwrap(root.owner.inputs[0])
        for factor, lower in ((upper, False), (transposed(upper), True)):
            if factor is not None and _is_factor(factor, lower):
                return _only_form(reader, factor.owner.inputs[0]).inverse()
    if isinstance(scalar_op(root), ps.Mul) and len(root.owner.inputs) == 2:
        scale, inner = sorted(root.owner.inputs, key=reader.uses)
        if not reader.uses(scale) and scale.type.shape[-1] == 1:
            return _root_form(reader, inner).times([scale, scale.mT])
    raise Unsupported("is not multiplied by its Cholesky factor")


class LayerTerm(NormalTerm):
    """The residuals of latent rows that the matrix's step moves."""

    is_latent = True


@dataclass(eq=False)
class LatentComponent(Component):
    """Latent rows that the matrix's step moves, in whichever way their users allow."""

    label = "latent rows"

    rows: LatentTable
    term: LayerTerm
    # The rows' ``mean`` if they are centred, and otherwise their ``root``.
    frame: Inputs
    # The variables and potentials that depend on the rows.
    users: list[Tensor]

    def conjugate_term(self) -> Term:
        return self.term

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Self | None:
        """Without a model in sight, standard normals are never offered, so both steps move them."""
        rv = self.rows.variable
        is_shared = self.rows.root is not None and visible_model(rv) is None
        return self if is_offered(rv) or is_shared else None


def residuals_log_density(term: Term, values: Point, residuals: Array, precision: Array) -> float:
    scaled = (residuals * term.scales(values)).reshape(-1, term.p)
    statistics = term.scatter(scaled, term.groups(values, residuals.shape[:-1]))
    return conjugate_log_density(statistics, precision)
