"""Finding the variables that share a covariance with a matrix, such as a hidden factor's loadings.

The data see only the whole covariance, so they pin each part given the others. PyMC's logp judges
the joint move, so a needless one would only cost time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from scipy.linalg import cho_solve, solve_triangular

from pymc_graphs.analysis.check import Check
from pymc_graphs.analysis.inputs import Given, flattened, shifted
from pymc_graphs.analysis.logp import Logp
from pymc_graphs.analysis.plan import Component, MatrixPlan, kinds_of_term, register
from pymc_graphs.analysis.variables import MatrixVariable, ordinary_dependents
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import reached_through_bounds, value_ancestors
from pymc_graphs.distributions.stepping import is_smooth
from pymc_graphs.kernels.arrays import Array, outer, root_diagonal
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.step.hamiltonian import (
    Visit,
    differenced_curvature,
    hamiltonian_move,
    positive_curvature,
    tuned_step,
)
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.step.sampler import Proposer, SmoothPrior, lending

# The move factors a matrix with a row for each entry, and for each number of the variance
# components.
_MOST_NODES, _MOST_NUMBERS = 30, 120


@register
@dataclass(frozen=True)
class VarianceComponents(Component):
    rvs: list[Tensor]
    # The variables and potentials whose density the move changes, beside the matrix's prior.
    terms: list[Tensor]
    is_joint_move = True

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> list["VarianceComponents"]:
        prior = matrix.variable.rv
        with check.attempt(prior.name, prior):
            if (
                found := _find_beside(check.model, prior, matrix.nonconjugate, check.start)
            ) is not None:
                check.require_confined([*found.rvs, prior], found.terms)
                return [found]
        return []

    def remarks(self, matrix: str) -> list[str]:
        return [f"Variance component beside {matrix}: {rv.name}" for rv in self.rvs]


def _find_beside(
    model: pm.Model, prior: Tensor, nonconjugate: list[Tensor], start: Point
) -> VarianceComponents | None:
    if not nonconjugate or prior.ndim > 2 or prior.type.shape[-1] > _MOST_NODES:
        return None
    tables = (
        kind.split(rv)
        for rv in nonconjugate
        if rv not in model.potentials
        for kind in kinds_of_term()
    )
    behind = [value_ancestors([parts.matrix], model.basic_RVs) for parts in tables if parts]
    beside = set().union(*(variables for variables in behind if prior in variables))
    rvs: list[Tensor] = []
    followers = _reached(model, prior)
    terms, size = followers, 0
    for rv in model.free_RVs:
        if rv not in beside or rv is prior or not is_smooth(rv) or rv in followers:
            continue
        reached, numbers = _reached(model, rv), start[model.rvs_to_values[rv].name].size
        if prior not in reached and size + numbers <= _MOST_NUMBERS:
            rvs, terms, size = [*rvs, rv], [*terms, rv, *reached], size + numbers
    return VarianceComponents(rvs, list(dict.fromkeys(terms))) if rvs else None


def _reached(model: pm.Model, rv: Tensor) -> list[Tensor]:
    users = ordinary_dependents(model, rv)
    return users + reached_through_bounds(model, rv, users)


# The joint density of a matrix and its variance components, and Hamiltonian moves along its ridge.
#
# A *place* is the lower triangle of the matrix, followed by the variance components' change. The
# mass is the curvature of the likelihood, plus that of the prior given its latent scales.


_LONGEST_STEP, _STEPS = 1.0, 16
# The weight of a new measurement of the curvature.
_WEIGHT = 0.3


class Ridge:
    """The density about the values that are ``given``, of which the first ``count`` may move."""

    def __init__(self, density: Logp, p: int, given: Given, count: int) -> None:
        self._density, self.p, self.given, self._others = density, p, given, given[:count]
        self.cells = np.tril_indices(p)
        # How often each cell stands in the matrix.
        self.copies = 2.0 - np.eye(p)[self.cells]

    def place(self, matrix: Array) -> Array:
        return np.r_[matrix[self.cells], 0.0 * flattened(self._others)]

    def matrix(self, place: Array) -> Array:
        matrix, (rows, columns) = np.empty((self.p, self.p)), self.cells
        matrix[rows, columns] = matrix[columns, rows] = place[: len(rows)]
        return matrix

    def values(self, place: Array) -> Given:
        return shifted(self.given, place[len(self.copies) :])

    def likelihood(self, place: Array) -> Visit:
        """Return the log density of all but the matrix's prior, and its gradient."""
        arguments = [self.matrix(place)], self.values(place)
        value, along_matrix, *others = self._density.value_and_slopes(*arguments)
        along_cells = 0.5 * self.copies * (along_matrix + along_matrix.T)[self.cells]
        return Visit(float(value), flattened([along_cells, *others]))

    def posterior(self, place: Array, prior: SmoothPrior) -> Visit:
        matrix = self.matrix(place)
        try:
            factor = cholesky(matrix)
        except np.linalg.LinAlgError:
            return Visit(-np.inf, place)
        value, slope = self.likelihood(place)
        pulls = np.where(prior.precisions < np.inf, prior.precisions, 0.0) * matrix
        value -= 0.5 * np.vdot(prior.rate + 0.5 * pulls, matrix)
        along = -0.5 * (prior.rate + pulls)
        if prior.power:
            value += 2.0 * prior.power * np.log(factor.diagonal()).sum()
            along += prior.power * cho_solve((factor, True), np.eye(self.p))
        slope[: len(self.copies)] += self.copies * along[self.cells]
        return Visit(value if np.isfinite(value + slope.sum()) else -np.inf, slope)

    def curvature(self, place: Array) -> Array | None:
        """Take the likelihood's Hessian by differences, and return its size."""
        sizes = outer(root_diagonal(self.matrix(place)))[self.cells]
        given = flattened(self._others)
        small = max(np.finfo(value.dtype).eps for value in self._others) ** 0.4
        steps = small * np.r_[sizes, 0.01 + np.abs(given)]
        curvature = differenced_curvature(lambda e: self.likelihood(place + e).slope, steps)
        if not np.isfinite(curvature).all():
            return None
        # Where the likelihood is flat, an entry still cannot outgrow its diagonal.
        return positive_curvature(curvature) + np.diag(np.r_[sizes**-2.0, 0.0 * given])


class Dynamics:
    """The mass and the step of the Hamiltonian move, as tuning has set them."""

    def __init__(self) -> None:
        self.curvature: Array | None = None
        self.step, self.tuned = 0.3, 0

    def measure(self, ridge: Ridge, place: Array) -> None:
        """Average the curvature at this place into the mass."""
        if (new := ridge.curvature(place)) is not None:
            old = new if self.curvature is None else self.curvature
            self.curvature = old + _WEIGHT * (new - old)

    def stiffness(self, ridge: Ridge, precisions: Array) -> Array:
        """Return the mass. Its diagonal is infinite at the entries that must stay 0."""
        assert self.curvature is not None
        mass, cells = self.curvature.copy(), np.arange(len(ridge.copies))
        mass[cells, cells] += precisions[ridge.cells]
        return mass

    def travel(
        self, rng: np.random.Generator, ridge: Ridge, start: Array, prior: SmoothPrior, tune: bool
    ) -> Array:
        """Make one Hamiltonian move, and in tuning adapt its step."""
        mass = self.stiffness(ridge, prior.precisions)
        free = np.flatnonzero(mass.diagonal() < np.inf)
        factor = cholesky(mass[np.ix_(free, free)])
        # A unit step in any of these directions costs the same.
        directions = np.zeros((len(free), len(start)))
        directions[:, free] = solve_triangular(factor, np.eye(len(free)), lower=True)

        def visit(place: Array) -> Visit:
            value, slope = ridge.posterior(start + place @ directions, prior)
            return Visit(value, directions @ slope)

        place, chance = hamiltonian_move(rng, visit, len(free), self.step, _STEPS)
        if tune:
            self.tuned += 1
            self.step = tuned_step(self.step, chance, 2 / np.sqrt(4 + self.tuned), _LONGEST_STEP)
        return start + place @ directions


# Adding and removing edges under a point mass, while all else shifts to keep the fit.
#
# An entry that leaves 0 takes the other free numbers along a straight line: the one on which, under
# the tuned curvature, they stay at their best. That shear preserves volume. The entry's new value
# is proposed from the normal law that the slope along this line implies, as in Green (1995).


_MOST_FLIPS = 32


def flip_edges(
    rng: np.random.Generator,
    ridge: Ridge,
    dynamics: Dynamics,
    place: Array,
    prior: SmoothPrior,
    entries: EntryPrior,
) -> Array:
    """Offer a flip to some of the uncertain entries whose spike is a point mass."""
    parts = entries.spike, entries.slab, entries.odds, entries.centres
    spike, slab, odds, centres = (part[ridge.cells] for part in parts)
    is_open = (ridge.copies == 2) & (spike == np.inf) & (odds > 0) & (odds < np.inf)
    if not is_open.any():
        return place
    # An entry at 0 adds nothing to this density, so it serves every graph.
    prior = prior._replace(
        precisions=np.where(ridge.matrix(is_open), entries.slab, prior.precisions)
    )
    mass, visit = dynamics.stiffness(ridge, prior.precisions), ridge.posterior(place, prior)
    for cell in rng.permutation(np.flatnonzero(is_open))[:_MOST_FLIPS]:
        is_free = mass.diagonal() < np.inf
        is_free[: len(is_open)] &= ~is_open | (place[: len(is_open)] != 0)
        line, curvature = _line(mass, is_free, cell)
        weight = float(np.log(odds[cell]) + 0.5 * np.log(slab[cell] / curvature))
        weight -= 0.5 * float(slab[cell] * centres[cell] ** 2)
        place, visit = _flip(rng, ridge, prior, place, visit, cell, line, curvature, weight)
    return place


def _line(mass: Array, is_free: np.ndarray, cell: int) -> tuple[Array, float]:
    """Return the change of all numbers for a unit of this entry, and the curvature along it."""
    others = np.flatnonzero(is_free & (np.arange(len(mass)) != cell))
    line = np.zeros(len(mass))
    line[others] = -cho_solve((cholesky(mass[np.ix_(others, others)]), True), mass[others, cell])
    line[cell] = 1.0
    return line, float(mass[cell, cell] + mass[cell, others] @ line[others])


def _flip(
    rng: np.random.Generator,
    ridge: Ridge,
    prior: SmoothPrior,
    place: Array,
    visit: Visit,
    cell: int,
    line: Array,
    curvature: float,
    weight: float,
) -> tuple[Array, Visit]:
    """``weight`` is the log of the prior odds, times the proposal's width over the slab's."""
    is_added, size = place[cell] == 0, place[cell]
    if is_added:
        size = visit.slope @ line / curvature + rng.standard_normal() / np.sqrt(curvature)
    moved = place + (size if is_added else -size) * line
    arrival = ridge.posterior(moved, prior)
    without, with_edge = (visit, arrival) if is_added else (arrival, visit)
    miss = size - without.slope @ line / curvature
    gain = with_edge.value - without.value + weight + 0.5 * curvature * miss**2
    if arrival.value > -np.inf and (gain if is_added else -gain) > -rng.standard_exponential():
        return moved, arrival
    return place, visit


# Leading a chain to the mode in which the matrix has its full share of the covariance.
#
# Where a factor takes over one node's variance, that node's edges can make up for any misfit. Such
# a mode has little mass, but a chain that starts far off tends to fall into it, and stays for
# thousands of draws. Nothing here keeps the posterior, so it serves tuning alone.


_HARDEST_PUSH = 30.0
# The spike's widths in the moves of a search, as partial correlations.
_WIDTHS = np.geomspace(0.15, 0.02, 120)
# The search measures the curvature again after so many moves.
_REFIT_IN_SEARCH = 5


def pushed(
    ridge: Ridge, dynamics: Dynamics, place: Array, prior: SmoothPrior, strength: float
) -> SmoothPrior:
    """Give the prior a further power of the determinant, whose sign is that of ``strength``."""
    assert dynamics.curvature is not None
    # What the data tell of the diagonal, in the same units. The push must stay far below it.
    told = (dynamics.curvature.diagonal() * place**2)[np.flatnonzero(ridge.copies == 1)]
    push = strength * min(_HARDEST_PUSH, 0.05 * float(np.median(told)))
    return prior._replace(power=prior.power + push)


def narrow_the_spike(
    rng: np.random.Generator, ridge: Ridge, start: Array, prior: SmoothPrior, entries: EntryPrior
) -> Array:
    """Move under a wide spike that narrows, and then set the spike's entries to 0.

    A point mass gives the variance components no room, so a chain under it keeps the first graph
    that fits.
    """
    place, dynamics, is_mass = start, Dynamics(), entries.spike == np.inf
    for count, width in enumerate(_WIDTHS):
        if count % _REFIT_IN_SEARCH == 0:
            dynamics.measure(ridge, place)
        if dynamics.curvature is None:
            return start
        matrix = ridge.matrix(place)
        wide = 1.0 / (width**2 * np.outer(matrix.diagonal(), matrix.diagonal()))
        spike = np.where(is_mass, np.maximum(wide, entries.slab), entries.spike)
        in_slab = reversible.indicators(rng, matrix, entries._replace(spike=spike))
        precisions = np.where(in_slab, entries.slab, spike)
        np.fill_diagonal(precisions, 0.0)
        place = dynamics.travel(rng, ridge, place, prior._replace(precisions=precisions), True)
    is_zero = (is_mass & ~in_slab)[ridge.cells] & (ridge.copies == 2)
    place[np.flatnonzero(is_zero)] = 0.0
    return place if ridge.posterior(place, prior).value > -np.inf else start


# A joint move of a matrix and of the variables that share a covariance with it.
#
# Their posterior lies along a ridge on which the whole covariance keeps its fit. Hamiltonian
# dynamics follow it, on the variance components and on all free entries. Under a point mass, edges
# flip along it too.


# In draws of tuning: how often the curvature is measured, and how long the push lasts.
_REFIT, _PUSHES = 20, 200
# The draw that searches for a start, by when the model's other variables have come near theirs.
_SEARCH = 20


@dataclass
class RidgeState:
    dynamics: Dynamics = field(default_factory=Dynamics)
    draws: int = 0


@register_move
class AlongRidge(Move):
    stage = Stage.POINT
    serves = VarianceComponents
    state: RidgeState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, found in cls.served(chain):
            density = Logp(model, [chain.sampler.variables[v].rv], found.terms, found.rvs)
            if (density := density.with_slopes(compile_kwargs)).has_gradient:
                keys = [model.rvs_to_values[rv].name for rv in found.rvs]
                yield cls(v, chain.sampler.variables[v], keys, density)

    def __init__(self, v: int, variable: MatrixVariable, keys: list[str], density: Logp) -> None:
        super().__init__(v)
        self._variable, self._keys, self._density = variable, keys, density

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = RidgeState()
        return chain

    def ridge(self, point: Point) -> Ridge:
        return Ridge(self._density, self._variable.p, self._density.given(point), len(self._keys))

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        ridge = self.ridge(chain.point)
        with lending(rng, chain.sampler, chain.state, self.v) as (matrices, ((proposer, m),)):
            place = self._move(rng, ridge, ridge.place(matrices[0]), proposer, m, chain.tune)
            matrices[0] = ridge.matrix(place)
        self.state.draws += 1
        return chain.stored().with_values(dict(zip(self._keys, ridge.values(place), strict=False)))

    def _move(
        self,
        rng: np.random.Generator,
        ridge: Ridge,
        place: Array,
        proposer: Proposer,
        m: int,
        tune: bool,
    ) -> Array:
        state, entries = self.state, proposer.point_mass_prior()
        if tune and state.draws == _SEARCH and entries is not None:
            prior = proposer.smooth_prior(rng, m, ridge.matrix(place))
            place = narrow_the_spike(rng, ridge, place, prior, entries)
            state.dynamics.curvature = None
        if state.draws == 0 or (tune and state.draws % _REFIT == 0):
            state.dynamics.measure(ridge, place)
        if state.dynamics.curvature is None:
            return place
        prior = proposer.smooth_prior(rng, m, ridge.matrix(place))
        if tune and state.draws < _PUSHES:
            sign = -1.0 if self._variable.kind == "precision" else 1.0
            prior = pushed(ridge, state.dynamics, place, prior, sign * (1 - state.draws / _PUSHES))
        place = state.dynamics.travel(rng, ridge, place, prior, tune)
        if entries is None:
            return place
        return flip_edges(rng, ridge, state.dynamics, place, prior, entries)
