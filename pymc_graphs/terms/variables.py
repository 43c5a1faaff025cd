"""Telling the kinds of free variable apart."""

import numpy as np

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import evaluate, is_constant
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.copula import is_scores
from pymc_graphs.distributions.gwishart import BernoulliGraphRV, GWishartRV
from pymc_graphs.distributions.partition import is_partition
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.distributions.spike_slab import has_point_mass


def family(rv: Tensor) -> str | None:
    """Return which of our steps a prior is for; None for any other variable."""
    op = getattr(rv.owner, "op", None)
    if isinstance(op, ShrinkageRV):
        return op.kind
    if isinstance(op, GWishartRV | BernoulliGraphRV):
        return "gwishart"
    if is_partition(rv):
        return "partition"
    return "coefficients" if isinstance(op, SpikeSlabCoefficientsRV) else None


def is_hidden(rv: Tensor) -> bool:
    """Tell whether a variable is a seal or a copula's scores, which only its own move may touch."""
    return isinstance(rv.owner.op, SealRV) or is_scores(rv)


def is_movable(rv: Tensor) -> bool:
    """Tell whether any move that heeds PyMC's logp may shift a variable."""
    if family(rv) == "coefficients":
        return not has_point_mass(rv.owner.op.dist_params(rv.owner)[0])
    return rv.dtype.startswith("float") and family(rv) is None and not is_hidden(rv)


def is_smooth(rv: Tensor) -> bool:
    """Tell whether a variable suits moves that follow a gradient."""
    if family(rv) == "coefficients":  # only without a spike
        pi = rv.owner.op.dist_params(rv.owner)[2]
        return is_movable(rv) and is_constant(pi) and bool(np.all(evaluate(pi) == 1))
    return is_movable(rv) and not isinstance(rv.owner.op, PartialObservedRV)
