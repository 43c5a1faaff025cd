"""A random division of the nodes into communities."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.parameters import Dims, Size, plain_lengths
from pymc_graphs.distributions.recording import record
from pymc_graphs.kernels.arrays import Indices
from pymc_graphs.kernels.latent.partitions import EVENNESS, log_weights_by_count
from pymc_graphs.tables.checks import check_count


class PartitionRV(RandomVariable):
    name = "graphs_partition"
    # The parameter is there only for its length, the number of nodes.
    signature = "(p)->(p)"
    dtype = "int64"
    _print_name = ("Partition", "\\operatorname{Partition}")

    def rng_fn(self, rng: np.random.Generator, nodes: Indices, size: Size) -> Indices:
        p = nodes.shape[-1]
        draws = np.empty((*(size or ()), p), np.int64)
        for index in np.ndindex(draws.shape[:-1]):
            shares = rng.dirichlet(np.full(rng.geometric(0.5), EVENNESS))
            _, codes = np.unique(rng.choice(len(shares), p, p=shares), return_inverse=True)
            draws[index] = rng.permutation(p)[codes]
        return draws


def is_partition(rv: Tensor) -> bool:
    return isinstance(getattr(rv.owner, "op", None), PartitionRV)


class Partition(Distribution):
    """A label for each node, from 0 to ``p - 1``. Nodes with one label are a community.

    The prior is a mixture of finite mixtures (Miller and Harrison 2018): there are ``k`` components
    with the probability ``2**-k``, their shares are Dirichlet(3), and some may stay empty. So one
    community keeps a probability of over a half, however many nodes there are.
    All labellings of a partition are
    equally probable, and the labels themselves mean nothing.

    ``pm.sample`` gives it a step of its own, which moves single nodes and splits and merges
    communities. Any expression of the labels may enter the model. The step is fastest where they
    enter ``pi`` and ``v1`` only through ``pt.eq(labels[:, None], labels)``, as below.

    Under the spike-and-slab priors the labels are tilted, like any hyperparameter: towards
    partitions with few pairs that have frequent or large edges. Under a `GWishart` they are not.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` gives it.

    See Also
    --------
    communities : Summarises its draws.
    learn_graph : Builds such a model, with ``communities=True``.

    References
    ----------
    Miller, J. W. and Harrison, M. T. (2018). Mixture models with a prior on the number of
    components. *Journal of the American Statistical Association* 113.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> with pm.Model():
    ...     labels = pg.Partition("labels", 6)
    ...     together = pt.eq(labels[:, None], labels)
    ...     pi = pt.where(together, pm.Beta("inside", 2, 1), pm.Beta("across", 1, 2))
    ...     omega = pg.SpikeSlabPrecision("omega", 6, v0=0, v1=pt.where(together, 0.4, 0.1), pi=pi)
    """

    rv_op = PartitionRV()

    def __new__(
        cls, name: str, p: int | None = None, *, dims: Dims = None, **kwargs: Any
    ) -> Tensor:
        model, dims = pm.modelcontext(None), (dims,) if isinstance(dims, str) else dims
        lengths = [model.dim_lengths[dim] for dim in dims or () if dim in model.dim_lengths]
        sizes = {*plain_lengths(lengths), *([] if p is None else [check_count("p", p, 2)])}
        if len(sizes) != 1 or len(dims or ()) > 1 or {"shape", "size"} & set(kwargs):
            raise ValueError(
                f"Partition {name!r} is one vector. Give the number of nodes as p, or as one "
                "dimension in dims, or as both alike."
            )
        (p,) = sizes
        rv = super().__new__(cls, name, p, dims=dims, shape=(p,), **kwargs)
        record(trace_format.entry(name, trace_format.PARTITION), trace_format.FORMAT_VERSION)
        return rv

    @classmethod
    def dist(cls, p: int, **kwargs: Any) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist([np.arange(check_count("p", p, 2))], **kwargs)

    def support_point(rv: Tensor, size: Tensor, nodes: Tensor) -> Tensor:
        return pt.zeros(nodes.type.shape[-1], "int64")

    def logp(value: Tensor, nodes: Tensor) -> Tensor:
        p = nodes.type.shape[-1]
        sizes = pt.eq(value[..., None], np.arange(p)).sum(axis=-2)
        count = pt.gt(sizes, 0).sum(axis=-1)
        weights = pt.where(sizes > 0, pt.gammaln(sizes + EVENNESS), 0.0).sum(axis=-1)
        logp = pt.constant(log_weights_by_count(p))[count] + weights
        log_labellings = pt.gammaln(np.float64(p + 1)) - pt.gammaln(p + 1.0 - count)
        return pt.switch(pt.eq(sizes.sum(axis=-1), p), logp - log_labellings, -np.inf)
