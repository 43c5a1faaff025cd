"""A joint move of a matrix and of the variables that share a covariance with it.

Their posterior lies along a ridge on which the whole covariance keeps its fit. Hamiltonian dynamics
follow it, on the partners and on all free entries. Under a point mass, edges flip along it too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.correction.walk import Proposer
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.moves.partners.edges import flip_edges
from pymc_graphs.steps.moves.partners.ridge import Dynamics, Ridge
from pymc_graphs.steps.moves.partners.start import narrow_the_spike, pushed
from pymc_graphs.steps.scaling import lending
from pymc_graphs.terms.rest import Logp

# In draws of tuning: how often the curvature is measured, and how long the push lasts.
_REFIT, _PUSHES = 20, 200
# The draw that searches for a start, by when the model's other variables have come near theirs.
_SEARCH = 20


@dataclass
class PartnersState:
    dynamics: Dynamics = field(default_factory=Dynamics)
    draws: int = 0


@register
class WithPartners(Move):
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
        self._variable = chain.sampler.variables[v]

    def init(self, rng: np.random.Generator) -> None:
        self.state = PartnersState()

    def ridge(self) -> Ridge:
        given = self._density.given(self.chain.point)
        return Ridge(self._density, self._variable.p, given, len(self._keys))

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator) -> Stats:
        chain, ridge = self.chain, self.ridge()
        with lending(rng, chain.sampler, chain.state, self._v) as (matrices, ((proposer, m),)):
            place = self._move(rng, ridge, ridge.place(matrices[0]), proposer, m)
            matrices[0] = ridge.matrix(place)
        chain.store()
        chain.point.update(zip(self._keys, ridge.values(place), strict=False))
        self.state.draws += 1
        return {}

    def _move(
        self, rng: np.random.Generator, ridge: Ridge, place: Array, proposer: Proposer, m: int
    ) -> Array:
        state, tune, entries = self.state, self.chain.tune, proposer.point_mass_prior()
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
