"""The sum of a matrix's conjugate terms, as a chain sees it."""

from collections.abc import Iterable

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.terms.conjugate.term import Statistics, Term
from pymc_graphs.terms.plan import MatrixPlan


class Likelihood:
    """Computes the terms that the point fixes. A move must `supply` each latent one."""

    def __init__(self, plan: MatrixPlan) -> None:
        self.terms, self.rest, variable = plan.terms, plan.rest, plan.variable
        self._shape = (*variable.batch, variable.p, variable.p)
        self._plain = [term for term in self.terms if not term.is_latent]
        self._varies = any(term.inputs.random for term in self._plain)
        self.refresh()

    def refresh(self) -> None:
        """Read the data again."""
        # The plain terms are under None.
        self._parts: dict[Term | None, Statistics] = {}
        self._total: Statistics | None = None
        for term in self.terms:
            term.refresh()

    def begin(self, point: Point) -> None:
        """Take in the other variables' values."""
        if None not in self._parts or self._varies:
            self.supply(
                None, self._add(term.statistics(term.condensed(point)) for term in self._plain)
            )

    def supply(self, term: Term | None, statistics: Statistics) -> None:
        self._parts[term], self._total = statistics, None

    @property
    def current(self) -> Statistics:
        """The sum ``(n, S)``. It is the same object for as long as no term changes."""
        if self._total is None:
            self._total = self._add(self._parts.values())
        return self._total

    def without(self, term: Term) -> Statistics:
        return self._add(part for other, part in self._parts.items() if other is not term)

    def data_statistics(self, point: Point, for_rank: bool = False) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point), for_rank) for term in self.terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts) and not self.rest

    def _add(self, parts: Iterable[Statistics]) -> Statistics:
        n, scatter = np.zeros(self._shape[:-2]), np.zeros(self._shape)
        for count, products in parts:
            n += count
            scatter += products
        return n, scatter
