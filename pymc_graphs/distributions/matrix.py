"""What all random p x p matrices share: their size, labels, arguments and record in the trace."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs import _record
from pymc_graphs._checks import check_count, check_finite, check_square, check_symmetric
from pymc_graphs._symbolic import (
    Tensor,
    as_float_tensor,
    evaluate,
    example_value,
    is_constant,
    is_random,
    value_ancestors,
)
from pymc_graphs.kernels.jit import Array


class MatrixRV(RandomVariable):
    """A random matrix whose draws are made one at a time."""

    dtype = "float64"
    family: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]

    def named_parameters(self, node: Any) -> dict[str, Tensor]:
        return dict(zip(self.parameters, self.dist_params(node), strict=True))

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], np.ndarray]:
        """Return a function that makes one draw for one set of parameters."""
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *values, size = arguments
        cores = [
            v.shape[v.ndim - ndim :] for v, ndim in zip(values, self.ndims_params, strict=True)
        ]
        batches = [v.shape[: v.ndim - len(core)] for v, core in zip(values, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        varies = any(np.prod(shape) > 1 for shape in batches)
        values = [np.broadcast_to(v, batch + core) for v, core in zip(values, cores, strict=True)]
        draws: list[np.ndarray] = []
        for index in np.ndindex(batch):
            if varies or not draws:
                named = zip(self.parameters, values, strict=True)
                draw = self.sampler(**{name: v[index] for name, v in named})
            draws.append(draw(rng))
        return np.reshape(draws, batch + draws[0].shape).astype(self.dtype)


class MatrixPrior(Distribution):
    """A prior on one labelled matrix, which describes itself to the trace."""

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Tensor:
        model = pm.modelcontext(None)
        labels = _node_labels(name, dims, model)
        try:
            args = tuple(align("an argument", value, labels) for value in args)
            kwargs = {key: align(key, value, labels) for key, value in kwargs.items()}
            if kwargs.get("size") or np.size(kwargs.get("shape") or ()) not in (0, 2):
                raise ValueError("shape must be (p, p). Declare one variable for each matrix.")
            if dims is not None and not set(dims) <= set(model.dim_lengths):
                kwargs.setdefault("shape", cls.dist(*args, **_dist_only(kwargs)).type.shape)
            if isinstance(kwargs.get("initval"), np.ndarray | list):
                kwargs["initval"] = np.array(kwargs["initval"])
                rv = cls.dist(*args, **_dist_only(kwargs, dims, model))
                check_square("initval", kwargs["initval"], rv.type.shape[-1])
                cls._check_value("initval", kwargs["initval"].astype(float), rv)
            rv = super().__new__(cls, name, *args, dims=dims, **kwargs)
        except ValueError as error:
            raise ValueError(f"{cls.__name__} {name!r}: {error}") from None
        if rv in model.free_RVs:
            pm.Data(_record.entry(rv.name, rv.owner.op.family), _record.FORMAT_VERSION)
            for key, value in cls._recorded(rv).items():
                record(_record.entry(rv.name, key), value)
        return rv

    @classmethod
    def _check_value(cls, name: str, value: Array, rv: Tensor) -> None:
        """Raise unless ``value`` is in the support."""
        raise NotImplementedError

    @classmethod
    def _recorded(cls, rv: Tensor) -> dict[str, Tensor]:
        """Return the hyperparameters that summaries read from the trace."""
        return rv.owner.op.named_parameters(rv.owner)


def _dist_only(kwargs: dict[str, Any], dims: Any = None, model: Any = None) -> dict[str, Any]:
    """Return the keywords that ``dist`` takes, with the shape that ``dims`` implies."""
    others = {"initval", "observed", "transform", "default_transform", "total_size", "rng"}
    kept = {key: value for key, value in kwargs.items() if key not in others}
    if dims is not None and "shape" not in kept:
        kept["shape"] = tuple(model.dim_lengths[dim] for dim in dims)
    return kept


def record(name: str, value: Tensor) -> None:
    """Put a constant in the trace once, and anything else in every draw."""
    if value.type.shape == (1, 1):
        value = value[0, 0]
    if is_constant(value):
        pm.Data(name, evaluate(value))
    else:
        pm.Deterministic(name, value)


def _node_labels(name: str, dims: Any, model: Any) -> Sequence[Any] | None:
    if dims is None:
        return None
    if isinstance(dims, str) or len(dims) != 2 or dims[0] == dims[1]:
        raise ValueError(
            f"dims of {name!r} must be two different names with the same labels, such as "
            f"('node', 'node_'); got {dims!r}."
        )
    rows, columns = (model.coords.get(dim) for dim in dims)
    if rows is not None and columns is not None and tuple(rows) != tuple(columns):
        raise ValueError(f"dims of {name!r} must have the same labels in the same order.")
    labels = rows or columns
    if labels is not None and len(set(labels)) < len(labels):
        raise ValueError(f"dims of {name!r} repeat a label. Give each node its own.")
    return labels


def labels_behind(matrix: Any, model: Any) -> Sequence[Any] | None:
    """Return the node labels of the one graph prior that ``matrix`` is made from, if any."""
    if not isinstance(matrix, pt.TensorVariable):
        return None
    used = value_ancestors([matrix], stop=model.basic_RVs)
    priors = [rv for rv in model.free_RVs if rv in used and isinstance(rv.owner.op, MatrixRV)]
    if len(priors) != 1:
        return None
    return _node_labels(priors[0].name, model.named_vars_to_dims.get(priors[0].name), model)


def align(name: str, value: Any, labels: Sequence[Any] | None) -> Any:
    """Put a labelled argument in the order of the nodes. Anything else passes through."""
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    if isinstance(value, nx.Graph):
        if value.is_directed():
            raise ValueError("graph must be undirected. Call its to_undirected().")
        nodes = list(value)
        if set(nodes) == set(range(len(nodes))):
            nodes.sort()
        matrix = nx.to_numpy_array(value, nodelist=nodes, weight=None)
        index = pd.Index(nodes, tupleize_cols=False)
        name, value = "graph", pd.DataFrame(matrix, index=index, columns=index)
    if not isinstance(value, pd.DataFrame | pd.Series):
        return value
    if all(isinstance(axis, pd.RangeIndex) for axis in value.axes):
        return value.to_numpy()
    order = list(value.axes[-1] if labels is None else labels)
    positions = []
    for axis in value.axes:
        found = {label: i for i, label in enumerate(axis)}
        if len(axis) != len(order) or set(found) != set(order):
            raise ValueError(
                f"the labels of {name} must be those of the nodes. It lacks "
                f"{[label for label in order if label not in found][:5]} and adds "
                f"{[label for label in axis if label not in order][:5]}. Relabel it, or pass an "
                "array in the order of the nodes."
            )
        positions.append([found[label] for label in order])
    return value.to_numpy()[np.ix_(*positions)]


def resolve_size(p: Any, kwargs: dict[str, Any]) -> int:
    """Return the number of nodes, from ``p`` or the shape in ``kwargs``, which must agree."""
    shape = kwargs.get("shape")
    if shape is None:
        if p is None:
            raise ValueError("p is missing. Give the number of nodes as p, dims or shape.")
        return check_count("p", p, 2)
    lengths = tuple(int(evaluate(pt.as_tensor_variable(length))) for length in tuple(shape)[-2:])
    p = check_count("p", lengths[-1] if p is None else p, 2)
    if lengths != (p, p):
        raise ValueError(f"p is {p}, but dims or shape give {lengths}. Make them agree.")
    return p


def _shaped(name: str, value: Any, shape: tuple[int, ...], wanted: str) -> tuple[Tensor, Any]:
    """Return a parameter that is a scalar or has ``shape``, and a value that it takes."""
    tensor = as_float_tensor(name, value)
    example = example_value(tensor)
    found = tensor.type.shape if example is None else example.shape
    if tensor.ndim not in (0, len(shape)) or any(length not in (None, *shape) for length in found):
        raise ValueError(f"{name} must be {wanted}; its shape is {found}.")
    if tensor.ndim and tensor.type.shape != shape:
        tensor = pt.specify_shape(tensor, shape)
    return tensor, example


def scalar_parameter(name: str, value: Any) -> Tensor:
    return _shaped(name, value, (), "a scalar")[0]


def node_parameter(name: str, value: Any, p: int) -> Tensor:
    """Return a vector with an entry for each node."""
    tensor, _ = _shaped(name, value, (p,), f"a scalar or a vector of length {p}")
    return tensor if tensor.ndim else tensor * np.ones(p)


def edge_parameter(name: str, value: Any, p: int) -> Tensor:
    """Return a symmetric p x p matrix, or a 1 x 1 matrix for a scalar."""
    tensor, example = _shaped(name, value, (p, p), f"a scalar or a {p} x {p} matrix")
    if tensor.ndim == 0:
        return tensor[None, None]
    if example is not None:
        check_finite(name, off_diagonal(example))
        check_symmetric(name, np.where(np.eye(p, dtype=bool), 0.0, example))
    return tensor


def fixed_values(parameters: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """Return the current values of the parameters that are not random."""
    values = {name: example_value(v) for name, v in parameters.items() if not is_random(v)}
    return {name: value for name, value in values.items() if value is not None}


def off_diagonal(values: Array) -> Array:
    """Return the numbers that count in an edge parameter: a matrix's diagonal is ignored."""
    if values.ndim < 2 or values.size == 1:
        return values.ravel()
    return values[~np.eye(len(values), dtype=bool)]


def below_diagonal(matrix: Tensor, p: int) -> Tensor:
    """Return an entry for each pair of nodes, or the one entry of a 1 x 1 parameter."""
    if matrix.type.shape[-1] == 1:
        return matrix[..., 0]
    rows, columns = np.tril_indices(p, -1)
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
