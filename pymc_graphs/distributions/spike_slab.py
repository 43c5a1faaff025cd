"""The continuous spike-and-slab prior of Wang (2015)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.symbolic import example_value, is_random
from pymc_graphs.distributions.parameters import default_pi, off_diagonal, resolve_size, safe_log
from pymc_graphs.distributions.shrinkage import ShrinkagePrior, ShrinkageRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.priors import SpikeSlab
from pymc_graphs.tables.checks import check_positive, check_probability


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
    parameters = ("v0", "v1", "pi", "lam", "scale")
    kernel = SpikeSlab
    conjugate_parameters = ("pi", "v1", "lam")
    has_edges = has_spike = True

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        return mixture_logp(entries, **edge)

    def conditions(self, **edge: Tensor) -> list[Tensor]:
        return mixture_conditions(**edge)

    def point_masses(self, *edge: Tensor) -> tuple[Tensor, Tensor] | None:
        v0, _, pi = edge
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
