"""Moving the log normal scales of a `VaryingPrecision`, given weights that make it conjugate."""

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.latent.varying import Frames, Scatters, stretch_scales, sweep_scales
from pymc_graphs.kernels.numerics.variates import spread_given_squares
from pymc_graphs.steps.scaling import Scaling
from pymc_graphs.terms.member_scales import MemberScales


class ScaleMoves:
    """Those of one draw. They keep the ``frames`` current."""

    def __init__(self, scales: MemberScales, point: Point, frames: Frames) -> None:
        self._scales, self._point, self._frames = scales, point, frames
        self._excess, self._widths = scales.law(point)
        # The logs of the variable at which the excess would be 0.
        self._means = point[scales.key] - scales.power * self._excess.reshape(
            point[scales.key].shape
        )

    def sweep(self, rng: np.random.Generator, weighted: Scatters) -> None:
        sweep_scales(rng, weighted, self._frames, self._excess, self._widths)

    def move_spreads(self, rng: np.random.Generator, weighted: Scatters) -> None:
        """Move them given the scales, and then given the scales' ratios to them."""
        if (spread := self._scales.spread) is None:
            return
        count, squares = len(self._excess), np.sum(self._excess**2, axis=0)
        values = np.array([spread_given_squares(rng, count, s, spread.limit) for s in squares])
        limits = np.full(len(values), spread.limit)
        stretch_scales(rng, weighted, self._frames, self._excess, values, limits)
        self._widths[:] = values
        self._point[spread.key] = np.log(values).astype(self._point[spread.key].dtype)

    def shift(self, rng: np.random.Generator, scaling: Scaling) -> None:
        """Multiply all scales of a node by a factor, and divide the matrix by it.

        The members' centres stay. The scales' prior proposes the factor, and the matrix's judges.
        """
        precisions = np.sum(self._widths**-2.0, axis=0)
        means = -np.sum(self._excess / self._widths**2, axis=0) / precisions
        shifts = rng.normal(means, precisions**-0.5)
        for j, alone in enumerate(np.diag(shifts)):
            shifts[j] *= scaling.settle(rng, scaling.propose(alone))
        self._frames.scales[:] *= np.exp(shifts)
        self._excess += shifts

    def store(self) -> None:
        scales, old = self._scales, self._point[self._scales.key]
        logs = self._means + scales.power * self._excess.reshape(old.shape)
        self._point[scales.key] = logs.astype(old.dtype)
