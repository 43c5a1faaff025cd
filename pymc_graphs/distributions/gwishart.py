"""The G-Wishart distribution, and the random graph that it may live on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.private import default_transforms
from pymc_graphs.backend.symbolic import (
    as_float_tensor,
    evaluate,
    example_value,
    is_constant,
    is_random,
    known_shape,
    unwrap,
)
from pymc_graphs.distributions.matrix import FreeEntries, MatrixPrior, MatrixRV
from pymc_graphs.distributions.parameters import (
    batch_shape,
    below_diagonal,
    checked_cholesky,
    default_pi,
    each_matrix,
    edge_parameter,
    fixed_values,
    log_determinant,
    matrix_parameter,
    off_diagonal,
    resolve_size,
    safe_log,
    scalar_parameter,
)
from pymc_graphs.distributions.recording import default_dims
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.law import Law, Structure
from pymc_graphs.tables.checks import (
    check_adjacency,
    check_degrees_of_freedom,
    check_on_graph,
    check_positive_definite,
    check_probability,
    check_square,
)
from pymc_graphs.tables.labels import align, first_labels, without_weights


class BernoulliGraphRV(MatrixRV):
    name = "graphs_bernoulli_graph"
    family = "bernoulli_graph"
    kind, step_family = "graph", "gwishart"
    conjugate_parameters = ("pi",)
    has_edges = has_edge_parameters = True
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


# The G-Wishart distribution.


_WRONG_STEP = (
    "A GWishart matrix left the support of its graph. When the graph can change, or differs within "
    "a batch, only GWishartGibbs may move the graph and the matrix: leave both out of other step "
    "methods, and do not use ADVI or find_MAP on them."
)
# The default start is off a round value by this factor, so that the step can tell it from a user's.
_ODD = np.float64(1.000314159)


class GWishartRV(MatrixRV):
    name = "graphs_gwishart"
    family = step_family = "gwishart"
    has_edges = has_conjugate_scales = True
    signature = "(p,p),(),(p,p)->(p,p)"
    parameters = unrecorded = ("graph", "b", "D")
    _print_name = ("GWishart", "\\operatorname{GWishart}")

    def allows_transform(self, transform: Transform) -> bool:
        return isinstance(transform, FreeEntries)

    def require_density(self, node: Apply) -> None:
        check_constant_is_known(**self.named_parameters(node))

    def graph_variable(self, node: Apply) -> Tensor | None:
        return random_graph(self.named_parameters(node)["graph"])

    def sampler(self, **parameters: Array) -> Callable[[np.random.Generator], Array]:
        check_gwishart(parameters)
        return Law(Structure(parameters["graph"]), float(parameters["b"]), parameters["D"]).draw


def check_gwishart(values: dict[str, Array]) -> None:
    """Raise if any of these parameter values is invalid."""
    if "graph" in values:
        for graph in each_matrix(values["graph"]):
            check_adjacency("graph", graph)
    for b in np.ravel(values.get("b", ())):
        check_degrees_of_freedom(float(b))
    if "D" in values:
        for rate in each_matrix(values["D"]):
            check_positive_definite("D", rate)


def is_default_start(omega: Array, b: Array, D: Array) -> bool:
    return np.allclose(omega, np.diag(_ODD * b / D.diagonal()), rtol=1e-6, atol=0)


def check_constant_is_known(graph: Tensor, b: Tensor, D: Tensor) -> None:
    """Refuse a random ``b`` or ``D`` where ``logp`` must omit the constant that they enter."""
    if (is_random(b) or is_random(D)) and _decomposable(graph) is None:
        raise ValueError(
            "b and D may be random only on a constant, decomposable graph, because the normalising "
            "constant is unknown elsewhere. Fix them. To learn the matrix's scale, multiply it by "
            "a random scalar or diagonal in the likelihood."
        )


def random_graph(graph: Tensor) -> Tensor | None:
    """Return the `BernoulliGraph` that ``graph`` is, or None if it is anything else."""
    graph = unwrap(graph)
    return graph if isinstance(getattr(graph.owner, "op", None), BernoulliGraphRV) else None


def _one_known_graph(graph: Tensor) -> np.ndarray | None:
    """Return the adjacency matrix, if it is constant and the same for the whole batch."""
    if not is_constant(graph):
        return None
    graphs = each_matrix(evaluate(graph)) != 0
    return graphs[0] if np.all(graphs == graphs[0]) else None


def _decomposable(graph: Tensor) -> Structure | None:
    if (adjacent := _one_known_graph(graph)) is None:
        return None
    structure = Structure(adjacent)
    return None if structure.incomplete else structure


def _log_constant(structure: Structure, b: Tensor, D: Tensor) -> Tensor:
    """Return a decomposable graph's log constant; cliques of one size share their operations."""
    b, D = unwrap(b), unwrap(D)
    if is_constant(b) and is_constant(D) and (b.ndim, D.ndim) == (0, 2):
        return np.float64(Law(structure, float(evaluate(b)), evaluate(D)).log_closed_part())
    sets: dict[tuple[int, int], list[Indices]] = {}
    for nodes, shared, _ in structure.components:
        sets.setdefault((1, len(nodes)), []).append(nodes)
        if shared:
            sets.setdefault((-1, shared), []).append(nodes[:shared])
    total = 0.0
    for (sign, size), node_sets in sets.items():
        index = np.array(node_sets)
        half = 0.5 * (b + size - 1.0)
        blocks = pt.linalg.cholesky(D[..., index[:, :, None], index[:, None, :]])
        gammas = pt.gammaln(half[..., None] - 0.5 * np.arange(size)).sum(axis=-1)
        per_set = half * size * np.log(2.0) + gammas + 0.25 * size * (size - 1) * np.log(np.pi)
        total += sign * (len(node_sets) * per_set - half * log_determinant(blocks).sum(axis=-1))
    return total


def _with_dims_of_graph(
    name: str, graph: Tensor, model: pm.Model, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Give a matrix the dims of its graph, so that summaries can tell which goes with which."""
    dims, graph_dims = kwargs.get("dims"), model.named_vars_to_dims.get(graph.name)
    extra = len(batch_shape(kwargs)) - (graph.ndim - 2)
    if dims is None and graph_dims is not None:
        return kwargs | {"dims": (*default_dims(model.name_for(name), extra), *graph_dims)}
    leading = tuple(graph_dims or ())[:-2]
    if leading and tuple(dims or ())[-2 - len(leading) : -2] != leading:
        raise ValueError(
            f"The leading dims of {name!r} must end with those of its graph, {leading}. Give both "
            "the same dims."
        )
    return kwargs


class GWishart(MatrixPrior):
    r"""G-Wishart prior on a precision matrix: equation (1.1) of Wang and Li (2012).

    .. math::

        f(\Omega \mid G) = \frac{1}{I_G(b, D)} |\Omega|^{(b - 2)/2} e^{-\text{tr}(D \Omega)/2}

    on symmetric positive definite matrices that are exactly 0 wherever ``G`` has no edge. On the
    complete graph it is ``scipy.stats.wishart(df=b + p - 1, scale=inv(D))``.

    ``logp`` includes the constant on a constant, decomposable graph, and only there may ``b`` and
    ``D`` be random. Elsewhere `GWishartGibbs` accounts for it.

    Parameters
    ----------
    graph : adjacency matrix, networkx.Graph or BernoulliGraph
        The diagonal is ignored. Labelled nodes are matched to the labels of ``dims``; without
        ``dims`` they keep the graph's order.
    b : scalar, default 3
        Degrees of freedom, greater than 2.
    D : positive definite matrix, default the identity
        The prior mean of the covariance is ``D / (b - 2)`` on the graph. For data in their own
        units, use ``np.diag(data.var(axis=0))``.

    See Also
    --------
    BernoulliGraph : A random graph for it.
    GWishartGibbs : Its sampler.
    gwishart_log_normalizer : The log of its constant.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Examples
    --------
    >>> cycle = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
    >>> float(pm.draw(pg.GWishart.dist(cycle))[0, 2])
    0.0
    """

    rv_op = GWishartRV()

    def __new__(cls, name: str, graph: TensorLike, *args: Any, **kwargs: Any) -> Tensor:
        source = random_graph(graph) if isinstance(graph, pt.TensorVariable) else None
        if source is not None:
            model = pm.modelcontext(None)
            if source not in model.basic_RVs:
                raise ValueError(f"The graph of {name!r} must be a named variable of the model.")
            kwargs = _with_dims_of_graph(name, source, model, kwargs)
        return super().__new__(cls, name, graph, *args, **kwargs)

    @classmethod
    def dist(
        cls, graph: TensorLike, b: TensorLike = 3, D: TensorLike = None, **kwargs: Any
    ) -> Tensor:
        """Create the distribution outside a model."""
        labels = first_labels([graph, D])
        graph, D = align("graph", without_weights(graph), labels), align("D", D, labels)
        if not isinstance(graph, pt.TensorVariable):
            graph = as_float_tensor("graph", graph)
        elif is_random(graph) and random_graph(graph) is None:
            raise ValueError(
                "a random graph must be a BernoulliGraph itself, not a function of one."
            )
        example = example_value(graph)
        shape = graph.type.shape if example is None else example.shape
        check_square("graph", np.empty(shape[-2:]))
        p = resolve_size(shape[-1], kwargs)
        batch = batch_shape(kwargs) or tuple(shape[:-2])
        parameters = {
            "graph": graph if graph.type.shape == shape else pt.specify_shape(graph, shape),
            "b": scalar_parameter("b", b, batch),
            "D": matrix_parameter("D", np.eye(p) if D is None else D, p, batch),
        }
        matrix_parameter("graph", graph, p, batch)
        check_gwishart(fixed_values(parameters))
        check_constant_is_known(**parameters)
        return super().dist(list(parameters.values()), **kwargs)

    @classmethod
    def _check_value(cls, name: str, value: Array, parameters: dict[str, Array]) -> None:
        check_on_graph(name, value, parameters.get("graph", np.ones_like(value)))

    @classmethod
    def _graph(cls, rv: Tensor) -> Tensor | None:
        return random_graph(rv.owner.inputs[2])

    def support_point(rv: Tensor, size: Tensor, graph: Tensor, b: Tensor, D: Tensor) -> Tensor:
        diagonal = _ODD * b[..., None] / pt.diagonal(D, axis1=-2, axis2=-1)
        matrix = diagonal[..., None] * np.eye(rv.type.shape[-1])
        return matrix if rv.ndim == 2 else pt.broadcast_to(matrix, known_shape(rv))

    def logp(value: Tensor, graph: Tensor, b: Tensor, D: Tensor) -> Tensor:
        factor, definite = checked_cholesky(value)
        logp = 0.5 * ((b - 2.0) * log_determinant(factor) - (D * value).sum(axis=(-2, -1)))
        free = pt.neq(graph, 0) | np.eye(D.type.shape[-1], dtype=bool)
        valid = definite & pt.all(free | pt.eq(value, 0), axis=(-2, -1))
        if _one_known_graph(graph) is None:
            # A generic step would reject every move of the graph, and so return a wrong posterior.
            valid &= pt.all(pt.eq(graph, graph.mT), axis=(-2, -1))
            return CheckAndRaise(ValueError, _WRONG_STEP)(logp, pt.all(valid))
        if (structure := _decomposable(graph)) is not None:
            logp -= _log_constant(structure, b, D)
        logp = pt.switch(valid, logp, -np.inf)
        return check_parameters(
            logp, b > 2, checked_cholesky(D)[1], msg="b > 2, D positive definite"
        )


@default_transforms.register(GWishartRV)
def _gwishart_transform(op: GWishartRV, rv: Tensor) -> FreeEntries | None:
    adjacent = _one_known_graph(rv.owner.inputs[2])
    return None if adjacent is None else FreeEntries(adjacent)
