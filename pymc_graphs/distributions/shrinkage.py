"""The common part of the continuous priors: independent entries, restricted to the cone."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.private import default_transforms, log_densities, support_points
from pymc_graphs.backend.symbolic import is_random, known_shape, substitute
from pymc_graphs.distributions.matrix import MatrixPrior, MatrixRV, PositiveDefinite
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
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.chain import draw_prior, draw_unrestricted
from pymc_graphs.kernels.columns.priors import Shrinkage
from pymc_graphs.tables.checks import check_positive, check_positive_definite
from pymc_graphs.tables.labels import align, first_labels

_WRONG_STEP = (
    "A matrix with v0=0 is no longer symmetric and positive definite. Only PrecisionGibbs and "
    "CovarianceGibbs can sample a point mass: leave it out of other step methods, ADVI and "
    "find_MAP, or give v0 a small positive value."
)


class ShrinkageRV(MatrixRV):
    """A family's parameters are those of the edges, any shared arrays, ``lam`` and ``scale``."""

    __props__ = (*MatrixRV.__props__, "tilted", "objection")

    kernel: ClassVar[type[Shrinkage]]
    step_family = "precision"
    conjugate_parameters: ClassVar[tuple[str, ...]] = ("lam",)
    has_edge_parameters = True
    # The parameters that the normalising constant does not depend on.
    untilted: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(
        self, *args: Any, tilted: tuple[str, ...] = (), objection: str = "", **kwargs: Any
    ) -> None:
        """``tilted`` names the random parameters. A rewrite below sets any ``objection``."""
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

    def lam_statistics(self, matrix: Array) -> tuple[float, float]:
        """Return what a matrix adds to the shape and to the rate of a Gamma prior on ``lam``."""
        return len(matrix), 0.5 * matrix.trace()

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
        shared: dict[str, Tensor] | None = None,
    ) -> Tensor:
        labels = first_labels([*edge.values(), scale])
        batch = batch_shape(kwargs)
        scale = align("scale", 1.0 if scale is None else scale, labels)
        parameters = {
            name: edge_parameter(name, align(name, value, labels), p, batch)
            for name, value in edge.items()
        }
        parameters |= shared or {}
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
    edge = {
        name: given if name in op.shared_arrays else below_diagonal(given, p)
        for name, given in zip(op.parameters, matrices, strict=False)
    }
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


# Objecting to forward draws of a matrix together with hyperparameters that its prior tilts.
#
# Only when a graph is compiled is it known whether the hyperparameters are drawn too, or are given,
# as by a trace. So a rewrite decides, and the matrix's op objects when it comes to draw.


# Forward draws are refused if the tilt moves more than this share of the hyperprior.
_TOLERATED = 0.4
# The hyperparameters that are tried, the matrices for each, and the most matrices of a batch.
_POINTS, _TRIALS, _MOST_MATRICES = 48, 48, 4
# Beyond so many nodes, the tilt takes long to measure, and is large for any useful prior.
_MOST_NODES = 60


def tilt_size(node: Apply) -> float:
    """Return the total variation distance between the hyperprior as written and in effect."""
    op, rng = node.op, np.random.default_rng(0)
    if node.outputs[1].type.shape[-1] > _MOST_NODES:
        return 1.0
    parameters = list(op.dist_params(node))
    generators = [
        v for v in ancestors(parameters) if isinstance(v.type, RandomType) and not v.owner
    ]
    copies = substitute(parameters, {v: pytensor.shared(rng.spawn(1)[0]) for v in generators})
    draws = pm.draw(copies, _POINTS, random_seed=rng, mode="FAST_COMPILE")
    chances = np.array([_chance_of_validity(rng, op, point) for point in zip(*draws, strict=True)])
    return 0.5 * float(np.abs(chances / chances.mean() - 1.0).mean()) if chances.any() else 1.0


def _chance_of_validity(rng: np.random.Generator, op: ShrinkageRV, values: tuple[Array]) -> float:
    """Return how often independent entries make every matrix of a batch positive definite."""
    ranks = list(zip(values, op.ndims_params, strict=True))
    batch = np.broadcast_shapes(*(value.shape[: value.ndim - rank] for value, rank in ranks))
    whole = [np.broadcast_to(v, batch + v.shape[v.ndim - rank :]) for v, rank in ranks]
    chances = []
    for index in list(np.ndindex(batch))[:_MOST_MATRICES]:
        prior, _ = op.numeric(**{k: v[index] for k, v in zip(op.parameters, whole, strict=True)})
        trials = draw_unrestricted(rng, prior, _TRIALS)
        chances.append(np.mean(np.linalg.eigvalsh(trials)[:, 0] > 0))
    return float(np.prod(chances))


@node_rewriter([ShrinkageRV])
def _object_to_tilted_draws(graph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    op = node.op
    parameters = op.named_parameters(node)
    if op.objection or not any(is_random(parameters[name]) for name in op.tilted):
        return None
    roots = (v for v in ancestors(parameters.values()) if v.owner is None)
    can_measure = all(isinstance(v, Constant | SharedVariable) for v in roots)
    objection = "refuse" if can_measure and tilt_size(node) > _TOLERATED else "warn"
    return type(op)(tilted=op.tilted, objection=objection).make_node(*node.inputs).outputs


# By then a draw that serves only for its shape is gone.
optdb.register(
    "graphs_tilt", in2out(_object_to_tilted_draws), "fast_run", "fast_compile", position=40
)
