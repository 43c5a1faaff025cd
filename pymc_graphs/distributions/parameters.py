"""Turning arguments into tensors of a known shape, and the tensor algebra that densities share."""

from collections.abc import Callable, Iterable, Sequence
from inspect import signature
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.symbolic import (
    as_float_tensor,
    evaluate,
    example_value,
    is_random,
    value_ancestors,
)
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.tables.checks import check_count, check_finite, check_symmetric
from pymc_graphs.tables.labels import Labels

# The shape that PyTensor asks ``rng_fn`` for; None for that of the parameters.
Size: TypeAlias = tuple[int, ...] | None


def by_keyword(
    dist: Callable[..., Tensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Return all arguments of a call to ``dist`` by name."""
    arguments = signature(dist).bind_partial(*args, **kwargs).arguments
    others = arguments.pop("kwargs", {})
    return arguments | others


def plain_lengths(lengths: Iterable[TensorLike]) -> tuple[int, ...]:
    return tuple(int(evaluate(pt.as_tensor_variable(length))) for length in lengths)


def resolve_size(p: int | None, kwargs: dict[str, Any]) -> int:
    """Return the number of nodes, from ``p`` or the shape in ``kwargs``, which must agree."""
    shape = kwargs.get("shape")
    if shape is None:
        if p is None:
            raise ValueError("p is missing. Give the number of nodes as p, dims or shape.")
        return check_count("p", p, 2)
    lengths = plain_lengths(tuple(shape)[-2:])
    p = check_count("p", lengths[-1] if p is None else p, 2)
    if lengths != (p, p):
        raise ValueError(f"p is {p}, but dims or shape give {lengths}. Make them agree.")
    return p


def batch_shape(kwargs: dict[str, Any]) -> tuple[int, ...]:
    """Return the leading dimensions that ``shape`` or ``size`` in ``kwargs`` asks for."""
    size = kwargs.get("size") if kwargs.get("shape") is None else tuple(kwargs["shape"])[:-2]
    if size is None:
        return ()
    return plain_lengths([size] if isinstance(size, Integral) else size)


def _shaped(
    name: str, value: TensorLike, cores: list[tuple[int, ...]], wanted: str, batch: tuple[int, ...]
) -> tuple[Tensor, np.ndarray | None]:
    """Return a parameter with a static shape, and a value that it takes.

    It is a scalar, or one of ``cores`` behind leading dimensions that broadcast to ``batch``.
    """
    tensor = as_float_tensor(name, value)
    example = example_value(tensor)
    if tensor.ndim == 0:
        return tensor, example
    given = tensor.type.shape if example is None else example.shape
    for core in cores:
        n_leading = len(given) - len(core)
        if not 0 <= n_leading <= len(batch):
            continue
        lengths = list(zip(given, (batch + core)[-len(given) :], strict=True))
        if all(
            length in (None, expected) or (length == 1 and axis < n_leading)
            for axis, (length, expected) in enumerate(lengths)
        ):
            shape = tuple(length or expected for length, expected in lengths)
            if tensor.type.shape != shape:
                tensor = pt.specify_shape(tensor, shape)
            return tensor, example
    leading = f", with leading dimensions that broadcast to {batch}" if batch else ""
    raise ValueError(f"{name} must be {wanted}{leading}; its shape is {given}.")


def scalar_parameter(name: str, value: TensorLike, batch: tuple[int, ...] = ()) -> Tensor:
    return _shaped(name, value, [()], "a scalar", batch)[0]


def node_parameter(name: str, value: TensorLike, p: int, batch: tuple[int, ...]) -> Tensor:
    """Return a vector with an entry for each node."""
    cores: list[tuple[int, ...]] = [(p,), (1,)] if batch else [(p,)]
    tensor, _ = _shaped(name, value, cores, f"a scalar or a vector of length {p}", batch)
    return tensor if tensor.type.shape[-1:] == (p,) else tensor * np.ones(p)


def matrix_parameter(name: str, value: TensorLike, p: int, batch: tuple[int, ...]) -> Tensor:
    tensor, _ = _shaped(name, value, [(p, p)], f"a {p} x {p} matrix", batch)
    if tensor.ndim == 0:
        raise ValueError(f"{name} must be a {p} x {p} matrix; its shape is ().")
    return tensor


def edge_parameter(name: str, value: TensorLike, p: int, batch: tuple[int, ...]) -> Tensor:
    """Return a symmetric p x p matrix, or a 1 x 1 matrix for a scalar.

    A vector cannot be meant for the edges, so it gives a scalar to each matrix of a batch.
    """
    tensor = as_float_tensor(name, value)
    if tensor.ndim == 0 or (batch and tensor.ndim == 1):
        return scalar_parameter(name, tensor, batch)[..., None, None]
    cores: list[tuple[int, ...]] = [(p, p), (1, 1)] if batch else [(p, p)]
    tensor, example = _shaped(name, tensor, cores, f"a scalar or a {p} x {p} matrix", batch)
    if example is not None:
        check_finite(name, off_diagonal(example))
        for matrix in each_matrix(example):
            check_symmetric(name, np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix))
    return tensor


def each_matrix(stack: np.ndarray) -> np.ndarray:
    return stack.reshape(-1, *stack.shape[-2:])


def fixed_values(parameters: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """Return the current values of the parameters that are not random."""
    values = {name: example_value(v) for name, v in parameters.items() if not is_random(v)}
    return {name: value for name, value in values.items() if value is not None}


def off_diagonal(values: Array) -> Array:
    """Return the numbers that count in an edge parameter: a matrix's diagonal is ignored."""
    if values.ndim < 2 or values.shape[-1] == 1:
        return values.ravel()
    return values[..., ~np.eye(values.shape[-1], dtype=bool)]


def index_tensors(indices: tuple[np.ndarray, ...]) -> list[Tensor]:
    """Wrap index arrays as constants. PyTensor would loop over a plain array in Python."""
    return [pt.constant(index) for index in indices]


def below_diagonal(matrix: Tensor, p: int) -> Tensor:
    """Return an entry for each pair of nodes, or the one entry of a 1 x 1 parameter."""
    if matrix.type.shape[-1] == 1:
        return matrix[..., 0]
    rows, columns = index_tensors(np.tril_indices(p, -1))
    return matrix[..., rows, columns]


def safe_log(x: Tensor) -> Tensor:
    """Return ``log(x)``, with a huge negative number and a zero gradient at 0."""
    return pt.switch(x > 0, pt.log(pt.switch(x > 0, x, 1.0)), -1e30)


def default_pi(p: int) -> float:
    """Return the edge probability that gives about p edges (Jones et al. 2005)."""
    return min(2.0 / (p - 1), 0.5)


def checked_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower factor, and whether the matrix is symmetric and positive definite."""
    factor = pt.linalg.cholesky(matrix, lower=True)
    root = pt.sqrt(pt.abs(pt.diagonal(matrix, axis1=-2, axis2=-1)))
    tolerance = 1e-7 * root[..., :, None] * root[..., None, :]
    symmetric = pt.all(pt.abs(matrix - matrix.mT) <= tolerance, axis=(-2, -1))
    return factor, symmetric & pt.all(pt.diagonal(factor, axis1=-2, axis2=-1) > 0, axis=-1)


def log_determinant(factor: Tensor) -> Tensor:
    """Return the log determinant of ``factor @ factor.T``."""
    return 2.0 * pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)


def times_own_matrix(rows: Tensor, stack: Tensor, owners: Indices, p: int) -> Tensor:
    """Multiply each row by its owner's matrix. A few owners need no copy of it for every row."""
    distinct, places = np.unique(owners, return_inverse=True)
    if len(distinct) > p:
        return (rows[:, :, None] * stack[owners]).sum(axis=1)
    return (rows @ stack[distinct])[places, np.arange(len(owners))]


# The labels of a model's nodes, and the graph priors behind an expression.


# The names of a variable's dimensions, as PyMC takes them.
Dims: TypeAlias = str | Sequence[str | None] | None


def node_labels(name: str, dims: Dims, model: pm.Model) -> Labels:
    if dims is None:
        return None
    if isinstance(dims, str) or len(dims) < 2 or len(set(dims)) < len(dims):
        raise ValueError(
            f"dims of {name!r} must end in two different names with the same labels, such as "
            f"('node', 'node_'); got {dims!r}."
        )
    *leading, rows, columns = (model.coords.get(dim) for dim in dims)
    if rows is not None and columns is not None and tuple(rows) != tuple(columns):
        raise ValueError(f"dims of {name!r} must have the same labels in the same order.")
    labels = rows or columns
    if any(axis is not None and len(set(axis)) < len(axis) for axis in (*leading, labels)):
        raise ValueError(f"dims of {name!r} repeat a label. Give each node its own.")
    return labels


def is_graph_prior(tensor: Tensor) -> bool:
    return tensor.owner is not None and hasattr(tensor.owner.op, "family")


def is_individual_matrix(tensor: Tensor) -> bool:
    """Tell whether a matrix has no step of its own, since it moves with the one it varies about."""
    return is_graph_prior(tensor) and tensor.owner.op.step_family is None


def priors_behind(matrix: Tensor) -> list[Tensor]:
    """Return the graph priors that ``matrix`` is made from directly."""
    used = value_ancestors([matrix])
    rvs = [
        v for v in used if v.owner and any(isinstance(i.type, RandomType) for i in v.owner.inputs)
    ]
    direct = value_ancestors([matrix], stop=rvs)
    return sorted((v for v in rvs if v in direct and is_graph_prior(v)), key=str)


def labels_behind(matrix: TensorLike, model: pm.Model) -> Labels:
    """Return the node labels of the one graph prior that ``matrix`` is made from, if any."""
    priors = priors_behind(matrix) if isinstance(matrix, pt.TensorVariable) else []
    if len(priors) != 1:
        return None
    dims = model.named_vars_to_dims.get(priors[0].name)
    return node_labels(priors[0].name, dims, model) or getattr(priors[0].tag, "node_labels", None)
