"""The two ways in which matching can fail: a use that is merely slow, and one that is refused."""

from collections import Counter
from collections.abc import Iterator

import pymc as pm
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import core_op
from pymc_graphs.backend.versions import MatrixInverse


class Unsupported(Exception):
    """A use that no fast move recognises, and that PyMC's logp must judge.

    The text completes a sentence that begins with "It".
    """


class Refusal(ValueError):
    """A model that cannot be sampled correctly. The text names the cause and the remedy."""


def refusal(name: str, dependent: str, reason: str) -> Refusal:
    return Refusal(f"Cannot sample {name!r}, because {dependent!r} depends on it and {reason}.")


def _normals(rv: Tensor) -> Iterator[Tensor]:
    """Yield the multivariate normals that a variable is, or that its own graph makes."""
    op = rv.owner.op
    inner = ancestors(op.inner_outputs) if isinstance(op, OpFromGraph) else ()
    return (v for v in (rv, *inner) if isinstance(core_op(v), MvNormalRV))


def check_not_stacked(name: str, dependent: Tensor) -> None:
    """Refuse a normal whose covariance is directly the inverse of a stack.

    PyMC rewrites it in terms of the precision, by a formula that holds for one matrix only.
    """
    for normal in _normals(dependent):
        covariance = normal.owner.inputs[-1]
        if isinstance(core_op(covariance), MatrixInverse) and covariance.ndim > 2:
            reason = (
                "takes a stack of matrices as tau, or inverts one last, for which PyMC's own logp "
                f"is wrong under any sampler. Write {dependent.name!r} as pm.MvNormal(cov=...), "
                "and invert before you index or scale, as in cov=pt.linalg.inv(omega)[z] or "
                "cov=pt.stack([pt.linalg.inv(a), pt.linalg.inv(b)])[z]"
            )
            raise refusal(name, dependent.name, reason)


def check_listed_once(model: pm.Model) -> None:
    for rv, count in Counter(model.observed_RVs).items():
        if count > 1:
            raise Refusal(
                f"Cannot sample this model, because it lists {rv.name!r} {count} times, and PyMC "
                "then cannot build its logp. pm.sample_posterior_predictive does that to a model "
                "on PyMC 5. Build the model again."
            )


def redrawn(name: str, dependent: Tensor) -> Refusal:
    reason = (
        "is redrawn at every evaluation, as a minibatch is, so that it has no fixed density. "
        f"Write {dependent.name!r} as a function of named variables. Use the whole data, without "
        "pm.Minibatch or total_size"
    )
    return refusal(name, dependent.name, reason)
