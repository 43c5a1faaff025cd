"""Normal and Student t errors about a mean, for the moves of that mean."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV, StudentTRV

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import core_op, known_shape, unwrap
from pymc_graphs.backend.versions import INDEXING_OPS, MatrixInverse, indexed_axes
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.missing import distances
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.terms.conjugate.rows import read_rows, tail_log_density
from pymc_graphs.terms.refusals import Unsupported


def split_errors(rv: Tensor) -> dict[str, Tensor]:
    """Return a variable's data, its mean, any ``nu``, and its sigma, covariance or precision.

    Where the rows pick their matrices from a stack, ``owners`` says which.
    """
    op = rv.owner.op
    if type(op) in (NormalRV, StudentTRV):
        parameters = reversed(op.dist_params(rv.owner))
        return {"data": rv} | dict(zip(("sigma", "mean", "nu"), parameters, strict=False))
    if (parts := read_rows(rv)) is None:
        raise Unsupported("is not normal or t")
    tensors, matrix = parts.data | parts.parameters, unwrap(parts.matrix)
    if matrix.ndim != 2:
        op = getattr(matrix.owner, "op", None)
        if not isinstance(op, INDEXING_OPS):
            raise Unsupported("has a covariance for each row")
        matrix, *indices = matrix.owner.inputs
        if matrix.ndim != 3 or indexed_axes(op, indices) > 1:
            raise Unsupported("takes a part of a covariance")
        tensors["owners"] = op(pt.arange(known_shape(matrix)[0])[:, None, None], *indices)[
            ..., 0, 0
        ]
    if isinstance(core_op(matrix), MatrixInverse):
        return tensors | {"precision": matrix.owner.inputs[0]}
    return tensors | {"covariance": matrix}


def row_groups(values: Point, shape: tuple[int, ...]) -> list[tuple[Indices | slice, Array]]:
    """Return, for each matrix, the flat positions of its rows in this shape, and its precision."""
    matrices = values["precision" if "precision" in values else "covariance"]
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    precisions = list(stack if "precision" in values else map(inverse, stack))
    if "owners" not in values:
        return [(slice(None), precisions[0])]
    owners = np.broadcast_to(values["owners"], shape).ravel()
    return [(np.flatnonzero(owners == g), omega) for g, omega in enumerate(precisions)]


def squared_distances(values: Point, errors: Array) -> tuple[Array, int]:
    """Return the squared Mahalanobis distance of each row or cell, and its dimension."""
    if "sigma" in values:
        return (errors / values["sigma"]) ** 2, 1
    size, squares = errors.shape[-1], np.empty(errors.shape[:-1])
    for members, omega in row_groups(values, errors.shape[:-1]):
        squares.reshape(-1)[members] = distances(
            take_rows(errors.reshape(-1, size), members), omega
        )
    return squares, size


def take_rows(table: Array, members: Indices | slice) -> Array:
    """Return ``table[members]``, several times as quickly."""
    return table[members] if isinstance(members, slice) else table.take(members, axis=0)


def errors_log_density(values: Point, errors: Array) -> float:
    """Return the log density of a variable's errors, but for terms that do not involve them."""
    squares, size = squared_distances(values, errors)
    return tail_log_density(squares, values.get("nu"), size)
