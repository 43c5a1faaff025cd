"""A random graph with independent edges."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.symbolic import known_shape
from pymc_graphs.distributions.matrix import MatrixPrior, MatrixRV
from pymc_graphs.distributions.parameters import (
    batch_shape,
    below_diagonal,
    default_pi,
    edge_parameter,
    fixed_values,
    off_diagonal,
    resolve_size,
    safe_log,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.checks import check_adjacency, check_probability
from pymc_graphs.tables.labels import align


class BernoulliGraphRV(MatrixRV):
    name = "graphs_bernoulli_graph"
    family = "bernoulli_graph"
    dtype = "int8"
    # The second parameter is there only for its length, the number of nodes.
    signature = "(a,a),(p)->(p,p)"
    parameters = ("pi", "nodes")
    unrecorded = ("nodes",)
    _print_name = ("BernoulliGraph", "\\operatorname{BernoulliGraph}")

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], np.ndarray]:
        p = len(parameters["nodes"])

        def draw(rng: np.random.Generator) -> np.ndarray:
            lower = np.tril(rng.random((p, p)) < parameters["pi"], -1)
            return (lower | lower.T).astype(self.dtype)

        return draw


class BernoulliGraph(MatrixPrior):
    r"""A symmetric 0/1 adjacency matrix with independent edges and a zero diagonal.

    .. math::

        f(G) = \prod_{i<j} \pi_{ij}^{G_{ij}} (1 - \pi_{ij})^{1 - G_{ij}}

    It is meant as the ``graph`` of one or more `GWishart` variables. A model in which anything else
    depends on it is refused.

    Parameters
    ----------
    p : int, optional
        Number of nodes. May be left out where ``dims`` or ``shape`` gives it.
    pi : scalar or symmetric matrix, default ``min(2 / (p - 1), 1 / 2)``
        Probability of an edge, constant or random. 0 forbids an edge and 1 forces it.

    See Also
    --------
    GWishart : The prior on a matrix, given the graph.
    edge_probabilities : Its posterior mean.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Examples
    --------
    >>> with pm.Model():
    ...     graph = pg.BernoulliGraph("graph", p=5, pi=pm.Beta("pi", 1, 3))
    ...     omega = pg.GWishart("omega", graph)
    """

    rv_op = BernoulliGraphRV()

    @classmethod
    def dist(cls, p: int | None = None, pi: TensorLike = None, **kwargs: Any) -> Tensor:
        """Create the distribution outside a model."""
        p = resolve_size(p, kwargs)
        pi = default_pi(p) if pi is None else align("pi", pi, None)
        pi = edge_parameter("pi", pi, p, batch_shape(kwargs))
        for value in fixed_values({"pi": pi}).values():
            check_probability("pi", off_diagonal(value))
        return super().dist([pi, np.arange(p)], **kwargs)

    @classmethod
    def _check_value(cls, name: str, value: Array, parameters: dict[str, Array]) -> None:
        check_adjacency(name, value)

    def support_point(rv: Tensor, size: Tensor, pi: Tensor, nodes: Tensor) -> Tensor:
        forced = pt.eq(pi, 1) & ~np.eye(nodes.type.shape[-1], dtype=bool)
        return forced if rv.ndim == 2 else pt.broadcast_to(forced, known_shape(rv))

    def logp(value: Tensor, pi: Tensor, nodes: Tensor) -> Tensor:
        p = nodes.type.shape[-1]
        edges, pi = below_diagonal(value, p), below_diagonal(pi, p)
        chance = pt.switch(edges, pi, 1.0 - pi)
        allowed = pt.eq(value, 0) | (pt.eq(value, 1) & ~np.eye(p, dtype=bool))
        valid = pt.all(allowed & pt.eq(value, value.mT), axis=(-2, -1))
        valid &= pt.all(chance > 0, axis=-1)
        logp = pt.switch(valid, safe_log(chance).sum(axis=-1), -np.inf)
        return check_parameters(logp, pi >= 0, pi <= 1, msg="0 <= pi <= 1")
