"""The continuous spike-and-slab prior of Wang (2015)."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.symbolic import (
    as_float_tensor,
    evaluate,
    example_value,
    is_constant,
    is_random,
)
from pymc_graphs.distributions.parameters import default_pi, off_diagonal, resolve_size, safe_log
from pymc_graphs.distributions.shrinkage import ShrinkagePrior, ShrinkageRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.priors import SizedSlab, SpikeSlab
from pymc_graphs.kernels.columns.sizes import RELATIVE_WIDTH
from pymc_graphs.tables.checks import check_finite, check_positive, check_probability

# How far the sum of some weights may be from 1.
_ROUNDING = 1e-5


def has_point_mass(v0: Tensor, relevant: Callable[[Array], Array] = np.ravel) -> bool:
    """Tell whether some of the ``relevant`` spikes are fixed at a width of 0."""
    values = None if is_random(v0) else example_value(v0)
    return values is not None and bool(np.any(relevant(values) == 0))


def mixture_logp(value: Tensor, v0: Tensor, v1: Tensor, pi: Tensor) -> Tensor:
    """Under a point mass, return the log probability of 0, and elsewhere the log density."""
    if not has_point_mass(v0):
        return _normal_mixture_logp(value, v0, v1, pi)
    slab = safe_log(pi) - pt.log(v1) - 0.5 * (value / v1) ** 2 - 0.5 * np.log(2.0 * np.pi)
    # A forced edge may start at 0.
    pointed = pt.switch(pt.eq(value, 0) & (pi < 1), safe_log(1.0 - pi), slab)
    return pt.switch(
        v0 > 0, _normal_mixture_logp(value, pt.switch(v0 > 0, v0, v1), v1, pi), pointed
    )


def _normal_mixture_logp(value: Tensor, v0: Tensor, v1: Tensor, pi: Tensor) -> Tensor:
    spike = safe_log(1.0 - pi) - pt.log(v0) - 0.5 * (value / v0) ** 2
    slab = safe_log(pi) - pt.log(v1) - 0.5 * (value / v1) ** 2
    # Written out because the gradient of logaddexp overflows when one term dominates.
    larger, smaller = pt.switch(slab > spike, slab, spike), pt.switch(slab > spike, spike, slab)
    return larger + pt.softplus(smaller - larger) - 0.5 * np.log(2.0 * np.pi)


def mixture_conditions(v0: Tensor, v1: Tensor, pi: Tensor) -> list[Tensor]:
    return [v0 >= 0 if has_point_mass(v0) else v0 > 0, v0 < v1, pi >= 0, pi <= 1]


def check_mixture(values: dict[str, Array], relevant: Callable[[Array], Array]) -> None:
    """Raise if the ``relevant`` numbers in any of these parameter values are invalid."""
    for name, value in values.items():
        value = relevant(value)
        if name == "pi":
            check_probability(name, value)
        elif name == "v0":
            check_positive(name, value[value != 0])  # 0 is a point mass
        else:
            check_positive(name, value)
    if {"v0", "v1"} <= set(values) and np.any(relevant(values["v0"] - values["v1"]) >= 0):
        raise ValueError(
            "v0 must be smaller than v1: they are the standard deviations of the spike and of the "
            "slab."
        )


class SpikeSlabRV(ShrinkageRV):
    signature = "(a,a),(b,b),(c,c),(),(p)->(p,p)"
    parameters: ClassVar[tuple[str, ...]] = ("v0", "v1", "pi", "lam", "scale")
    kernel: ClassVar[type[SpikeSlab]] = SpikeSlab
    conjugate_parameters = ("pi", "v1", "lam")
    has_edges = has_spike = True

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        return mixture_logp(entries, **edge)

    def conditions(self, **edge: Tensor) -> list[Tensor]:
        return mixture_conditions(**edge)

    def point_masses(self, *edge: Tensor) -> tuple[Tensor, Tensor] | None:
        v0, _, pi, *_ = edge
        if not has_point_mass(v0, off_diagonal):
            return None
        can_be_zero = pt.eq(v0, 0)
        return can_be_zero, can_be_zero & pt.eq(pi, 0)

    def check(self, values: dict[str, Array]) -> None:
        edge = {name: value for name, value in values.items() if name in ("v0", "v1", "pi")}
        check_mixture(edge, off_diagonal)
        super().check({name: value for name, value in values.items() if name not in edge})


class SpikeSlabPrecisionRV(SpikeSlabRV):
    name = "graphs_spike_slab_precision"
    family = "spike_slab_precision"
    _print_name = ("SpikeSlabPrecision", "\\operatorname{SpikeSlabPrecision}")


class SpikeSlabCovarianceRV(SpikeSlabRV):
    name = "graphs_spike_slab_covariance"
    family = "spike_slab_covariance"
    kind = step_family = "covariance"
    _print_name = ("SpikeSlabCovariance", "\\operatorname{SpikeSlabCovariance}")


class SizedSlabPrecisionRV(SpikeSlabPrecisionRV):
    name = "graphs_sized_slab_precision"
    family = "sized_slab_precision"
    signature = "(a,a),(b,b),(c,c),(d,d),(e,e),(k),(g,k),(),(p)->(p,p)"
    parameters = ("v0", "v1", "pi", "signs", "classes", "sizes", "weights", "lam", "scale")
    shared_arrays = ("sizes", "weights")
    kernel = SizedSlab
    conjugate_parameters = ("pi", "weights", "lam")

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        sizes, weights = edge["sizes"].ravel(), edge["weights"].reshape(edge["weights"].shape[-2:])
        widths = pt.switch(pt.eq(sizes, 0), edge["v1"][..., None], RELATIVE_WIDTH * pt.abs(sizes))
        x, chances = entries[..., None], 0.5 + 0.5 * edge["signs"][..., None]
        logs = safe_log(weights)[edge["classes"].astype("int64")] - pt.log(widths)
        as_given = logs + safe_log(chances) - 0.5 * ((x + sizes) / widths) ** 2
        reversed_ = logs + safe_log(1.0 - chances) - 0.5 * ((x - sizes) / widths) ** 2
        largest = disconnected_grad(pt.maximum(as_given, reversed_).max(axis=-1, keepdims=True))
        total = pt.sum(pt.exp(as_given - largest) + pt.exp(reversed_ - largest), axis=-1)
        slab = safe_log(edge["pi"]) + largest[..., 0] + pt.log(total / np.sqrt(2.0 * np.pi))
        # A forced edge may start at 0.
        return pt.switch(pt.eq(entries, 0) & (edge["pi"] < 1), safe_log(1.0 - edge["pi"]), slab)

    def conditions(self, **edge: Tensor) -> list[Tensor]:
        weights = edge["weights"]
        return [
            *mixture_conditions(edge["v0"], edge["v1"], edge["pi"]),
            pt.abs(edge["signs"]) <= 1,
            edge["classes"] >= 0,
            weights >= 0,
            pt.abs(weights.sum(axis=-1) - 1.0) < _ROUNDING,
        ]

    def check(self, values: dict[str, Array]) -> None:
        values = dict(values)
        signs, classes, sizes, weights = (values.pop(name, None) for name in self.parameters[3:7])
        if signs is not None and np.any(np.abs(off_diagonal(signs)) > 1):
            raise ValueError("signs must lie between -1 and 1. Pass np.sign of your matrix.")
        if sizes is not None:
            check_finite("sizes", sizes)
        if weights is not None:
            check_probability("weights", weights)
            if np.any(np.abs(weights.sum(axis=-1) - 1.0) > _ROUNDING):
                raise ValueError("weights must sum to 1 over the sizes. Divide them by their sum.")
            if classes is not None:
                _check_classes(classes, weights.shape[-2])
        super().check(values)


def _check_classes(classes: Array, count: int) -> None:
    if not np.isin(off_diagonal(classes), np.arange(count)).all():
        raise ValueError(
            f"classes must hold whole numbers from 0 to {count - 1}, since each names a row of "
            "weights."
        )


class _SizedSlab(ShrinkagePrior):
    rv_op = SizedSlabPrecisionRV()

    @classmethod
    def with_sizes(
        cls,
        p: int,
        edge: dict[str, TensorLike],
        sizes: TensorLike,
        weights: TensorLike,
        others: tuple[TensorLike, TensorLike, dict[str, Any]],
    ) -> Tensor:
        v0, sizes = as_float_tensor("v0", edge["v0"]), as_float_tensor("sizes", sizes)
        if not is_constant(v0) or off_diagonal(evaluate(v0)).any():
            raise ValueError("sizes need a point mass for the spike. Pass v0=0.")
        values = evaluate(sizes) if is_constant(sizes) and sizes.ndim == 1 else np.empty(0)
        if not 0 < (count := len(np.unique(values))) == len(values):
            raise ValueError(
                "sizes must be a fixed vector of different numbers, such as [-0.2, 0, 0.2]. To "
                "learn them, list many and give weights a pm.Dirichlet."
            )
        weights = np.full(count, 1.0 / count) if weights is None else weights
        weights = pt.atleast_2d(as_float_tensor("weights", weights))
        example = example_value(weights)
        shape = (weights.type.shape[0] or 1, count) if example is None else example.shape
        if shape[1:] != (count,):
            raise ValueError(
                f"weights must have an entry for each of the {count} sizes, or a row of them for "
                f"each of the classes; its shape is {shape[-1:] if shape[0] == 1 else shape}."
            )
        if edge["classes"] is None and shape[0] > 1:
            raise ValueError("weights has several rows. Say in classes which each pair takes.")
        classes = 0 if edge["classes"] is None else edge["classes"]
        edge = edge | {"signs": 1.0 if edge["signs"] is None else edge["signs"], "classes": classes}
        if (example := example_value(as_float_tensor("classes", classes))) is not None:
            _check_classes(example, shape[0])
        return cls._build(p, edge, *others, {"sizes": sizes, "weights": weights})


class _SpikeSlabDistribution(ShrinkagePrior):
    @classmethod
    def dist(
        cls,
        p: int | None = None,
        v0: TensorLike = 0.02,
        v1: TensorLike = 1.0,
        pi: TensorLike = None,
        lam: TensorLike = 1.0,
        scale: TensorLike = None,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model."""
        p = resolve_size(p, kwargs)
        edge = {"v0": v0, "v1": v1, "pi": default_pi(p) if pi is None else pi}
        return cls._build(p, edge, lam, scale, kwargs)


class SpikeSlabPrecision(_SpikeSlabDistribution):
    r"""Spike-and-slab prior on a precision matrix: equation (7) of Wang (2015).

    .. math::

        f(\Omega) \propto \prod_{i<j} \left[(1 - \pi) N(\omega_{ij} \mid 0, v_0^2)
        + \pi N(\omega_{ij} \mid 0, v_1^2)\right] \prod_i \text{Exp}(\omega_{ii} \mid \lambda/2)

    on symmetric positive definite matrices. An edge is an entry that came from the slab.

    The normalising constant is intractable and ``logp`` omits it. A hyperprior on anything but
    ``scale`` is therefore tilted by that constant, as in the paper.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` or ``shape`` gives it.
    v0, v1 : scalar or symmetric matrix, default 0.02 and 1
        Standard deviations of the spike and of the slab, with ``0 <= v0 < v1``. With ``v0=0`` the
        spike is a point mass: absent edges are exact zeros, and only the Gibbs steps can sample it.
    pi : scalar or symmetric matrix, default ``min(2 / (p - 1), 1 / 2)``
        Weight of the slab. 0 forbids an edge and 1 forces it.
    lam : scalar, default 1
        Twice the rate of the diagonal's exponential prior.
    scale : vector, optional
        The size of each variable in the data's units, such as its standard deviation. The prior
        applies to ``diag(scale) @ omega @ diag(scale)``; ``omega`` stays in the data's units.
    sizes : vector, optional
        With ``v0=0``, makes the slab a mixture with a normal for each size. An entry is then near
        minus its size, give or take a fifth of it. If ``scale`` holds the residual standard
        deviations, a size is a partial correlation. The size 0 stands for ``N(0, v1**2)``.
    weights : vector or matrix, optional
        The sizes' probabilities, by default equal. A ``pm.Dirichlet`` learns them.
    signs : scalar or symmetric matrix, default 1
        The sign that each pair's sizes are multiplied by. Between -1 and 1 it is the expected
        value of that sign, so that 0 makes the slab symmetric.
    classes : symmetric matrix, optional
        Where ``weights`` has several rows, the number of each pair's row.

    See Also
    --------
    SpikeSlabCovariance : The same prior on a covariance matrix.
    GWishart : Another prior with edge probabilities.
    calibrate_pi : The ``pi`` for a wanted probability of an edge.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(50, 4))
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=4, scale=data.std(axis=0))
    ...     y = pm.MvNormal("y", tau=omega, observed=data)
    """

    rv_op = SpikeSlabPrecisionRV()

    @classmethod
    def dist(
        cls,
        p: int | None = None,
        v0: TensorLike = 0.02,
        v1: TensorLike = 1.0,
        pi: TensorLike = None,
        lam: TensorLike = 1.0,
        scale: TensorLike = None,
        *,
        sizes: TensorLike = None,
        weights: TensorLike = None,
        signs: TensorLike = None,
        classes: TensorLike = None,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model."""
        if sizes is None:
            if not (weights is None and signs is None and classes is None):
                raise ValueError("weights, signs and classes describe sizes. Pass those too.")
            return super().dist(p, v0, v1, pi, lam, scale, **kwargs)
        p = resolve_size(p, kwargs)
        pi = default_pi(p) if pi is None else pi
        edge = {"v0": v0, "v1": v1, "pi": pi, "signs": signs, "classes": classes}
        return _SizedSlab.with_sizes(p, edge, sizes, weights, (lam, scale, kwargs))


class SpikeSlabCovariance(_SpikeSlabDistribution):
    """Spike-and-slab prior on a covariance matrix, whose missing edges are marginal independences.

    The density and the parameters are those of `SpikeSlabPrecision`, except that the prior applies
    to ``diag(1 / scale) @ sigma @ diag(1 / scale)``.

    See Also
    --------
    SpikeSlabPrecision : For conditional independences.
    CovarianceLasso : Shrinkage without edge probabilities.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(50, 4))
    >>> with pm.Model():
    ...     sigma = pg.SpikeSlabCovariance("sigma", p=4)
    ...     y = pm.MvNormal("y", cov=sigma, observed=data)
    """

    rv_op = SpikeSlabCovarianceRV()
