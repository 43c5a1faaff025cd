"""Regression coefficients with a spike-and-slab prior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Apply
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.private import rv_size_is_none
from pymc_graphs.backend.symbolic import as_float_tensor, evaluate, is_constant
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.parameters import Dims, Size, by_keyword, fixed_values
from pymc_graphs.distributions.recording import record_mixture
from pymc_graphs.distributions.spike_slab import (
    check_mixture,
    has_point_mass,
    mixture_conditions,
    mixture_logp,
)
from pymc_graphs.distributions.stepping import Guard, OwnStep
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.labels import align_together, model_dims


class SpikeSlabCoefficientsRV(RandomVariable, OwnStep):
    step_family = "coefficients"
    conjugate_parameters = ("pi",)
    name = "graphs_spike_slab_coefficients"
    signature = "(),(),()->()"
    dtype = "float64"
    parameters = ("v0", "v1", "pi")
    _print_name = ("SpikeSlabCoefficients", "\\operatorname{SpikeSlabCoefficients}")

    def may_be_shifted(self, node: Apply) -> bool:
        return not has_point_mass(self.dist_params(node)[0])

    def is_smooth(self, node: Apply) -> bool:
        """It is only if no coefficient has a spike."""
        pi = self.dist_params(node)[2]
        return self.may_be_shifted(node) and is_constant(pi) and bool(np.all(evaluate(pi) == 1))

    def rng_fn(
        self, rng: np.random.Generator, v0: Array, v1: Array, pi: Array, size: Size
    ) -> Array:
        size = np.broadcast(v0, v1, pi).shape if size is None else size
        return np.asarray(np.where(rng.random(size) < pi, v1, v0) * rng.standard_normal(size))


class SpikeSlabCoefficients(Continuous):
    r"""Independent regression coefficients, each from a narrow or a wide centred normal.

    .. math::

        f(x) = (1 - \pi) N(x \mid 0, v_0^2) + \pi N(x \mid 0, v_1^2)

    `CoefficientGibbs` samples them in any model, and fastest in a normal or Student t mean that is
    linear in them. `edge_probabilities` gives the probability of each one's slab. Labelled
    parameters are matched to the labels of ``dims``.

    Parameters
    ----------
    v0, v1 : tensor_like
        Standard deviations of the spike and of the slab, with ``0 <= v0 < v1``. With ``v0=0`` the
        spike is a point mass, and a scalar ``<name>__seal`` stops other samplers from moving them.
    pi : tensor_like, default 0.5
        Probability of the slab. With 1 the prior is a plain normal, drawn in the same block.

    See Also
    --------
    CoefficientGibbs : Its sampler.
    sparse_sur : A model that uses it.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Examples
    --------
    >>> with pm.Model():
    ...     alpha = pg.SpikeSlabCoefficients("alpha", v0=0.025, v1=0.5, shape=4)
    """

    rv_op = SpikeSlabCoefficientsRV()

    def __new__(cls, name: str, *args: Any, dims: Dims = None, **kwargs: Any) -> Tensor:
        kwargs = by_keyword(cls.dist, args, kwargs)
        model = pm.modelcontext(None)
        try:
            kwargs = align_together(kwargs, model_dims(model, dims or ()))
        except ValueError as error:
            raise ValueError(f"{cls.__name__} {name!r}: {error}") from None
        rv = super().__new__(cls, name, dims=dims, **kwargs)
        record_mixture(rv)
        if rv in model.free_RVs and has_point_mass(rv.owner.op.dist_params(rv.owner)[0]):
            # Saved traces hold the guard under this name.
            Guard(trace_format.entry(name, "seal"), rv.reshape((1, -1)))
        return rv

    @classmethod
    def dist(cls, v0: TensorLike, v1: TensorLike, pi: TensorLike = 0.5, **kwargs: Any) -> Tensor:
        """Create the distribution outside a model."""
        given = align_together({"v0": v0, "v1": v1, "pi": pi}, ())
        parameters = {name: as_float_tensor(name, value) for name, value in given.items()}
        check_mixture(fixed_values(parameters), np.ravel)
        return super().dist(list(parameters.values()), **kwargs)

    def support_point(rv: Tensor, size: Tensor, v0: Tensor, v1: Tensor, pi: Tensor) -> Tensor:
        zeros = pt.zeros_like(v0 + v1 + pi)
        return zeros if rv_size_is_none(size) else pt.full(size, zeros)

    def logp(value: Tensor, v0: Tensor, v1: Tensor, pi: Tensor) -> Tensor:
        conditions = mixture_conditions(v0, v1, pi)
        return check_parameters(
            mixture_logp(value, v0, v1, pi), *conditions, msg="valid v0, v1, pi"
        )
