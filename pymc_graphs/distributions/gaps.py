"""The pointwise log likelihood of normal or Student t rows that have missing cells.

PyMC gives the observed cells the density of the whole row, with its imputed cells, and gives the
missing ones none. Here the same total is split into the density of the observed cells, and that of
the missing ones given those. No sampler sees a difference, and ``az.loo`` gets what it needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import (
    MvStudentTRV,
    PartialObservedRV,
    PrecisionMvNormalRV,
    log_densities,
)
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.distributions.parameters import checked_cholesky, log_determinant
from pymc_graphs.distributions.series import SeriesRV, series_errors, times_own_matrix
from pymc_graphs.kernels.arrays import Indices, Mask

_LAWS = MvNormalRV, MvStudentTRV, SeriesRV


class RowsWithGapsRV(PartialObservedRV):
    """Its inputs are the whole rows and their mask, and its outputs the two sets of cells."""


class _LessDensityOfGaps(OpFromGraph):
    """The densities of whole rows, less those of the gaps in some of them."""


@register_canonicalize
@node_rewriter([Sum])
def _sum_apart(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Let the gaps' densities cancel in a model's total, so that NUTS never computes them."""
    source = node.inputs[0].owner
    if source is None or not isinstance(source.op, _LessDensityOfGaps) or node.outputs[0].ndim:
        return None
    whole, of_gaps = source.inputs
    return [(whole.sum() - of_gaps.sum()).astype(node.outputs[0].dtype)]


def integrate_out_gaps(model: pm.Model) -> None:
    """Give the model's observed cells their own density, from now on."""
    for node in (rv.owner for rv in model.observed_RVs):
        if type(node.op) is PartialObservedRV and isinstance(node.inputs[0].owner.op, _LAWS):
            rows, mask = (variable.type() for variable in node.inputs)
            node.op = RowsWithGapsRV(
                inputs=[rows, mask], outputs=[rows[~mask], rows[mask]], ndim_supp=1
            )


def _law(
    rows: Tensor, value: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Indices, Tensor | None]:
    """Return the flat rows' errors, a stack of precisions, each row's place in it, and any nu."""
    op, (*batch, p) = rows.owner.op, shape
    parameters = op.dist_params(rows.owner)
    if isinstance(op, SeriesRV):
        nu = parameters[-1] * np.ones(batch) if op.layout.has_tails else None
        return *series_errors(op.layout, value, parameters), nu
    *tails, mean, matrix = parameters
    if not isinstance(op, PrecisionMvNormalRV):
        matrix = pt.linalg.inv(matrix)
    owners = np.arange(np.prod(batch, dtype=int))
    if all(matrix.type.broadcastable[:-2]):
        owners = 0 * owners
    else:
        matrix = pt.broadcast_to(matrix, (*batch, p, p))
    nu = pt.broadcast_to(tails[0], batch).ravel() if tails else None
    return (value - mean).reshape((-1, p)), matrix.reshape((-1, p, p)), owners, nu


def _log_density_of_gaps(rows: Tensor, value: Tensor, mask: Mask) -> tuple[Indices, Tensor]:
    """Return the flat rows that have gaps, and the density of those given the other cells."""
    errors, stack, owners, nu = _law(rows, value, mask.shape)
    mask = mask.reshape(-1, p := mask.shape[-1])
    chosen = np.flatnonzero(mask.any(axis=1))
    counts, errors, owners = mask[chosen].sum(axis=1), errors[chosen], owners[chosen]
    # Each row lists its gaps, and then other cells that only fill the list up.
    cells = np.argsort(~mask[chosen], axis=1, kind="stable")[:, : counts.max()]
    is_gap = np.arange(counts.max()) < counts[:, None]
    blocks = stack[owners[:, None, None], cells[:, :, None], cells[:, None]]
    blocks = pt.where(is_gap[:, :, None] & is_gap[:, None], blocks, np.eye(counts.max()))
    factors, _ = checked_cholesky(blocks)
    pulls = times_own_matrix(errors, stack, owners, p)
    of_gaps = pulls[np.arange(len(chosen))[:, None], cells] * is_gap
    whitened = pt.linalg.solve_triangular(factors, of_gaps, lower=True, b_ndim=1)
    squares = (whitened**2).sum(axis=1)
    density = 0.5 * log_determinant(factors)
    if nu is None:
        return chosen, density - 0.5 * (squares + counts * np.log(2.0 * np.pi))
    # Given the observed cells, the others are Student t with so many degrees of freedom.
    freedom = nu[chosen] + p - counts
    spread = nu[chosen] + (pulls * errors).sum(axis=1) - squares
    density += pt.gammaln(0.5 * (freedom + counts)) - pt.gammaln(0.5 * freedom)
    density -= 0.5 * counts * pt.log(np.pi * spread)
    return chosen, density - 0.5 * (freedom + counts) * pt.log1p(squares / spread)


@log_densities.register(RowsWithGapsRV)
def _logp(
    op: RowsWithGapsRV, values: Sequence[Tensor], rows: Tensor, mask: Tensor, **kwargs: Any
) -> tuple[Tensor, Tensor]:
    (observed, missing), gaps = values, evaluate(mask).astype(bool)
    value = pt.zeros(gaps.shape)[np.nonzero(gaps)].set(missing)[np.nonzero(~gaps)].set(observed)
    chosen, of_gaps = _log_density_of_gaps(rows, value, gaps)
    whole = pm.logp(rows, value).ravel()
    inputs = whole.type(), of_gaps.type()
    less = _LessDensityOfGaps(list(inputs), [inputs[0][chosen].inc(-inputs[1])])
    return less(whole, of_gaps), of_gaps
