"""Moving the log normal scales of a `VaryingPrecision`, given weights that make it conjugate."""

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.members import Evidence, Frames, stretch_scales, sweep_scales
from pymc_graphs.kernels.numerics.variates import spread_given_squares
from pymc_graphs.steps.scaling import Scaling
from pymc_graphs.terms.member_scales import MemberScales


def move_scales(
    rng: np.random.Generator, scales: MemberScales, point: Point, weighted: Evidence, frames: Frames
) -> None:
    """Move each scale; and their spreads, given the scales and then given their ratios to it."""
    excess, widths = scales.law(point)
    old = excess.copy()
    sweep_scales(rng, weighted, frames, excess, widths)
    if (spread := scales.spread) is not None:
        squares = np.sum(excess**2, axis=0)
        values = np.array(
            [spread_given_squares(rng, len(excess), s, spread.limit) for s in squares]
        )
        stretch_scales(rng, weighted, frames, excess, values, np.full(len(values), spread.limit))
        point[spread.key] = np.log(values).astype(point[spread.key].dtype)
    _add(scales, point, excess - old)


def shift_scales(
    rng: np.random.Generator, scales: MemberScales, point: Point, frames: Frames, scaling: Scaling
) -> None:
    """Multiply all scales of a node by a factor, and divide the matrix by it.

    The members' centres stay. The scales' prior proposes the factor, and the matrix's judges it.
    """
    excess, widths = scales.law(point)
    precisions = np.sum(widths**-2.0, axis=0)
    shifts = rng.normal(-np.sum(excess / widths**2, axis=0) / precisions, precisions**-0.5)
    for j, alone in enumerate(np.diag(shifts)):
        shifts[j] *= scaling.settle(rng, scaling.propose(alone))
    frames.scales[:] *= np.exp(shifts)
    _add(scales, point, np.broadcast_to(shifts, excess.shape))


def _add(scales: MemberScales, point: Point, changes: Array) -> None:
    old = point[scales.key]
    point[scales.key] = (old + scales.power * changes.reshape(old.shape)).astype(old.dtype)
