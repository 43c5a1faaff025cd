"""The normal likelihood of many coefficients, kept as its Kronecker factors.

A *piece* is some rows of a table ``Y = Z B + E`` whose errors share a precision. It contributes the
curvature ``(Z'Z)[a, c] * precision[j, l]`` between the cells ``(a, j)`` and ``(c, l)`` of ``B``.
Keeping ``E'Z`` current, a coefficient costs ``O(k + q)`` to read and to change, for ``k``
predictors and ``q`` responses.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import Mixture, draw_block
from pymc_graphs.kernels.numerics.jit import kernel


class Pieces(NamedTuple):
    """``Z'Z``, the precision and ``E'Z`` of each piece, padded with zeros to one size."""

    grams: Array
    precisions: Array
    scores: Array
    # Layers ``starts[t]`` to ``starts[t + 1]`` give the coefficients' cells of B in piece t, or -1.
    starts: Indices
    predictors: Indices
    responses: Indices


@kernel
def conditional(pieces: Pieces, block: Indices) -> tuple[Array, Array]:
    """Return the curvature and the gradient of the log likelihood in a block of coefficients."""
    grams, precisions, scores, starts, predictors, responses = pieces
    size = len(block)
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    for t in range(len(grams)):
        for layer in range(starts[t], starts[t + 1]):
            rows, columns = predictors[layer][block], responses[layer][block]
            for c in range(size):
                if rows[c] < 0:
                    continue
                for other in range(scores.shape[1]):
                    gradient[c] += precisions[t, columns[c], other] * scores[t, other, rows[c]]
            for second in range(starts[t], starts[t + 1]):
                other_rows, other_columns = predictors[second][block], responses[second][block]
                for c in range(size):
                    if rows[c] < 0:
                        continue
                    for d in range(size):
                        if other_rows[d] >= 0:
                            weight = precisions[t, columns[c], other_columns[d]]
                            curvature[c, d] += grams[t, rows[c], other_rows[d]] * weight
    return curvature, gradient


@kernel
def assign(pieces: Pieces, x: Array, block: Indices, values: Array) -> None:
    """Set a block of the coefficients ``x``, and keep the scores current."""
    grams, _, scores, starts, predictors, responses = pieces
    for c in range(len(block)):
        change, x[block[c]] = values[c] - x[block[c]], values[c]
        for t in range(len(grams)):
            for layer in range(starts[t], starts[t + 1]):
                a, j = predictors[layer, block[c]], responses[layer, block[c]]
                if a >= 0:
                    for other in range(scores.shape[2]):
                        scores[t, j, other] -= change * grams[t, a, other]


@kernel
def sweep(
    rng: np.random.Generator,
    x: Array,
    pieces: Pieces,
    prior: Mixture,
    order: Indices,
    ends: Indices,
) -> None:
    """Redraw in turn the blocks into which ``ends`` cuts ``order``."""
    for b in range(len(ends) - 1):
        block = order[ends[b] : ends[b + 1]]
        block_prior = Mixture(prior.spike[block], prior.slab[block], prior.log_odds[block])
        curvature, gradient = conditional(pieces, block)
        assign(pieces, x, block, draw_block(rng, x[block], curvature, gradient, block_prior))
