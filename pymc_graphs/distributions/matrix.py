"""What all random p x p matrices share: drawing, and registering in a model."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions.parameters import (
    Dims,
    batch_shape,
    by_keyword,
    checked_cholesky,
    fixed_values,
    index_tensors,
    labels_behind,
    node_labels,
    plain_lengths,
)
from pymc_graphs.distributions.recording import default_dims, record_prior
from pymc_graphs.distributions.stepping import OwnStep
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.checks import check_square
from pymc_graphs.tables.labels import (
    Dim,
    Labels,
    align,
    align_to_dims,
    first_labels,
    labelled_axes,
    model_dims,
    without_weights,
)

# The op of each graph prior, by the name under which a trace records it.
FAMILIES: dict[str, type["MatrixRV"]] = {}


class MatrixRV(RandomVariable, OwnStep):
    """A random matrix whose draws are made one at a time. One with a ``family`` is a graph prior.

    The steps and the summaries know a prior by these attributes and methods alone.
    """

    dtype = "float64"
    family: ClassVar[str]
    # Whether the variable is a "precision" matrix, a "covariance" matrix or a "graph".
    kind: ClassVar[str] = "precision"
    parameters: ClassVar[tuple[str, ...]]
    # The parameters that summaries do not need, and those that can have a conjugate hyperprior.
    unrecorded: ClassVar[tuple[str, ...]] = ()
    conjugate_parameters: ClassVar[tuple[str, ...]] = ()
    # The arrays among the parameters whose axes are not the nodes'. A batch shares them.
    shared_arrays: ClassVar[tuple[str, ...]] = ()
    # Whether each pair is an edge or not, and whether a pair that is none has a spike's law.
    has_edges: ClassVar[bool] = False
    has_spike: ClassVar[bool] = False
    # Whether a parameter that is a matrix has a value for each pair, and so must be symmetric.
    has_edge_parameters: ClassVar[bool] = False
    # Whether its sampler can `rescale` the nodes by a draw from the prior.
    has_conjugate_scales: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "family" in vars(cls):
            FAMILIES[cls.family] = cls

    def allows_transform(self, transform: Transform) -> bool:
        """Tell whether its step can read a point that holds the matrix in this form."""
        return isinstance(transform, PositiveDefinite)

    def require_density(self, node: Apply) -> None:
        """Raise if these parameters would leave its ``logp`` without a term that matters."""

    def graph_variable(self, node: Apply) -> Tensor | None:
        """Return the random graph that the matrix lives on, if there is one."""
        return None

    def named_parameters(self, node: Apply) -> dict[str, Tensor]:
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
    """A prior on a labelled matrix or a batch of them, which describes itself to the trace."""

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Tensor:
        model = pm.modelcontext(None)
        labels = node_labels(name, dims, model)
        try:
            kwargs = by_keyword(cls.dist, args, kwargs)
            inherited = labels_behind(kwargs.get("graph", kwargs.get("centre")), model)
            if (
                labels
                and inherited
                and set(labels) == set(inherited)
                and tuple(labels) != tuple(inherited)
            ):
                source = "graph" if "graph" in kwargs else "centre"
                raise ValueError(
                    f"dims must list the nodes in the same order as its {source} does."
                )
            labels = labels or inherited or first_labels(kwargs.values())
            named = model_dims(model, dims or ())
            kwargs = {key: cls._aligned(key, v, named, labels) for key, v in kwargs.items()}
            shape = kwargs["shape"] = cls._shape(model, dims, kwargs)
            if dims is None and len(shape) > 2:
                dims = default_dims(model.name_for(name), len(shape))
            if isinstance(kwargs.get("initval"), np.ndarray | list):
                kwargs["initval"] = cls._checked_start(np.array(kwargs["initval"]), kwargs)
            rv = super().__new__(cls, name, dims=dims, **kwargs)
        except ValueError as error:
            raise ValueError(f"{cls.__name__} {name!r}: {error}") from None
        # Without dims, this is how later arguments find the order that the first one set.
        rv.tag.node_labels = labels
        if rv in model.free_RVs:
            record_prior(rv, cls._graph(rv), cls._population(rv))
        return rv

    @classmethod
    def _aligned(cls, key: str, value: TensorLike, dims: list[Dim], labels: Labels) -> TensorLike:
        """Put a labelled argument in the order of the nodes and of the leading dimensions."""
        if key == "graph" or (cls.rv_op.kind == "graph" and key not in cls.rv_op.parameters):
            value = without_weights(value)
        labelled = labelled_axes(value)
        if labelled is None:
            return value
        ndim = labelled[0].ndim
        if len(dims) <= 2 and ndim <= 2:
            return align(key, value, labels)
        rank = dict(zip(cls.rv_op.parameters, cls.rv_op.ndims_params, strict=True)).get(key, 2)
        leading = [(None, None)] * (ndim - rank - len(dims[:-2])) + dims[:-2]
        if rank == 2 and ndim == 1:  # a scalar for each matrix
            return align_to_dims(key, value, leading)[..., None, None]
        nodes = [(dim, labels) for dim, _ in dims[-2:] or [(None, None)] * 2]
        return align_to_dims(key, value, leading + nodes[:rank])

    @classmethod
    def _shape(cls, model: pm.Model, dims: Dims, kwargs: dict[str, Any]) -> tuple[int, ...]:
        """Return the shape in plain numbers, since the samplers must know it beforehand."""
        lengths = kwargs.get("shape")
        if lengths is None and dims is not None and set(dims) <= set(model.dim_lengths):
            lengths = [model.dim_lengths[dim] for dim in dims]
        if lengths is None:
            given = _dist_only(kwargs)
            if dims is not None and len(dims) > 2 and set(dims[:-2]) <= set(model.dim_lengths):
                given["size"] = tuple(model.dim_lengths[dim] for dim in dims[:-2])
            *batch, p, _ = cls.dist(**given).type.shape
            lengths = *(batch_shape(given) or batch), p, p
        kwargs.pop("size", None)
        if isinstance(lengths, Integral) or len(tuple(lengths)) < 2:
            raise ValueError("shape must end in (p, p).")
        return plain_lengths(lengths)

    @classmethod
    def _checked_start(cls, start: np.ndarray, kwargs: dict[str, Any]) -> np.ndarray:
        rv = cls.dist(**_dist_only(kwargs))
        shape = kwargs["shape"]
        *batch, p, _ = shape
        check_square("initval", np.empty(start.shape[-2:]), p)
        start = np.broadcast_to(start, shape).copy()
        fixed = fixed_values({"graph": rv.owner.inputs[2]} if "graph" in kwargs else {})
        for index in np.ndindex(*batch):
            parameters = {key: np.broadcast_to(value, shape)[index] for key, value in fixed.items()}
            cls._check_value("initval", start[index].astype(float), parameters)
        return start

    @classmethod
    def _check_value(cls, name: str, value: Array, parameters: dict[str, Array]) -> None:
        """Raise unless one matrix is in the support, given its graph if that is fixed."""
        raise NotImplementedError

    @classmethod
    def _graph(cls, rv: Tensor) -> Tensor | None:
        """Return the random graph that the matrix lives on."""
        return None

    @classmethod
    def _population(cls, rv: Tensor) -> Tensor | None:
        """Return the graph prior that the matrices vary about."""
        return None


def _dist_only(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that ``dist`` takes."""
    others = {"initval", "observed", "transform", "default_transform", "total_size", "rng"}
    return {key: value for key, value in kwargs.items() if key not in others}


# Maps from constrained matrices to vectors, for NUTS, ADVI and ``find_MAP``.


class PositiveDefinite(Transform):
    """The symbolic twin of `pymc_graphs.kernels.numerics.linalg.pack`."""

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, p: int) -> None:
        self.p = p
        self._diagonal = np.cumsum(np.arange(1, p + 1)) - 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        factor, valid = checked_cholesky(value)
        message = "initval must be a symmetric positive definite matrix. Mend it or leave it out."
        factor = CheckAndRaise(ValueError, message)(factor, pt.all(valid))
        sizes = pt.diagonal(factor, axis1=-2, axis2=-1)
        rows, columns = index_tensors(np.tril_indices(self.p))
        packed = (factor / sizes[..., None])[..., rows, columns]
        return pt.set_subtensor(packed[..., self._diagonal], pt.log(sizes))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows, columns = index_tensors(np.tril_indices(self.p))
        unit = pt.zeros((*value.shape[:-1], self.p, self.p))
        unit = pt.set_subtensor(unit[..., rows, columns], value)
        nodes = np.arange(self.p)
        unit = pt.set_subtensor(unit[..., nodes, nodes], 1.0)
        factor = unit * pt.exp(value[..., self._diagonal, None])
        matrix = factor @ factor.mT
        # A general matrix product is symmetric only up to rounding.
        return 0.5 * (matrix + matrix.mT)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.p * np.log(2.0) + (self.p + 1) * value[..., self._diagonal].sum(axis=-1)


class FreeEntries(Transform):
    """The diagonal and the edges of a matrix on a known graph. Its zeros stay exact."""

    name = "free"
    ndim_supp = 2

    def __init__(self, adjacent: np.ndarray) -> None:
        self.free = adjacent | np.eye(len(adjacent), dtype=bool)
        self.rows, self.columns = np.nonzero(np.tril(self.free))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        valid = pt.all(checked_cholesky(value)[1]) & pt.all(self.free | pt.eq(value, 0))
        message = "initval must be symmetric, positive definite, and 0 where the graph has no edge."
        rows, columns = index_tensors((self.rows, self.columns))
        return CheckAndRaise(ValueError, message)(value, valid)[..., rows, columns]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows, columns = index_tensors((self.rows, self.columns))
        matrix = pt.zeros((*value.shape[:-1], *self.free.shape))
        matrix = pt.set_subtensor(matrix[..., rows, columns], value)
        return pt.set_subtensor(matrix[..., columns, rows], value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value[..., 0])
