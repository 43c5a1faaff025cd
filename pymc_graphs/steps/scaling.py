"""The matrix's side of a move that changes the scales of its nodes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.correction.stand_in import outer
from pymc_graphs.steps.correction.walk import Proposer
from pymc_graphs.steps.samplers.base import Sampler, SamplerState

# The share of proposals that tuning aims at.
ACCEPTANCE = 0.4


class Scaling:
    """Rescales all the ``matrices`` of one variable alike, in place."""

    def __init__(self, kind: str, matrices: Array, priors: list[tuple[Proposer, int]]) -> None:
        self.matrices, self._priors = matrices, priors
        self._power = -1.0 if kind == "precision" else 1.0
        # The power of each node's factor in the Jacobian.
        nodes = range(matrices.shape[-1])
        self._free = sum(
            2 + np.array([prior.neighbours(j) for j in nodes]).sum(1) for prior, _ in priors
        )
        self._value = self._log_prior(matrices)

    def _log_prior(self, matrices: Array) -> float:
        return sum(
            prior.log_prior(m, matrix)
            for (prior, m), matrix in zip(self._priors, matrices, strict=True)
        )

    def propose(self, logs: Array) -> float:
        """Stretch each node's spread by ``exp(logs)``. Return the log ratio of prior and volume."""
        self.proposed = self.matrices * outer(np.exp(self._power * logs))
        self._proposed_value = self._log_prior(self.proposed)
        return self._proposed_value - self._value + self._power * float(logs @ self._free)

    def settle(self, rng: np.random.Generator, log_ratio: float) -> bool:
        """Accept or reject the last proposal."""
        if passed := bool(log_ratio > -rng.standard_exponential()):
            self.matrices[:], self._value = self.proposed, self._proposed_value
        return passed


@contextmanager
def lending(
    rng: np.random.Generator, sampler: Sampler[SamplerState], state: SamplerState, v: int
) -> Iterator[tuple[Array, list[tuple[Proposer, int]]]]:
    """Lend out the matrices of a sampler's variable ``v`` with their priors, and take them back."""
    stack = sampler.stack(state)
    start = sum(len(variable.indices) for variable in sampler.variables[:v])
    slots = range(start, start + len(sampler.variables[v].indices))
    proposers = sampler.proposers(rng, state, stack)
    priors = [(p, p.slots.index(slot)) for slot in slots for p in proposers if slot in p.slots]
    yield stack[slots.start : slots.stop], priors
    sampler.load(rng, state, stack)


@contextmanager
def rescaling(
    rng: np.random.Generator, sampler: Sampler[SamplerState], state: SamplerState, v: int
) -> Iterator[Scaling]:
    with lending(rng, sampler, state, v) as (matrices, priors):
        yield Scaling(sampler.variables[v].kind, matrices, priors)
