"""The horseshoe prior on a precision matrix."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions.parameters import resolve_size
from pymc_graphs.distributions.shrinkage import ShrinkagePrior, ShrinkageRV
from pymc_graphs.kernels.columns.priors import Horseshoe

_SPLIT = 3.0
_SERIES = np.cumprod(-1.0 / np.arange(1, 25)) / np.arange(1, 25)
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)


def _scaled_exponential_integral(x: Tensor) -> Tensor:
    """Return ``exp(x) E1(x)``, which PyTensor lacks, to a relative 1e-10.

    Small arguments use the power series, and large ones Gauss-Laguerre quadrature.
    """
    small = pt.clip(x, 1e-200, _SPLIT)  # the pole at 0 is integrable, and NUTS needs finite values
    series = 0.0
    for coefficient in _SERIES[::-1]:
        series = (series + coefficient) * small
    near = pt.exp(small) * (-np.euler_gamma - pt.log(small) - series)
    far = (_WEIGHTS / (x[..., None] + _NODES)).sum(axis=-1)
    return pt.switch(x < _SPLIT, near, far)


class GraphicalHorseshoeRV(ShrinkageRV):
    name = "graphs_graphical_horseshoe"
    family = "graphical_horseshoe"
    signature = "(a,a),(),(p)->(p,p)"
    parameters = ("tau", "lam", "scale")
    kernel = Horseshoe
    _print_name = ("GraphicalHorseshoe", "\\operatorname{GraphicalHorseshoe}")

    def entry_logp(self, entries: Tensor, lam: Tensor, **edge: Tensor) -> Tensor:
        tau = edge["tau"]
        density = _scaled_exponential_integral(0.5 * (entries / tau) ** 2)
        return pt.log(density) - pt.log(tau) - 0.5 * np.log(2.0 * np.pi**3)


class GraphicalHorseshoe(ShrinkagePrior):
    r"""Horseshoe prior on a precision matrix, as section 7 of Wang (2015) suggests.

    .. math::

        f(\Omega) \propto \prod_{i<j} \int N(\omega_{ij} \mid 0, \tau^2 t^2) C^+(t \mid 0, 1) dt
        \prod_i \text{Exp}(\omega_{ii} \mid \lambda/2)

    on symmetric positive definite matrices. ``logp`` omits the normalising constant, so a
    hyperprior on anything but ``scale`` is tilted by it.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` or ``shape`` gives it.
    tau : scalar or symmetric matrix, default 1
        The global scale.
    lam : scalar, default 1
        Twice the rate of the diagonal's exponential prior.
    scale : vector, optional
        As for `SpikeSlabPrecision`.

    See Also
    --------
    AdaptiveGraphicalLasso : Another prior that spares large entries.
    SpikeSlabPrecision : For edge probabilities.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.GraphicalHorseshoe("omega", p=4, tau=pm.HalfCauchy("tau", 1))
    """

    rv_op = GraphicalHorseshoeRV()

    @classmethod
    def dist(
        cls,
        p: int | None = None,
        tau: TensorLike = 1.0,
        lam: TensorLike = 1.0,
        scale: TensorLike = None,
        **kwargs: Any,
    ) -> Tensor:
        """Create the distribution outside a model."""
        return cls._build(resolve_size(p, kwargs), {"tau": tau}, lam, scale, kwargs)
