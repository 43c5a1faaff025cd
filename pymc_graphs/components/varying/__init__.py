"""Precision matrices that vary about a common one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.private import default_transforms
from pymc_graphs.backend.symbolic import as_float_tensor, evaluate, is_random, known_shape
from pymc_graphs.distributions.matrix import MatrixPrior, MatrixRV, PositiveDefinite
from pymc_graphs.distributions.parameters import (
    batch_shape,
    checked_cholesky,
    each_matrix,
    fixed_values,
    log_determinant,
    priors_behind,
    resolve_size,
    scalar_parameter,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.kernels.numerics.variates import wishart_root
from pymc_graphs.tables.checks import check_positive_definite
from pymc_graphs.tables.labels import align


class VaryingPrecisionRV(MatrixRV):
    name = "graphs_varying_precision"
    family = "varying_precision"
    signature = "(p,p),()->(p,p)"
    parameters = unrecorded = ("centre", "nu")
    _print_name = ("VaryingPrecision", "\\operatorname{VaryingPrecision}")

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        nu, p = float(parameters["nu"]), len(parameters["centre"])
        check_nu("nu", nu, p)
        factor = cholesky(parameters["centre"] / nu)

        def draw(rng: np.random.Generator) -> Array:
            root = factor @ wishart_root(rng, nu, p)
            return root @ root.T

        return draw


def is_varying(rv: Tensor) -> bool:
    return isinstance(getattr(rv.owner, "op", None), VaryingPrecisionRV)


def check_nu(name: str, nu: Array | float, p: int) -> None:
    if not np.all(np.greater(nu, p - 1) & np.isfinite(nu)):
        raise ValueError(
            f"{name} must be finite and above {p - 1}, the number of nodes less one; got "
            f"{np.min(nu):g}. Write a random one as {p + 1} + a positive variable."
        )


class VaryingPrecision(MatrixPrior):
    r"""Precision matrices of people or studies, each Wishart about a common ``centre``.

    .. math::

        f(\Omega) = \frac{|\nu C^{-1} / 2|^{\nu/2}}{\Gamma_p(\nu/2)} |\Omega|^{(\nu - p - 1)/2}
        \exp\left(-\frac{\nu}{2} \text{tr}(C^{-1} \Omega)\right)

    Their mean is the centre ``C``, and a partial correlation near 0 varies between them with a
    standard deviation of about ``nu ** -0.5``. They have no zeros: the graph is that of the centre.

    Where the centre is a graph prior and their own likelihood is conjugate, the graph's step
    integrates them out, and then draws them for the trace. That covers normal and Student t rows,
    missing cells, latent rows and `ScatterMatrix`. Under any other likelihood NUTS samples them.

    Parameters
    ----------
    centre : matrix
        A precision matrix, or one for each. It may be picked from a batch, as in ``omega[group]``,
        and rescaled, as in ``omega / (d[:, :, None] * d[:, None, :])``. Such scales are sampled
        fastest as a ``pm.LogNormal`` with a row for each matrix.
    nu : scalar
        How alike they are, in rows' worth of evidence. It must exceed ``p - 1``.
    dims, shape
        The leading dimensions count the people, and the last two the nodes.

    See Also
    --------
    learn_graph : Builds such a model, with ``subject`` or from several matrices.
    SpikeSlabPrecision, GWishart : Priors for the centre.

    Examples
    --------
    >>> person, rows = np.repeat(np.arange(8), 30), np.random.default_rng(0).normal(size=(240, 4))
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=4, v0=0)
    ...     nu = 5 + pm.LogNormal("excess", 3, 1.5)
    ...     own = pg.VaryingPrecision("own", omega, nu, shape=(8, 4, 4))
    ...     y = pm.MvNormal("y", cov=pm.math.matrix_inverse(own)[person], observed=rows)
    """

    rv_op = VaryingPrecisionRV()

    @classmethod
    def dist(cls, centre: TensorLike, nu: TensorLike, **kwargs: Any) -> Tensor:
        """Create the distribution outside a model."""
        centre = as_float_tensor("centre", align("centre", centre, None))
        if centre.ndim < 2:
            raise ValueError(f"centre must be a matrix; it has {centre.ndim} dimensions.")
        # A random centre is not drawn to learn its shape, since that can be slow.
        shape = centre.type.shape if is_random(centre) else evaluate(centre).shape
        p = resolve_size(shape[-1], kwargs)
        batch = batch_shape(kwargs) or shape[:-2]
        wanted = (*batch, p, p)[-len(shape) :]
        if len(wanted) < len(shape) or any(
            size not in (None, full) and (size != 1 or axis >= len(shape) - 2)
            for axis, (size, full) in enumerate(zip(shape, wanted, strict=True))
        ):
            raise ValueError(f"centre must broadcast to {(*batch, p, p)}; its shape is {shape}.")
        centre = pt.specify_shape(centre, [a or b for a, b in zip(shape, wanted, strict=True)])
        nu = scalar_parameter("nu", nu, batch)
        fixed = fixed_values({"centre": centre, "nu": nu})
        if "nu" in fixed:
            check_nu("nu", fixed["nu"], p)
        for matrix in each_matrix(fixed["centre"]) if "centre" in fixed else ():
            check_positive_definite("centre", matrix)
        return super().dist([centre, nu], **kwargs)

    @classmethod
    def _check_value(cls, name: str, value: Array, parameters: dict[str, Array]) -> None:
        check_positive_definite(name, value)

    @classmethod
    def _population(cls, rv: Tensor) -> Tensor | None:
        return next(iter(priors_behind(rv.owner.op.dist_params(rv.owner)[0])), None)

    def support_point(rv: Tensor, size: Tensor, centre: Tensor, nu: Tensor) -> Tensor:
        return pt.broadcast_to(centre, known_shape(rv))

    def logp(value: Tensor, centre: Tensor, nu: Tensor) -> Tensor:
        p = centre.type.shape[-1]
        (factor, is_valid), (root, has_centre) = checked_cholesky(value), checked_cholesky(centre)
        ratio = pt.linalg.solve_triangular(root, factor, lower=True, b_ndim=2)
        gammas = pt.gammaln(0.5 * (nu[..., None] - np.arange(p))).sum(axis=-1)
        logp = (
            0.5 * (nu - p - 1) * log_determinant(factor)
            + 0.5 * nu * (p * pt.log(0.5 * nu) - log_determinant(root))
            - 0.5 * nu * (ratio**2).sum(axis=(-2, -1))
            - (gammas + 0.25 * p * (p - 1) * np.log(np.pi))
        )
        return check_parameters(
            pt.switch(is_valid, logp, -np.inf),
            nu > p - 1,
            has_centre,
            msg="nu > p - 1, and centre is positive definite",
        )


@default_transforms.register(VaryingPrecisionRV)
def _transform(op: VaryingPrecisionRV, rv: Tensor) -> PositiveDefinite:
    return PositiveDefinite(op.dist_params(rv.owner)[0].type.shape[-1])
