"""The common part of the continuous priors: independent entries, restricted to the cone."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.raise_op import CheckAndRaise

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.private import default_transforms, log_densities, support_points
from pymc_graphs.backend.symbolic import is_random, known_shape
from pymc_graphs.distributions.matrix import MatrixPrior, MatrixRV
from pymc_graphs.distributions.parameters import (
    batch_shape,
    below_diagonal,
    checked_cholesky,
    edge_parameter,
    fixed_values,
    node_parameter,
    off_diagonal,
    scalar_parameter,
)
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.forward import draw_prior
from pymc_graphs.kernels.columns.shrinkage import Shrinkage
from pymc_graphs.tables.checks import check_positive, check_positive_definite
from pymc_graphs.tables.labels import align, first_labels

_WRONG_STEP = (
    "A matrix with v0=0 is no longer symmetric and positive definite. Only PrecisionGibbs and "
    "CovarianceGibbs can sample a point mass: leave it out of other step methods, ADVI and "
    "find_MAP, or give v0 a small positive value."
)


class ShrinkageRV(MatrixRV):
    """A family's parameters are its edge parameters, then ``lam`` and ``scale``."""

    __props__ = (*MatrixRV.__props__, "tilted", "objection")

    kernel: ClassVar[type[Shrinkage]]
    # Whether each entry has an indicator.
    has_edges: ClassVar[bool] = False
    # The parameters that the normalising constant does not depend on.
    untilted: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(
        self, *args: Any, tilted: tuple[str, ...] = (), objection: str = "", **kwargs: Any
    ) -> None:
        """``tilted`` names the random parameters. `distributions.tilt` sets any ``objection``."""
        super().__init__(*args, **kwargs)
        self.tilted, self.objection = tilted, objection

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        """Return the log density of off-diagonal entries, without the restriction."""
        raise NotImplementedError

    def conditions(self, **edge: Tensor) -> list[Tensor]:
        """Return what must hold for the edge parameters to be valid."""
        return [value > 0 for value in edge.values()]

    def point_masses(self, *edge: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return which entries can be exactly zero, and which must be; None if none can."""
        return None

    def check(self, values: dict[str, Array]) -> None:
        """Raise if any of these parameter values is invalid."""
        for name, value in values.items():
            check_positive(name, value if name in ("lam", "scale") else off_diagonal(value))

    def units(self, scale: Array | Tensor) -> Array | Tensor:
        """Return ``d`` such that the prior applies to ``diag(d) @ matrix @ diag(d)``."""
        return scale if self.kind == "precision" else 1.0 / scale

    def numeric(self, lam: Array, scale: Array, **edge: Array) -> tuple[Shrinkage, Array]:
        """Return the kernels' view of the prior, and its `units`."""
        return self.kernel(len(scale), float(lam), **edge), self.units(scale)

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        self.check(parameters)
        if self.objection:
            text = (
                f"Forward draws do not follow this model's joint prior: {' and '.join(self.tilted)}"
                " would be drawn from the hyperprior alone, while the model tilts it by the "
                "probability that the matrix is positive definite. Use pg.sample_prior_predictive."
            )
            if self.objection == "refuse":
                raise ValueError(text)
            warnings.warn(text, stacklevel=1)
        prior, units = self.numeric(**parameters)
        return lambda rng: draw_prior(rng, prior) / np.outer(units, units)


class ShrinkagePrior(MatrixPrior):
    """Base class of the continuous priors."""

    @classmethod
    def _build(
        cls,
        p: int,
        edge: dict[str, TensorLike],
        lam: TensorLike,
        scale: TensorLike,
        kwargs: dict[str, Any],
    ) -> Tensor:
        labels = first_labels([*edge.values(), scale])
        batch = batch_shape(kwargs)
        scale = align("scale", 1.0 if scale is None else scale, labels)
        parameters = {
            name: edge_parameter(name, align(name, value, labels), p, batch)
            for name, value in edge.items()
        }
        parameters["lam"] = scalar_parameter("lam", lam, batch)
        parameters["scale"] = node_parameter("scale", scale, p, batch)
        cls.rv_op.check(fixed_values(parameters))
        rv = super().dist(list(parameters.values()), **kwargs)
        random = (name for name, value in parameters.items() if is_random(value))
        tilted = tuple(name for name in random if name not in cls.rv_op.untilted)
        if tilted and isinstance(rv, pt.TensorVariable):
            return type(cls.rv_op)(tilted=tilted).make_node(*rv.owner.inputs).outputs[1]
        return rv

    @classmethod
    def _check_value(cls, name: str, value: Array, parameters: dict[str, Array]) -> None:
        check_positive_definite(name, value)


def support_correlation(p: int) -> Array:
    """Return the support point at unit diagonal.

    It is slightly off the identity, where some densities have a pole or a kink. This also lets
    the step tell the default start from one that the user chose.
    """
    return np.where(np.eye(p, dtype=bool), 1.0, 1e-3 / p)


@support_points.register(ShrinkageRV)
def _shrinkage_support_point(op: ShrinkageRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    lam, scale = inputs[-2:]
    root = pt.sqrt(2.0 / lam)[..., None] / op.units(scale)
    p = scale.type.shape[-1]
    matrix = root[..., :, None] * root[..., None, :] * support_correlation(p)
    if (masses := op.point_masses(*inputs[2:-2])) is not None:
        _, must_be_zero = masses
        matrix = pt.switch(must_be_zero & ~np.eye(p, dtype=bool), 0.0, matrix)
    return matrix if rv.ndim == 2 else pt.broadcast_to(matrix, known_shape(rv))


@log_densities.register(ShrinkageRV)
def _shrinkage_logp(
    op: ShrinkageRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: Any
) -> Tensor:
    (value,) = values
    *matrices, lam, scale = inputs[2:]
    p = scale.type.shape[-1]
    units = op.units(scale)
    edge = {name: below_diagonal(m, p) for name, m in zip(op.parameters, matrices, strict=False)}
    scaled = value * units[..., :, None] * units[..., None, :]
    diagonal = pt.diagonal(scaled, axis1=-2, axis2=-1)
    logp = (
        op.entry_logp(below_diagonal(scaled, p), lam[..., None], **edge).sum(axis=-1)
        + p * pt.log(lam / 2.0)
        - lam / 2.0 * diagonal.sum(axis=-1)
        # The Jacobian of the rescaling, which keeps the constant free of a random scale.
        + (p + 1) * pt.log(units).sum(axis=-1)
    )
    valid = checked_cholesky(value)[1]
    if (masses := op.point_masses(*matrices)) is not None:
        can_be_zero, _ = masses
        logp -= ((can_be_zero & pt.eq(value, 0)).sum(axis=-1) * pt.log(units)).sum(axis=-1)
        # A generic step breaks the symmetry at once, and would then never move.
        logp = CheckAndRaise(ValueError, _WRONG_STEP)(logp, pt.all(valid))
    return check_parameters(
        pt.switch(valid, logp, -np.inf),
        lam > 0,
        scale > 0,
        *op.conditions(**edge),
        msg=f"valid {', '.join(op.parameters)}",
    )


@default_transforms.register(ShrinkageRV)
def _shrinkage_transform(op: ShrinkageRV, rv: Tensor) -> PositiveDefinite | None:
    if op.point_masses(*rv.owner.inputs[2:-2]) is not None:
        return None  # its round trip would spoil exact zeros
    return PositiveDefinite(rv.owner.inputs[-1].type.shape[-1])
