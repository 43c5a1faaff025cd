"""Drawing the missing cells of rows, their Student t weights, or both.

The weights are drawn afresh for every sweep and never stored, so other steps see the t density.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.missing import Patterns, draw_spread, find_patterns, impute
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.tempering import count_levels, mostly_missing
from pymc_graphs.terms.condensed import row_counts
from pymc_graphs.terms.conjugate.rows import RowsTerm
from pymc_graphs.terms.conjugate.term import Index
from pymc_graphs.terms.errors import take_rows

_MOST_CYCLES = 20


class _Group(NamedTuple):
    """The rows that use one matrix."""

    place: Index
    members: Indices | slice
    n: float
    patterns: Patterns | None


@register
class Imputation(Move):
    stage = Stage.LATENTS

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, likelihood in enumerate(chain.likelihoods):
            for term in likelihood.terms:
                # `ShortHistory` imputes the one table that has such columns.
                if isinstance(term, RowsTerm) and term.is_latent and not short_columns(chain):
                    yield (move := cls(chain, v, term))
                    if term.cells is not None:
                        chain.imputations.append(move.step)

    def __init__(self, chain: Chain, v: int, term: RowsTerm) -> None:
        super().__init__(chain)
        self._v, self._term, self._cycles = v, term, 1
        self._groups: list[_Group] | None = None
        if term.cells is not None:
            # Imputed cells hold the matrix back for about this many sweeps.
            seen = ~term.inputs.fixed["mask"].reshape(-1, term.p)
            self._cycles = min(_MOST_CYCLES, round(len(seen) / max(1, seen.sum(axis=0).min())))
        self._levels = count_levels(chain)

    @property
    def cycles(self) -> int:
        """A climb of tempering imputes and sweeps at each level, and so stands for several."""
        if self._levels > 1 and self.chain.sampler.has_free_edges(self.chain.state):
            return math.ceil(self._cycles / self._levels)
        return self._cycles

    def init(self, rng: np.random.Generator) -> None:
        term, self._groups = self._term, None
        rough = term.rough_statistics(term.inputs(self.chain.point), centre=False)
        self.chain.likelihoods[self._v].supply(term, rough)

    def begin(self) -> None:
        term = self._term
        self._values = values = term.condensed(self.chain.point)
        table = term.residuals(values)
        self._rows = np.ascontiguousarray(table.reshape(-1, term.p))
        self._nu = term.row_nu(values, table)
        if self._groups is None or "index" in term.inputs.random:
            mask = None if term.cells is None else values["mask"].reshape(-1, term.p)
            counts = row_counts(values, len(self._rows))
            self._groups = [
                _Group(
                    index,
                    members,
                    counts[members].sum(),
                    None if mask is None else find_patterns(mask[members]),
                )
                for index, members in term.groups(values, table.shape[:-1])
            ]

    def step(self, rng: np.random.Generator) -> Stats:
        self._impute(rng, self._draw_spreads(rng))
        return {}

    def _draw_spreads(self, rng: np.random.Generator) -> Array:
        """Draw the factors given which the rows are normal."""
        assert self._groups is not None
        spreads = np.ones(len(self._rows))
        if self._nu is not None:
            precision = self.chain.precision(self._v)
            for place, members, _, _ in self._groups:
                rows = take_rows(self._rows, members)
                spreads[members] = draw_spread(rng, rows, precision[place], self._nu[members])
        return spreads

    def _impute(self, rng: np.random.Generator, spreads: Array) -> None:
        assert self._groups is not None
        precision, parts = self.chain.precision(self._v), []
        for place, members, n, patterns in self._groups:
            rows = take_rows(self._rows, members)
            if patterns is not None:
                impute(rng, rows, precision[place], patterns, spreads[members])
                self._rows[members] = rows
            if self._nu is not None:
                rows = rows / spreads[members, None]
            parts.append((place, n, rows.T @ rows))
        self.chain.likelihoods[self._v].supply(self._term, self._term.collect(parts))

    def store(self, rng: np.random.Generator) -> None:
        if self._term.cells is not None:
            values, mask = self._values, self._values["mask"]
            table = self._rows.reshape(mask.shape) / self._term.scales(values) + values["mean"]
            self.chain.point[self._term.cells] = table[mask]


def short_columns(chain: Chain) -> list[int]:
    """Return the columns that are mostly missing, if the sampler can integrate them out."""
    latent = [term for part in chain.likelihoods for term in part.terms if term.is_latent]
    if not chain.sampler.integrates_unseen or chain.plan.rest or len(latent) != 1:
        return []
    (term,) = latent
    if not isinstance(term, RowsTerm) or term.batch:
        return []
    return mostly_missing(term)
