"""Drawing random effects exactly: given all else they are independent normal rows."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import RowLaw, draw_rows
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.errors import row_spreads
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.terms.condensed import row_counts
from pymc_graphs.terms.conjugate.rows import joined_table
from pymc_graphs.terms.errors import row_groups, take_rows
from pymc_graphs.terms.layers.effects import Effects

# The tables' curvatures, how often each row gets each, and the gradients at the point's rows.
Evidence = tuple[Array, Array, Array]


@register
class RandomEffects(Move):
    stage = Stage.LATENTS
    _evidence: Evidence | None

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, matrix in enumerate(chain.plan.matrices):
            for layer in matrix.layers:
                if isinstance(layer, Effects):
                    yield cls(chain, v, layer)

    def __init__(self, chain: Chain, v: int, effects: Effects) -> None:
        super().__init__(chain)
        self._v, self._effects, self._term = v, effects, effects.term

    @property
    def cycles(self) -> int:
        return 3

    def init(self, rng: np.random.Generator) -> None:
        """Draw the rows under a prior that is weak beside their data."""
        term = self._term
        for inputs in (self._effects.frame, *self._effects.tables):
            inputs.refresh()
            for key, value in inputs.fixed.items():
                check_finite(f"The {key} of {term.name!r} or of a table that uses it", value)
        self.begin()
        curvatures, counts, _ = self._evidence = self._gather(rng)
        typical = counts.mean(axis=0) @ curvatures.diagonal(axis1=1, axis2=2)
        weak = np.diag(np.where(typical > 0, 0.1 * typical, 1.0))
        self._draw(rng, np.broadcast_to(weak, (*term.batch, term.p, term.p)))

    def begin(self) -> None:
        self._values = self._term.inputs(self.chain.point)
        self._mean = self._effects.frame(self.chain.point)["mean"]
        self._old = np.ascontiguousarray(self._values["data"] - self._mean)
        self._evidence = None

    def _gather(self, rng: np.random.Generator) -> Evidence:
        count, curvatures, counts = len(self._old), [], []
        gradients = np.zeros(self._old.shape)
        for table in self._effects.tables:
            values = table(self.chain.point)
            errors = joined_table(values) - values["mean"]
            groups, n = row_groups(values, errors.shape[:-1]), errors[..., 0].size
            spreads = row_spreads(rng, values, errors, groups)
            weights = np.ones(n) if spreads is None else spreads**-2.0
            # An effect enters a condensed row times the root of its count.
            roots = np.sqrt(row_counts(values, n))
            picks = np.broadcast_to(values["picks"], errors.shape[:-1]).ravel()
            loading = np.broadcast_to(values["loading"], (self._term.p, errors.shape[-1]))
            for members, omega in groups:
                picked, pull = picks[members], omega @ loading.T
                shares = weights[members] * roots[members]
                pulls = (shares[:, None] * take_rows(errors.reshape(n, -1), members)) @ pull
                for j in range(self._term.p):
                    gradients[:, j] += np.bincount(picked, pulls[:, j], count)
                curvatures.append(loading @ pull)
                counts.append(np.bincount(picked, shares * roots[members], count))
        return np.array(curvatures), np.column_stack(counts).astype(float), gradients

    def step(self, rng: np.random.Generator) -> Stats:
        self._draw(rng, self.chain.precision(self._v))
        return {}

    def _draw(self, rng: np.random.Generator, precision: Array) -> None:
        term, shape = self._term, self._old.shape
        if self._evidence is None:
            self._evidence = self._gather(rng)
        stack = np.array(precision.reshape(-1, term.p, term.p), order="C")
        law = RowLaw(stack, *term.row_frames(self._values, shape))
        self._rows = draw_rows(rng, self._old, law, *self._evidence)
        statistics = term.scatter(self._rows * law.scales, term.groups(self._values, shape[:-1]))
        self.chain.likelihoods[self._v].supply(term, statistics)

    def store(self, rng: np.random.Generator) -> None:
        point, name = self.chain.point, self._term.name
        point[name] = np.array(self._rows + self._mean, point[name].dtype)
