"""Missing cells and Student t weights: the density without them, and the moves that draw them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_graphs.analysis.plan import Index, Statistics
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.private import (
    MvStudentTRV,
    PartialObservedRV,
    PrecisionMvNormalRV,
    log_densities,
)
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.components.condensed_rows import row_counts
from pymc_graphs.components.gwishart import LearnedGraphSampler
from pymc_graphs.components.normal_rows import RowsTerm, take_rows
from pymc_graphs.components.regression.matching import DesignMatrix, RegressionBlock
from pymc_graphs.components.regression.step import CoefficientVector
from pymc_graphs.distributions.parameters import checked_cholesky, log_determinant, times_own_matrix
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart.short_history import Regressors, Unseen, draw_shift
from pymc_graphs.kernels.latent.missing import Patterns, draw_spread, find_patterns, impute
from pymc_graphs.step.base import MODEL_ADJUSTMENTS
from pymc_graphs.step.moves import Chain, Move, Stage, register_move

# The pointwise log likelihood of normal or Student t rows that have missing cells.
#
# PyMC gives the observed cells the density of the whole row, with its imputed cells, and gives the
# missing ones none. Here the same total is split into the density of the observed cells, and that
# of the missing ones given those. No sampler sees a difference, and ``az.loo`` gets what it needs.


class RowsWithGapsRV(PartialObservedRV):
    """Its inputs are the whole rows and their mask, and its outputs the two sets of cells."""


class _LessDensityOfGaps(OpFromGraph):
    """The densities of whole rows, less those of the gaps in some of them."""


@register_canonicalize
@node_rewriter([Sum])
def _sum_apart(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Let the gaps' densities cancel in a model's total, so that NUTS never computes them."""
    source = node.inputs[0].owner
    if source is None or not isinstance(source.op, _LessDensityOfGaps) or node.outputs[0].ndim:
        return None
    whole, of_gaps = source.inputs
    return [(whole.sum() - of_gaps.sum()).astype(node.outputs[0].dtype)]


def integrate_out_gaps(model: pm.Model) -> None:
    """Give the model's observed cells their own density, from now on."""
    laws = tuple(law for law in row_laws.registry if law is not object)
    for node in (rv.owner for rv in model.observed_RVs):
        if type(node.op) is PartialObservedRV and isinstance(node.inputs[0].owner.op, laws):
            rows, mask = (variable.type() for variable in node.inputs)
            node.op = RowsWithGapsRV(
                inputs=[rows, mask], outputs=[rows[~mask], rows[mask]], ndim_supp=1
            )


MODEL_ADJUSTMENTS.append(integrate_out_gaps)


@singledispatch
def row_laws(
    op: Op, parameters: Sequence[Tensor], value: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Indices, Tensor | None]:
    """Return the flat rows' errors, a stack of precisions, each row's place in it, and any nu.

    A component whose rows are normal or Student t in another way registers its op here.
    """
    raise NotImplementedError(f"The law of the rows of {op} is not known.")


@row_laws.register(MvNormalRV)
@row_laws.register(PrecisionMvNormalRV)
@row_laws.register(MvStudentTRV)
def _row_laws(
    op: Op, parameters: Sequence[Tensor], value: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Indices, Tensor | None]:
    *batch, p = shape
    *tails, mean, matrix = parameters
    if not isinstance(op, PrecisionMvNormalRV):
        matrix = pt.linalg.inv(matrix)
    owners = np.arange(np.prod(batch, dtype=int))
    if all(matrix.type.broadcastable[:-2]):
        owners = 0 * owners
    else:
        matrix = pt.broadcast_to(matrix, (*batch, p, p))
    nu = pt.broadcast_to(tails[0], batch).ravel() if tails else None
    return (value - mean).reshape((-1, p)), matrix.reshape((-1, p, p)), owners, nu


def _log_density_of_gaps(rows: Tensor, value: Tensor, mask: Mask) -> tuple[Indices, Tensor]:
    """Return the flat rows that have gaps, and the density of those given the other cells."""
    op = rows.owner.op
    errors, stack, owners, nu = row_laws(op, op.dist_params(rows.owner), value, mask.shape)
    mask = mask.reshape(-1, p := mask.shape[-1])
    chosen = np.flatnonzero(mask.any(axis=1))
    counts, errors, owners = mask[chosen].sum(axis=1), errors[chosen], owners[chosen]
    # Each row lists its gaps, and then other cells that only fill the list up.
    cells = np.argsort(~mask[chosen], axis=1, kind="stable")[:, : counts.max()]
    is_gap = np.arange(counts.max()) < counts[:, None]
    blocks = stack[owners[:, None, None], cells[:, :, None], cells[:, None]]
    blocks = pt.where(is_gap[:, :, None] & is_gap[:, None], blocks, np.eye(counts.max()))
    factors, _ = checked_cholesky(blocks)
    pulls = times_own_matrix(errors, stack, owners, p)
    of_gaps = pulls[np.arange(len(chosen))[:, None], cells] * is_gap
    whitened = pt.linalg.solve_triangular(factors, of_gaps, lower=True, b_ndim=1)
    squares = (whitened**2).sum(axis=1)
    density = 0.5 * log_determinant(factors)
    if nu is None:
        return chosen, density - 0.5 * (squares + counts * np.log(2.0 * np.pi))
    # Given the observed cells, the others are Student t with so many degrees of freedom.
    freedom = nu[chosen] + p - counts
    spread = nu[chosen] + (pulls * errors).sum(axis=1) - squares
    density += pt.gammaln(0.5 * (freedom + counts)) - pt.gammaln(0.5 * freedom)
    density -= 0.5 * counts * pt.log(np.pi * spread)
    return chosen, density - 0.5 * (freedom + counts) * pt.log1p(squares / spread)


@log_densities.register(RowsWithGapsRV)
def _logp(
    op: RowsWithGapsRV, values: Sequence[Tensor], rows: Tensor, mask: Tensor, **kwargs: Any
) -> tuple[Tensor, Tensor]:
    (observed, missing), gaps = values, evaluate(mask).astype(bool)
    value = pt.zeros(gaps.shape)[np.nonzero(gaps)].set(missing)[np.nonzero(~gaps)].set(observed)
    chosen, of_gaps = _log_density_of_gaps(rows, value, gaps)
    whole = pm.logp(rows, value).ravel()
    inputs = whole.type(), of_gaps.type()
    less = _LessDensityOfGaps(list(inputs), [inputs[0][chosen].inc(-inputs[1])])
    return less(whole, of_gaps), of_gaps


# Drawing the missing cells of rows, their Student t weights, or both.
#
# The weights are drawn afresh for every sweep and never stored, so other steps see the t density.


_MOST_CYCLES = 20


class _Group(NamedTuple):
    """The rows that use one matrix."""

    place: Index
    positions: Indices | slice
    n: float
    patterns: Patterns | None


@register_move
class Imputation(Move):
    stage = Stage.LATENTS
    serves = RowsTerm

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        # `ShortHistory` imputes the one table whose short columns can be integrated out.
        if not short_columns(chain):
            yield from (cls(v, term) for v, term in cls.served(chain) if term.is_latent)

    def __init__(self, v: int, term: RowsTerm) -> None:
        super().__init__(v, term)
        self._term, self._cycles = term, 1
        self._groups: list[_Group] | None = None
        # Imputed cells would hold the graph in its mode.
        self.is_tempered = term.cells is not None
        if term.cells is not None:
            # Imputed cells hold the matrix back for about this many sweeps.
            seen = ~term.inputs.fixed["mask"].reshape(-1, term.p)
            self._cycles = min(_MOST_CYCLES, round(len(seen) / max(1, seen.sum(axis=0).min())))

    def cycles(self, chain: Chain) -> int:
        """A climb of tempering imputes and sweeps at each level, and so stands for several."""
        if len(chain.ladder) > 1 and chain.sampler.has_free_edges(chain.state):
            return math.ceil(self._cycles / len(chain.ladder))
        return self._cycles

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        term, self._groups = self._term, None
        rough = term.rough_statistics(term.inputs(chain.point), centre=False)
        return self.supplied(chain, rough)

    def begin(self, chain: Chain) -> Chain:
        term = self._term
        self._values = values = term.condensed(chain.point)
        table = term.residuals(values)
        self._rows = np.ascontiguousarray(table.reshape(-1, term.p))
        self._nu = term.row_nu(values, table)
        if self._groups is None or "index" in term.inputs.random:
            mask = None if term.cells is None else values["mask"].reshape(-1, term.p)
            counts = row_counts(values, len(self._rows))
            self._groups = [
                _Group(
                    index,
                    positions,
                    counts[positions].sum(),
                    None if mask is None else find_patterns(mask[positions]),
                )
                for index, positions in term.groups(values, table.shape[:-1])
            ]
        return chain

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        precision = chain.precision(self.v)
        spreads = self._draw_spreads(rng, precision)
        return self.supplied(chain, self._impute(rng, precision, spreads))

    def _draw_spreads(self, rng: np.random.Generator, precision: Array) -> Array:
        """Draw the factors given which the rows are normal."""
        assert self._groups is not None
        spreads = np.ones(len(self._rows))
        if self._nu is not None:
            for place, positions, _, _ in self._groups:
                rows = take_rows(self._rows, positions)
                spreads[positions] = draw_spread(rng, rows, precision[place], self._nu[positions])
        return spreads

    def _impute(self, rng: np.random.Generator, precision: Array, spreads: Array) -> Statistics:
        assert self._groups is not None
        parts = []
        for place, positions, n, patterns in self._groups:
            rows = take_rows(self._rows, positions)
            if patterns is not None:
                impute(rng, rows, precision[place], patterns, spreads[positions])
                self._rows[positions] = rows
            if self._nu is not None:
                rows = rows / spreads[positions, None]
            parts.append((place, n, rows.T @ rows))
        return self._term.collect(parts)

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        if self._term.cells is None:
            return chain
        values, mask = self._values, self._values["mask"]
        table = self._rows.reshape(mask.shape) / self._term.scales(values) + values["mean"]
        return chain.with_values({self._term.cells: table[mask]})


def short_columns(chain: Chain) -> Sequence[int]:
    """Return the columns that are mostly missing, if the sampler can integrate them out."""
    latent = [term for part in chain.likelihoods for term in part.terms if term.is_latent]
    if not isinstance(chain.sampler, LearnedGraphSampler) or not chain.sampler.has_one_matrix:
        return []
    if chain.plan.nonconjugate or len(latent) != 1:
        return []
    (term,) = latent
    if not isinstance(term, RowsTerm) or term.batch:
        return []
    return term.short_columns


# Sweeping a matrix with the cells of a mostly missing column integrated out.
#
# Such a column acts as a hidden factor among the others, so the edges get a ladder of tempering.
# The column's own edges must be favoured too, since a mode trades some of them for the others'.


# About so many columns are redrawn in a draw, in calls of so many sweeps.
_MOST_VISITS, _SWEEPS_AT_A_LEVEL = 660, 6
# The mean climbs in a draw of tuning, which needs no more than to weigh the levels.
_TUNING_CLIMBS = 0.25
# Each sweep factors the cross products of a column's own regressors.
_MOST_REGRESSORS = 30


class _OwnCoefficients:
    """The coefficients that enter the mean of one column alone, as a fund's alpha and beta do.

    A short column's slopes on its neighbours are correlated with these, so an edge can change only
    if these change with it. The sweep therefore integrates them out too.
    """

    def __init__(self, plan: RegressionBlock, point: Point, compile_kwargs: CompileOptions) -> None:
        (table,) = plan.tables
        self.joined, self._reader = CoefficientVector(plan, point, compile_kwargs), table.design
        self._design: DesignMatrix | None = None

    def refresh(self) -> None:
        self.joined.refresh()
        self._design = None

    def choose(
        self, rng: np.random.Generator, point: Point, shape: tuple[int, ...], j: int
    ) -> tuple[Indices, Array, Array]:
        """Return the places, regressors and prior precisions of column ``j``'s own coefficients.

        Each coefficient is first put in its spike or its slab at random, given its value, which
        makes its prior normal.
        """
        if self._design is None or self._reader.varies:
            self._design = self._reader(point, shape, shape[-1], self._design)
        matrix, predictors, responses = self._design
        prior, x = self.joined.prior(point), self.joined.read(point)
        in_slab = rng.random(len(x)) < self.joined.slab_probabilities(x)
        precisions = np.where(in_slab, prior.slab, prior.spike)
        is_own = (responses[0] == j) & (responses[1:] < 0).all(axis=0) & (precisions < np.inf)
        places = np.flatnonzero(is_own)[:_MOST_REGRESSORS]
        return places, matrix[:, predictors[0, places]], precisions[places]


@register_move
class ShortHistory(Imputation):
    climbs = True

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if not short_columns(chain):
            return
        (term,) = (term for term in chain.likelihoods[0].terms if term.is_latent)
        assert isinstance(term, RowsTerm)
        coefficients = None
        for plan in read_plan(model).blocks_of(RegressionBlock):
            is_only_use = not plan.nonconjugate and [table.cells for table in plan.tables] == [
                term.cells
            ]
            if is_only_use and term.is_unscaled and "counts" not in plan.tables[0].inputs.fixed:
                coefficients = _OwnCoefficients(plan, chain.point, compile_kwargs)
        yield cls(term, coefficients)

    def __init__(self, term: RowsTerm, coefficients: _OwnCoefficients | None) -> None:
        super().__init__(0, term)
        self._columns, self._coefficients = term.short_columns, coefficients
        # Cells that are integrated out hold nothing back. The climbs are this move's own.
        self._cycles = min(self._cycles, len(self._columns))
        self._calls = min(term.p**2 / 2, _MOST_VISITS / term.p) / self._cycles / _SWEEPS_AT_A_LEVEL

    def cycles(self, chain: Chain) -> int:
        return self._cycles

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        if self._coefficients is not None:
            self._coefficients.refresh()
        return super().init(rng, chain)

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Student t rows are normal given their spreads, which stay until the gaps are filled."""
        j = self._columns[int(rng.integers(len(self._columns)))]
        mask, own = self._values["mask"], self._coefficients
        spreads = self._draw_spreads(rng, chain.precision(0))
        rows = self._rows / spreads[:, None]
        statistics = self._term.scatter(rows, [((), slice(None))], self._values.get("counts"))
        chain = self.supplied(chain, statistics)
        lacks = mask.reshape(rows.shape)[:, j]
        if own is None:
            design, values, precisions = np.empty((len(rows), 0)), np.empty(0), np.empty(0)
        else:
            places, design, precisions = own.choose(rng, chain.point, mask.shape, j)
            values = (x := own.joined.read(chain.point))[places]
        seen, early = design[~lacks] / spreads[~lacks, None], rows[lacks]
        regressors = Regressors(seen.T @ seen, rows[~lacks].T @ seen, values, precisions)

        self._sweep(rng, chain, Unseen(j, len(early), early.T @ early, regressors))

        # All that was integrated out must be drawn before anything reads it.
        if own is not None:
            shift = draw_shift(rng, regressors, j, chain.precision(0)[j])
            x[places] += shift
            own.joined.write(point := dict(chain.point), x)
            chain = chain.with_values(point)
            self._rows[:, j] -= design @ shift
            self._values = self._term.condensed(chain.point)
        return self.supplied(chain, self._impute(rng, chain.precision(0), spreads))

    def _sweep(self, rng: np.random.Generator, chain: Chain, unseen: Unseen) -> None:
        assert isinstance(chain.sampler, LearnedGraphSampler)
        sweep = partial(chain.sampler.sweep_unseen, rng, chain.informed(), unseen)
        # Rounding at random makes a draw's mean cost the same for ladders of any length.
        wanted = _TUNING_CLIMBS if chain.tune else self._calls / chain.ladder.levels.length
        climbs = int(wanted + rng.random()) if chain.sampler.has_free_edges(chain.state) else 0
        if climbs == 0:
            sweep(1)
        for _ in range(climbs):
            sweep(_SWEEPS_AT_A_LEVEL)
            chain.climb(rng, partial(sweep, _SWEEPS_AT_A_LEVEL))
