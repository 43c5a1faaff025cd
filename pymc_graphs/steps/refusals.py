"""The error for a likelihood that is not conjugate, with only the remedies that hold."""

from typing import Any

from pymc.data import MinibatchOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs._compat import MatrixInverse
from pymc_graphs._symbolic import Tensor, core_op, unwrap
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.copula import GaussianCopulaRV


def _has_stacked_tau(tensor: Tensor) -> bool:
    """Tell whether this is a ``pm.MvNormal`` for which PyMC's logp is wrong."""
    if not isinstance(core_op(tensor), MvNormalRV):
        return False
    covariance = unwrap(tensor.owner.inputs[-1])
    return isinstance(core_op(covariance), MatrixInverse) and covariance.ndim > 2


def _nuts_is_valid(model: Any) -> bool:
    unfit = BernoulliGraphRV | GaussianCopulaRV | MinibatchOp
    discrete = any(not rv.dtype.startswith("float") for rv in model.free_RVs)
    return not discrete and not any(
        isinstance(core_op(tensor), unfit) or _has_stacked_tau(tensor)
        for tensor in ancestors([*model.basic_RVs, *model.potentials])
    )


def refusal(model: Any, name: str, kind: str, dependent: str, reason: Exception) -> ValueError:
    """Explain why ``name`` cannot be sampled. Without a model, NUTS is not offered."""
    keyword = "tau" if kind == "precision" else "cov"
    message = (
        f"Cannot sample {name!r} by Gibbs steps, because {dependent!r} depends on it and "
        f"{reason}. Write {dependent!r} as pm.MvNormal, pm.MvStudentT or ScatterMatrix with "
        f"{keyword}={name}, which may be multiplied by a scalar or a diagonal scale on both sides."
    )
    if model is not None and _nuts_is_valid(model):
        message += " Failing that, pm.sample(step=pm.NUTS()) is valid here, but mixes slowly."
    return ValueError(message)
