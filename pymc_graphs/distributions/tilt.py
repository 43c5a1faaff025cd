"""Objecting to forward draws of a matrix together with hyperparameters that its prior tilts.

Only when a graph is compiled is it known whether the hyperparameters are drawn too, or are given,
as by a trace. So a rewrite decides, and the matrix's op objects when it comes to draw.
"""

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import is_random, substitute
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.forward import draw_unrestricted

# Forward draws are refused if the tilt moves more than this share of the hyperprior.
_TOLERATED = 0.4
# The hyperparameters that are tried, the matrices for each, and the most matrices of a batch.
_POINTS, _TRIALS, _MOST_MATRICES = 48, 48, 4
# Beyond so many nodes, the tilt takes long to measure, and is large for any useful prior.
_MOST_NODES = 60


def tilt_size(node: Apply) -> float:
    """Return the total variation distance between the hyperprior as written and in effect."""
    op, rng = node.op, np.random.default_rng(0)
    if node.outputs[1].type.shape[-1] > _MOST_NODES:
        return 1.0
    parameters = list(op.dist_params(node))
    generators = [
        v for v in ancestors(parameters) if isinstance(v.type, RandomType) and not v.owner
    ]
    copies = substitute(parameters, {v: pytensor.shared(rng.spawn(1)[0]) for v in generators})
    draws = pm.draw(copies, _POINTS, random_seed=rng, mode="FAST_COMPILE")
    chances = np.array([_chance_of_validity(rng, op, point) for point in zip(*draws, strict=True)])
    return 0.5 * float(np.abs(chances / chances.mean() - 1.0).mean()) if chances.any() else 1.0


def _chance_of_validity(rng: np.random.Generator, op: ShrinkageRV, values: tuple[Array]) -> float:
    """Return how often independent entries make every matrix of a batch positive definite."""
    ranks = list(zip(values, op.ndims_params, strict=True))
    batch = np.broadcast_shapes(*(value.shape[: value.ndim - rank] for value, rank in ranks))
    whole = [np.broadcast_to(v, batch + v.shape[v.ndim - rank :]) for v, rank in ranks]
    chances = []
    for index in list(np.ndindex(batch))[:_MOST_MATRICES]:
        prior, _ = op.numeric(**{k: v[index] for k, v in zip(op.parameters, whole, strict=True)})
        trials = draw_unrestricted(rng, prior, _TRIALS)
        chances.append(np.mean(np.linalg.eigvalsh(trials)[:, 0] > 0))
    return float(np.prod(chances))


@node_rewriter([ShrinkageRV])
def _object_to_tilted_draws(graph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    op = node.op
    parameters = op.named_parameters(node)
    if op.objection or not any(is_random(parameters[name]) for name in op.tilted):
        return None
    roots = (v for v in ancestors(parameters.values()) if v.owner is None)
    can_measure = all(isinstance(v, Constant | SharedVariable) for v in roots)
    objection = "refuse" if can_measure and tilt_size(node) > _TOLERATED else "warn"
    return type(op)(tilted=op.tilted, objection=objection).make_node(*node.inputs).outputs


# By then a draw that serves only for its shape is gone.
optdb.register(
    "graphs_tilt", in2out(_object_to_tilted_draws), "fast_run", "fast_compile", position=40
)
