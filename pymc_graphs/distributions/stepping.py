"""What a variable tells the step methods: which of ours it needs, and who else may move it."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.distributions.parameters import Size
from pymc_graphs.kernels.arrays import Array


class OwnStep:
    """What the op of a distribution declares if one of our steps must sample it."""

    # The name by which that step knows its distributions. None leaves it to any step.
    step_family: ClassVar[str | None] = None

    def may_be_shifted(self, node: Apply) -> bool:
        """Tell whether moves other than its step's may change the variable, as by Metropolis."""
        return False

    def is_smooth(self, node: Apply) -> bool:
        """Tell whether moves that follow a gradient suit it too."""
        return False


def step_family(rv: Tensor) -> str | None:
    """Return which of our steps a prior is for; None for any other variable."""
    op = getattr(rv.owner, "op", None)
    return op.step_family if isinstance(op, OwnStep) else None


def is_guard(rv: Tensor) -> bool:
    return isinstance(getattr(rv.owner, "op", None), GuardRV)


def is_hidden(rv: Tensor) -> bool:
    """Tell whether only a variable's own move may touch it. PyMC stores no name that ends so."""
    return is_guard(rv) or str(rv.name).endswith("__")


def is_movable(rv: Tensor) -> bool:
    """Tell whether any move that heeds PyMC's logp may shift a variable."""
    if step_family(rv) is not None:
        return rv.owner.op.may_be_shifted(rv.owner)
    return rv.dtype.startswith("float") and not is_hidden(rv)


def is_smooth(rv: Tensor) -> bool:
    """Tell whether a variable suits moves that follow a gradient."""
    if step_family(rv) is not None:
        return rv.owner.op.is_smooth(rv.owner)
    return is_movable(rv) and not isinstance(rv.owner.op, PartialObservedRV)


_WRONG_STEP = (
    "Only the Gibbs steps of pymc_graphs can move the matrix of a GaussianCopula or of weighted "
    "rows with gaps, or coefficients with v0=0. Leave it out of other step methods, and do not use "
    "ADVI or find_MAP on it."
)


def guard_value(matrix: Array | Tensor) -> Array | Tensor:
    """Return a fingerprint of an array or a tensor."""
    return abs(matrix).sum(axis=(-2, -1))


class GuardRV(RandomVariable):
    name = "graphs_guard"
    signature = "(p,q)->()"
    dtype = "float64"
    _print_name = ("Guard", "\\operatorname{Guard}")

    def rng_fn(self, rng: np.random.Generator, matrix: Array, size: Size) -> Array:
        value = guard_value(matrix)
        return np.asarray(value) if size is None else np.full(size, value)


class Guard(Distribution):
    """Stops step methods that would move a variable wrongly without noticing.

    It is a scalar that the right step computes from the variable. Its ``logp`` raises an error if
    the variable has moved without it.
    """

    rv_op = GuardRV()

    @classmethod
    def dist(cls, matrix: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([matrix], **kwargs)

    def support_point(rv: Tensor, size: Tensor, matrix: Tensor) -> Tensor:
        return guard_value(matrix)

    def logp(value: Tensor, matrix: Tensor) -> Tensor:
        intact = pt.all(pt.abs(value - guard_value(matrix)) <= 1e-9 * value)
        return CheckAndRaise(ValueError, _WRONG_STEP)(0.0 * value, intact)
