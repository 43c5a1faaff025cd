"""The move for terms that are not normal and linear, such as a logistic regression.

As for a matrix, a conjugate term stands in for them, and PyMC's logp corrects each block. It is the
quadratic expansion at a centre that tuning fixes, with a slope that follows the other variables.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_graphs.analysis.inputs import Given
from pymc_graphs.analysis.logp import Logp
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.components.regression.matching import Piece
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import (
    Mixture,
    Pieces,
    assign,
    conditional,
    draw_coefficients,
)
from pymc_graphs.step.hamiltonian import differenced_curvature, positive_curvature
from pymc_graphs.step.sampler import chance_of

_ACCEPTANCE, _MOST_BLOCKS, _NUDGES = 0.5, 400, 8
# The draws of tuning that begin by climbing, because the other variables are still on their way.
_CLIMBS = (1, 4, 12)


@dataclass
class CorrectedState:
    # A running mean over tuning; its value at the last fit; and the curvature there.
    mean: Array
    centre: Array
    curvature: Array
    log_size: float
    tuned: int = 0
    next_fit: int = 2


class CorrectedMove:
    def __init__(self, density: Logp, rvs: list[Tensor], point: Point) -> None:
        self.density = density
        self._shapes = [point[rv.name].shape for rv in rvs]
        self._ends = np.cumsum([point[rv.name].size for rv in rvs])[:-1]
        # Coefficients of one response, on the last axis, are the most likely to be correlated.
        columns = (np.indices(s)[-1] if len(s) > 1 else np.zeros(s) for s in self._shapes)
        self._columns = np.concatenate([column.ravel() for column in columns])

    def _split(self, x: Array) -> list[Array]:
        return [p.reshape(s) for p, s in zip(np.split(x, self._ends), self._shapes, strict=True)]

    def _logp(self, x: Array) -> float:
        return self.density.evaluate(self._split(x), self._given)

    def _gradient(self, x: Array) -> Array:
        if self.density.has_gradient:
            slopes = self.density.slopes(self._split(x), self._given)
            gradient = np.concatenate([np.ravel(part) for part in slopes])
        else:
            ends = np.array([[self._logp(x + e), self._logp(x - e)] for e in np.diag(self._steps)])
            gradient = (ends[:, 0] - ends[:, 1]) / (2.0 * self._steps)
        return np.nan_to_num(gradient, posinf=0.0, neginf=0.0)

    def _curvature(self, x: Array) -> Array:
        """Return minus the Hessian, made positive. Without a gradient, its diagonal."""
        if not self.density.has_gradient:
            ends = np.array([self._logp(x + e) + self._logp(x - e) for e in np.diag(self._steps)])
            drops = 2.0 * self._logp(x) - ends
            return np.diag(np.nan_to_num(drops, posinf=0.0, neginf=0.0).clip(0.0) / self._steps**2)
        return positive_curvature(
            differenced_curvature(lambda change: self._gradient(x + change), self._steps)
        )

    def _climb(self, x: Array, known: Pieces, prior: Mixture) -> Array:
        """Return the mode under the slab. From far away, no block would be accepted."""
        curvature, gradient = conditional(known, np.arange(len(x)))
        allowed = prior.log_odds > -np.inf
        ridge = np.where(allowed, prior.slab, _finite_spike(prior))

        def loss(y: Array) -> tuple[float, Array]:
            bend = curvature @ (y - x)
            value = self._logp(y) + (gradient - 0.5 * bend) @ (y - x) - 0.5 * ridge @ y**2
            return min(-float(value), 1e100), ridge * y + bend - gradient - self._gradient(y)

        mode = scipy.optimize.minimize(
            loss, x, jac=True, method="L-BFGS-B", options={"maxiter": 200}
        ).x
        mode *= allowed | np.isfinite(prior.spike)
        return mode if loss(mode)[0] < loss(x)[0] else x

    @np.errstate(all="ignore")
    def prepare(
        self,
        state: CorrectedState | None,
        point: Point,
        x: Array,
        known: Pieces,
        prior: Mixture,
        tune: bool,
    ) -> tuple[CorrectedState, Array]:
        """Take in the point and adapt. Return the state, and the coefficients to go on from."""
        self._given: Given = self.density.given(point)
        self._steps = 1e-3 / np.sqrt(_finite_spike(prior))
        climbs = state is None or (tune and state.tuned in _CLIMBS)
        if climbs and (self.density.has_gradient or len(x) <= 50):
            x = self._climb(x, known, prior)
        if state is None:
            state = CorrectedState(x.copy(), x.copy(), self._curvature(x), np.log(len(x)))
        if tune:
            state.tuned += 1
            state.mean += (x - state.mean) / (1.0 if climbs else 1.0 + state.tuned / 5.0)
            if climbs or state.tuned >= state.next_fit:
                state.next_fit = 2 * state.tuned
                state.centre, state.curvature = state.mean.copy(), self._curvature(state.mean)
        return state, x

    @np.errstate(all="ignore")
    def stand_in(self, state: CorrectedState, x: Array) -> Piece:
        scores = self._gradient(state.centre) - state.curvature @ (x - state.centre)
        cells = np.arange(len(x))[None]
        return Piece(state.curvature, np.ones((1, 1)), scores[None], cells, 0 * cells)

    @np.errstate(all="ignore")
    def sweep(
        self,
        rng: np.random.Generator,
        state: CorrectedState,
        x: Array,
        pieces: Pieces,
        prior: Mixture,
        tune: bool,
    ) -> float:
        """Move ``x`` in place, and return the acceptance. The stand-in is the last piece."""
        self._value, chances = self._logp(x), []
        order = np.argsort(self._columns + rng.random(len(x)))
        blocks = np.array_split(order, max(1, round(len(x) / np.exp(state.log_size))))
        for b in rng.permutation(len(blocks))[:_MOST_BLOCKS]:
            block_prior = Mixture(*(part[blocks[b]] for part in prior))
            values = draw_coefficients(
                rng, x[blocks[b]], *conditional(pieces, blocks[b]), block_prior
            )
            chances.append(self._settle(rng, state, x, pieces, blocks[b], values, 0.0))
        # A random walk reaches tails that the stand-in would not propose.
        for block in rng.permutation(len(x))[:_NUDGES, None]:
            if prior.spike[block[0]] == np.inf and x[block[0]] == 0.0:
                continue
            ((curvature,),), (gradient,) = conditional(pieces, block)
            block_prior = Mixture(*(part[block] for part in prior))
            step = (
                np.exp(1.0 + rng.normal()) * rng.normal() / np.sqrt(curvature + block_prior.slab[0])
            )
            ends = _log_prior(x[block] + [0.0, step], block_prior)
            log_ratio = step * (gradient - 0.5 * curvature * step) + ends[1] - ends[0]
            self._settle(rng, state, x, pieces, block, x[block] + step, log_ratio)
        if tune:
            change = 2.0 * (np.mean(chances) - _ACCEPTANCE) / np.sqrt(1.0 + state.tuned / 4.0)
            state.log_size = float(np.clip(state.log_size + change, 0.0, np.log(len(x)) + 0.5))
        return float(np.mean(chances))

    def _settle(
        self,
        rng: np.random.Generator,
        state: CorrectedState,
        x: Array,
        pieces: Pieces,
        block: Indices,
        values: Array,
        log_ratio: float,
    ) -> float:
        """Correct the stand-in's part of a log ratio, and accept or reject."""
        moved, change = x.copy(), values - x[block]
        moved[block] = values
        slopes = pieces.scores[-1, 0, block] - 0.5 * state.curvature[np.ix_(block, block)] @ change
        value = self._logp(moved)
        log_ratio += value - self._value - slopes @ change
        chance = chance_of(log_ratio)
        if rng.random() < chance:
            self._value = value
            assign(pieces, x, block, values)
        return chance


def _finite_spike(prior: Mixture) -> Array:
    return np.where(np.isfinite(prior.spike), prior.spike, 1e4 * prior.slab)


def _log_prior(x: Array, prior: Mixture) -> Array:
    """Return the log density away from any point mass."""
    spike, slab = (
        0.5 * (np.log(precision) - precision * x**2) for precision in (prior.spike, prior.slab)
    )
    spike = np.where(np.isfinite(prior.spike), spike, -np.inf)
    weights = np.logaddexp(0.0, prior.log_odds), np.logaddexp(0.0, -prior.log_odds)
    return np.logaddexp(spike - weights[0], slab - weights[1])
