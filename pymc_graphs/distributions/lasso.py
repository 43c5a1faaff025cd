"""The Bayesian graphical lassos of Wang (2012)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions.parameters import resolve_size
from pymc_graphs.distributions.shrinkage import ShrinkagePrior, ShrinkageRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.priors import AdaptiveLasso, Lasso


class LassoRV(ShrinkageRV):
    signature = "(),(p)->(p,p)"
    parameters = ("lam", "scale")
    kernel = Lasso
    # lam only rescales the matrix, and the cone is invariant to that: (9) of Wang (2012).
    untilted = ("lam", "scale")

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        return pt.log(lam / 2.0) - lam * pt.abs(entries)

    def lam_statistics(self, matrix: Array) -> tuple[float, float]:
        """Section 2.5 of Wang (2012)."""
        return len(matrix) * (len(matrix) + 1) / 2, 0.5 * np.abs(matrix).sum()


class GraphicalLassoRV(LassoRV):
    name = "graphs_graphical_lasso"
    family = "graphical_lasso"
    _print_name = ("GraphicalLasso", "\\operatorname{GraphicalLasso}")


class CovarianceLassoRV(LassoRV):
    name = "graphs_covariance_lasso"
    family = "covariance_lasso"
    kind = step_family = "covariance"
    _print_name = ("CovarianceLasso", "\\operatorname{CovarianceLasso}")


class AdaptiveGraphicalLassoRV(ShrinkageRV):
    name = "graphs_adaptive_graphical_lasso"
    family = "adaptive_graphical_lasso"
    signature = "(a,a),(b,b),(),(p)->(p,p)"
    parameters = ("r", "s", "lam", "scale")
    kernel = AdaptiveLasso
    _print_name = ("AdaptiveGraphicalLasso", "\\operatorname{AdaptiveGraphicalLasso}")

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        r, s = edge["r"], edge["s"]
        return pt.log(r / (2.0 * s)) - (1.0 + r) * pt.log1p(pt.abs(entries) / s)


class _LassoDistribution(ShrinkagePrior):
    @classmethod
    def dist(
        cls, p: int | None = None, lam: TensorLike = 1.0, scale: TensorLike = None, **kwargs: Any
    ) -> Tensor:
        """Create the distribution outside a model."""
        return cls._build(resolve_size(p, kwargs), {}, lam, scale, kwargs)


class GraphicalLasso(_LassoDistribution):
    r"""Graphical lasso prior on a precision matrix: equation (2) of Wang (2012).

    .. math::

        f(\Omega) \propto \prod_{i<j} \frac{\lambda}{2} e^{-\lambda |\omega_{ij}|}
        \prod_i \text{Exp}(\omega_{ii} \mid \lambda/2)

    on symmetric positive definite matrices. ``logp`` omits the normalising constant, which does
    not depend on ``lam``, so any hyperprior on ``lam`` means what it says.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` or ``shape`` gives it.
    lam : scalar, default 1
        The penalty.
    scale : vector, optional
        As for `SpikeSlabPrecision`.

    See Also
    --------
    AdaptiveGraphicalLasso, GraphicalHorseshoe : These shrink large entries less.
    SpikeSlabPrecision : For edge probabilities.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.GraphicalLasso("omega", p=4, lam=pm.Gamma("lam", 1, 0.01))
    """

    rv_op = GraphicalLassoRV()


class CovarianceLasso(_LassoDistribution):
    """Lasso prior on a covariance matrix: equation (6) of Wang (2015).

    The density and the parameters are those of `GraphicalLasso`, except that the prior applies to
    ``diag(1 / scale) @ sigma @ diag(1 / scale)``.

    See Also
    --------
    GraphicalLasso : The same prior on a precision matrix.
    SpikeSlabCovariance : For edge probabilities.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = pg.CovarianceLasso("sigma", p=4)
    """

    rv_op = CovarianceLassoRV()


class AdaptiveGraphicalLasso(ShrinkagePrior):
    r"""Adaptive lasso prior on a precision matrix: equations (13) and (14) of Wang (2012).

    Each entry has its own Gamma-distributed penalty, which integrates to

    .. math::

        f(\Omega) \propto \prod_{i<j} \frac{r}{2s} \left(1 + \frac{|\omega_{ij}|}{s}\right)^{-1-r}
        \prod_i \text{Exp}(\omega_{ii} \mid \lambda/2)

    on symmetric positive definite matrices. ``logp`` omits the normalising constant, so a
    hyperprior on anything but ``scale`` is tilted by it.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` or ``shape`` gives it.
    r, s : scalar or symmetric matrix, default 0.01 and 1e-6
        Shape and rate of the penalties. Keep ``s`` well below the smallest entry that matters.
    lam : scalar, default 1
        Twice the rate of the diagonal's exponential prior.
    scale : vector, optional
        As for `SpikeSlabPrecision`.

    See Also
    --------
    GraphicalLasso : One penalty for all entries.
    GraphicalHorseshoe : Another prior that spares large entries.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.AdaptiveGraphicalLasso("omega", p=4)
    """

    rv_op = AdaptiveGraphicalLassoRV()

    @classmethod
    def dist(
        cls,
        p: int | None = None,
        r: TensorLike = 1e-2,
        s: TensorLike = 1e-6,
        lam: TensorLike = 1.0,
        scale: TensorLike = None,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model."""
        return cls._build(resolve_size(p, kwargs), {"r": r, "s": s}, lam, scale, kwargs)
