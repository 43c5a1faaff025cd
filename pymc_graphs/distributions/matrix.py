"""What all random p x p matrices share: drawing, registering, and their record in the trace."""

from collections.abc import Callable
from inspect import signature
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs import _record
from pymc_graphs._checks import check_square
from pymc_graphs._labels import align, first_labels
from pymc_graphs._symbolic import Tensor, evaluate, is_constant
from pymc_graphs.distributions.labels import labels_behind, node_labels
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
        labels = node_labels(name, dims, model)
        try:
            kwargs = signature(cls.dist).bind_partial(*args, **kwargs).arguments
            kwargs |= kwargs.pop("kwargs", {})
            inherited = labels_behind(kwargs.get("graph"), model)
            if (
                labels
                and inherited
                and labels != tuple(inherited)
                and set(labels) == set(inherited)
            ):
                raise ValueError("dims must list the nodes in the same order as its graph does.")
            labels = labels or inherited or first_labels(kwargs.values())
            kwargs = {key: align(key, value, labels) for key, value in kwargs.items()}
            if kwargs.get("size") or np.size(kwargs.get("shape") or ()) not in (0, 2):
                raise ValueError("shape must be (p, p). Declare one variable for each matrix.")
            if dims is not None and not set(dims) <= set(model.dim_lengths):
                kwargs.setdefault("shape", cls.dist(**_dist_only(kwargs)).type.shape)
            if isinstance(kwargs.get("initval"), np.ndarray | list):
                kwargs["initval"] = np.array(kwargs["initval"])
                rv = cls.dist(**_dist_only(kwargs, dims, model))
                check_square("initval", kwargs["initval"], rv.type.shape[-1])
                cls._check_value("initval", kwargs["initval"].astype(float), rv)
            rv = super().__new__(cls, name, dims=dims, **kwargs)
        except ValueError as error:
            raise ValueError(f"{cls.__name__} {name!r}: {error}") from None
        # Without dims, this is how later arguments find the order that the first one set.
        rv.tag.node_labels = labels
        if rv in model.free_RVs:
            p = rv.type.shape[-1]
            record(_record.entry(rv.name, rv.owner.op.family), _record.FORMAT_VERSION)
            record(_record.entry(rv.name, "p"), p)
            if dims is not None:
                record(_record.entry(rv.name, "order"), np.arange(p), (dims[0],))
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


def record(name: str, value: Any, dims: tuple[str, ...] | None = None) -> None:
    """Put a constant in the trace once, and anything else in every draw."""
    value = pt.as_tensor_variable(value)
    if value.type.shape == (1, 1):
        value = value[0, 0]
    if is_constant(value):
        # Not pm.Data, which the user could set without any effect on the model.
        model = pm.modelcontext(None)
        model.register_data_var(
            pt.constant(evaluate(value).astype(float), model.name_for(name)), dims
        )
    else:
        pm.Deterministic(name, value)
