"""A joint move of a matrix and of the variables that share a covariance with it.

Their posterior lies along a ridge on which the whole covariance keeps its fit. Hamiltonian dynamics
follow it, on the partners and on all entries that are free. The mass is the curvature of the
likelihood, averaged over some points of tuning, plus that of the prior given its latent scales.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.linalg import cho_solve

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.correction.walk import SmoothPrior
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.moves.layer.drift import made_definite, shifted
from pymc_graphs.steps.scaling import lending
from pymc_graphs.terms.layers.density import joined
from pymc_graphs.terms.rest import Logp

_ACCEPTANCE, _LONGEST_STEP, _STEPS = 0.7, 1.0, 16
# Tuning measures the curvature again after so many draws, and gives it this weight.
_REFIT, _WEIGHT = 20, 0.3
# The draws of tuning that `_early_push` lasts, and its largest power.
_PUSHES, _HARDEST_PUSH = 200, 30.0


@dataclass
class PartnersState:
    curvature: Array | None = None
    step: float = 0.3
    tuned: int = 0


class _Visit(NamedTuple):
    value: float
    slope: Array


@register
class WithPartners(Move):
    """A *place* is the lower triangle of the matrix, followed by the partners' change."""

    stage = Stage.POINT
    state: PartnersState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, matrix in enumerate(chain.plan.matrices):
            if (partners := matrix.partners) is not None:
                density = Logp(model, [matrix.variable.rv], partners.terms, partners.rvs)
                if (density := density.with_slopes(compile_kwargs)).has_gradient:
                    keys = [model.rvs_to_values[rv].name for rv in partners.rvs]
                    yield cls(chain, v, keys, density)

    def __init__(self, chain: Chain, v: int, keys: list[str], density: Logp) -> None:
        super().__init__(chain)
        self._v, self._keys, self._density = v, keys, density
        self._p = chain.sampler.variables[v].p
        self._cells = np.tril_indices(self._p)
        # How often each cell stands in the matrix.
        self._copies = 2.0 - np.eye(self._p)[self._cells]

    def init(self, rng: np.random.Generator) -> None:
        self.state = PartnersState()

    def _matrix(self, place: Array) -> Array:
        matrix, (rows, columns) = np.empty((self._p, self._p)), self._cells
        matrix[rows, columns] = matrix[columns, rows] = place[: len(rows)]
        return matrix

    def _likelihood(self, place: Array) -> _Visit:
        """Return the log density of all but the matrix's prior, and its gradient."""
        given = shifted(self._given, place[len(self._copies) :])
        value, along_matrix, *others = self._density.value_and_slopes([self._matrix(place)], given)
        along_cells = 0.5 * self._copies * (along_matrix + along_matrix.T)[self._cells]
        return _Visit(float(value), joined([along_cells, *others]))

    def _posterior(self, place: Array, prior: SmoothPrior) -> _Visit:
        matrix = self._matrix(place)
        try:
            factor = cholesky(matrix)
        except np.linalg.LinAlgError:
            return _Visit(-np.inf, place)
        value, slope = self._likelihood(place)
        pulls = np.where(prior.precisions < np.inf, prior.precisions, 0.0) * matrix
        value += 2.0 * prior.power * np.log(factor.diagonal()).sum()
        value -= 0.5 * np.vdot(prior.rate + 0.5 * pulls, matrix)
        along = prior.power * cho_solve((factor, True), np.eye(self._p)) - 0.5 * (
            prior.rate + pulls
        )
        slope[: len(self._copies)] += self._copies * along[self._cells]
        return _Visit(value if np.isfinite(value + slope.sum()) else -np.inf, slope)

    def _measure_curvature(self, place: Array) -> None:
        """Take the Hessian by differences, and average its size into the mass."""
        root = np.sqrt(self._matrix(place).diagonal())
        sizes = np.outer(root, root)[self._cells]
        given = joined(self._given[: len(self._keys)])
        small = max(np.finfo(value.dtype).eps for value in self._given[: len(self._keys)]) ** 0.4
        steps, slope = small * np.r_[sizes, 0.01 + np.abs(given)], self._likelihood(place).slope
        hessian = np.array([slope - self._likelihood(place + e).slope for e in np.diag(steps)])
        hessian /= steps[:, None]
        if not np.isfinite(hessian).all():
            return
        values, vectors = made_definite(0.5 * (hessian + hessian.T))
        root = np.linalg.inv(vectors).T * np.sqrt(values)
        # Where the likelihood is flat, an entry still cannot outgrow its diagonal.
        new = root @ root.T + np.diag(np.r_[sizes**-2.0, 0.0 * given])
        old = new if self.state.curvature is None else self.state.curvature
        self.state.curvature = old + _WEIGHT * (new - old)

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator) -> Stats:
        chain, state = self.chain, self.state
        self._given = self._density.given(chain.point)
        with lending(rng, chain.sampler, chain.state, self._v) as (matrices, ((proposer, m),)):
            place = np.r_[matrices[0][self._cells], 0.0 * joined(self._given[: len(self._keys)])]
            if state.tuned % _REFIT == 0 and (chain.tune or state.tuned == 0):
                self._measure_curvature(place)
            if chain.tune or state.tuned == 0:
                state.tuned += 1
            if state.curvature is not None:
                prior = proposer.smooth_prior(rng, m, matrices[0])
                prior = prior._replace(power=prior.power + self._early_push(matrices[0]))
                place = self._travel(rng, place, prior)
                matrices[0] = self._matrix(place)
        chain.store()
        moved = shifted(self._given, place[len(self._copies) :])
        chain.point.update(zip(self._keys, moved, strict=False))
        return {}

    def _early_push(self, matrix: Array) -> float:
        """Return a power of the determinant that favours the matrix's share of the covariance.

        Where a factor takes over one node's variance, that node's edges can make up for any misfit.
        Such a mode has little mass, but a chain that starts far off tends to fall into it, and
        stays for thousands of draws. So early tuning pushes away from it, ever less.
        """
        state, left = self.state, 1.0 - self.state.tuned / _PUSHES
        if not self.chain.tune or left <= 0:
            return 0.0
        assert state.curvature is not None
        # What the data tell of the diagonal, in the same units. The push must stay far below it.
        told = (
            state.curvature.diagonal()[: len(self._copies)][self._copies == 1]
            * matrix.diagonal() ** 2
        )
        push = left * min(_HARDEST_PUSH, 0.05 * float(np.median(told)))
        return -push if self.chain.sampler.variables[self._v].kind == "precision" else push

    def _travel(self, rng: np.random.Generator, start: Array, prior: SmoothPrior) -> Array:
        """Make one Hamiltonian move, and in tuning adapt its step."""
        state, stiffness = self.state, np.zeros(len(start))
        assert state.curvature is not None
        stiffness[: len(self._copies)] = prior.precisions[self._cells]
        free = np.flatnonzero(stiffness < np.inf)
        factor = cholesky(state.curvature[np.ix_(free, free)] + np.diag(stiffness[free]))
        inverse_mass = cho_solve((factor, True), np.eye(len(free)))
        place, momentum = start.copy(), factor @ rng.standard_normal(len(free))
        value, slope = self._posterior(place, prior)
        energy = 0.5 * momentum @ inverse_mass @ momentum - value
        step = state.step * rng.uniform(0.7, 1.2)
        for _ in range(_STEPS):
            momentum += 0.5 * step * slope[free]
            place[free] += step * (inverse_mass @ momentum)
            value, slope = self._posterior(place, prior)
            if value == -np.inf:
                break
            momentum += 0.5 * step * slope[free]
        log_ratio = float(energy + value - 0.5 * momentum @ inverse_mass @ momentum)
        log_ratio = log_ratio if np.isfinite(log_ratio) else -np.inf
        if self.chain.tune:
            change = 2.0 * (np.exp(min(log_ratio, 0.0)) - _ACCEPTANCE) / np.sqrt(4.0 + state.tuned)
            state.step = min(_LONGEST_STEP, state.step * np.exp(change))
        return place if log_ratio > -rng.standard_exponential() else start
