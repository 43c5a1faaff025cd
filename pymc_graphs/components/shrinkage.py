"""The sampler of the continuous priors. It sweeps in the units in which the prior is stated."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import exp1, logit

from pymc_graphs.analysis.plan import GraphPlan, MatrixPlan, Statistics
from pymc_graphs.analysis.variables import stacked
from pymc_graphs.backend.aliases import Point, Seed, Tensor
from pymc_graphs.components.learned_slab import LearnedSlab
from pymc_graphs.components.scalars import Curve, Use, register_use
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoeRV
from pymc_graphs.distributions.shrinkage import support_correlation
from pymc_graphs.kernels.arrays import Array, Indices, Mask, outer, symmetric, unit_diagonal
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.columns.chain import CHEAP_TO_COLLAPSE, MatrixChain, dispersed_start
from pymc_graphs.kernels.columns.chain import METHODS as COLUMN_METHODS
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.priors import Shrinkage, SizedSlab, SpikeSlab
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse, pack, unpack
from pymc_graphs.step.driver import MatrixGibbs
from pymc_graphs.step.monitors import inflated_columns, warn_about_scale
from pymc_graphs.step.sampler import Proposer, Sampler, SamplerState, SmoothPrior
from pymc_graphs.tables.checks import check_choice, check_positive_definite

# How many neighbours a node expects in the first draw of a large graph whose pi is learned.
_FIRST_DEGREE = 4.0


@dataclass
class _MatrixState:
    law: Shrinkage
    # The factors that bring the matrix into the law's units, and their outer product.
    units: Array
    factors: Array
    chain: MatrixChain
    statistics: tuple[float, Array] | None = None


@dataclass
class ShrinkageState:
    matrices: list[_MatrixState]
    # What the point held after the last draw.
    value: Array


class ShrinkageSampler(Sampler[ShrinkageState]):
    def __init__(self, plan: MatrixPlan, method: str, point: Point) -> None:
        self._variable = variable = plan.variable
        self.variables, self.has_edges = [variable], variable.op.has_edges
        self._op, self._method = variable.op, method
        self._learned = next(iter(plan.of_kind(LearnedSlab)), None)
        if variable.transform is None:
            for index in variable.indices:
                start = point[variable.key][index]
                check_positive_definite(f"The initval of {variable.name!r}", start)
        for values in variable.values(point):
            self._op.check(values)
        # A small matrix is swept several times a draw, since PyMC's own work then costs as much.
        self._repeats = int(np.clip(100 / (variable.p * len(variable.indices)), 1, 8))
        if any(component.has_many_cycles for component in plan.components):
            self._repeats = 1

    def refresh(self) -> None:
        self._variable.parameters.refresh()
        if self._learned is not None:
            self._learned.refresh()
        for values in self._variable.fixed_values():
            self._op.check(values)

    def _check_point_mass(self) -> None:
        if self._variable.transform is not None:
            raise ValueError(
                f"v0 of {self._variable.name!r} is 0, which it must be from the start, and without "
                "a transform. Declare the prior again with v0=0."
            )
        if self._method != "auto" and not self._op.kernel.suits_scanning:
            raise ValueError(
                f"method={self._method!r} cannot sample the sizes of {self._variable.name!r}. "
                "Leave out method."
            )
        if self._method == "block":
            raise ValueError(
                f"method='block' can never leave a point mass, and {self._variable.name!r} has "
                "v0=0. Leave out method, or give v0 a small positive value."
            )

    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        random = self._variable.parameters.random
        if "scale" in random or not covariance.diagonal().all():
            return False
        law, units = self._op.numeric(**values)
        covariance = self._in_prior_units(covariance, np.outer(units, units))
        # The matrix's diagonal lies between these, for weak and for strong dependence.
        least = most = covariance.diagonal()
        if self._op.kind == "precision":
            least, most = 1.0 / least, inverse(covariance + 1e-3 * np.diag(least)).diagonal()
        low, high = (
            (0.0, np.inf)
            if random - {"pi", "lam", "v1", "weights", "classes"}
            else law.resolution()
        )
        swamped = (least > high) | (most < low)
        if "lam" not in random:
            swamped |= least > max(n, 20.0) / law.lam
            if hidden and self._op.kind == "precision":
                swamped |= inflated_columns(n, covariance.diagonal(), law.lam)
        if swamped.any():
            advice = "Pass scale=data.std(axis=0), or standardise the data"
            if hidden:
                advice = "Pass their expected size as scale, which may be random"
            warn_about_scale(
                self._variable.label(i), np.flatnonzero(swamped), covariance, advice, hidden
            )
        return bool(swamped.any())

    def _in_prior_units(self, scatter: Array, factors: Array) -> Array:
        return scatter / factors if self._op.kind == "precision" else scatter * factors

    def _scaled(self, value: Array, units: Array) -> Array:
        if self._variable.transform is None:
            return value * np.outer(units, units)
        return unpack(np.ascontiguousarray(value, float), units)

    def read(self, point: Point, v: int) -> Array:
        variable = self._variable
        parts = [
            self._scaled(point[variable.key][i], np.ones(variable.p)) for i in variable.indices
        ]
        return stacked(parts, variable.batch)

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[ShrinkageState, bool]:
        variable, matrices, blank = self._variable, [], False
        ((n, scatter),) = starts
        for index, values in zip(variable.indices, variable.values(point), strict=True):
            law, units = self._op.numeric(**values)
            if has_point_mass := bool(law.point_masses.any()):
                self._check_point_mass()
            matrix, factors = (
                self._scaled(point[variable.key][index], units),
                np.outer(units, units),
            )
            if _is_support_point(matrix, law):
                rough = float(n[index]), self._in_prior_units(scatter[index], factors)
                matrix = dispersed_start(rng, self._op.kind, *rough, law.lam, has_point_mass)
                blank = True
                if has_point_mass and "pi" in variable.parameters.random:
                    law = _for_a_sparse_start(law)
            chain = MatrixChain(self._op.kind, symmetric(matrix), self._method)
            law = self._with_hyperpriors(law, point)
            matrices.append(_MatrixState(law, np.array(units, float), factors, chain))
        return ShrinkageState(matrices, point[variable.key].copy()), blank

    def begin(self, state: ShrinkageState, point: Point) -> bool:
        variable = self._variable
        value = point[variable.key]
        moved = not np.array_equal(value, state.value)
        if variable.parameters.random:
            for held, values in zip(state.matrices, variable.values(point), strict=True):
                law, units = self._op.numeric(**values)
                held.law = self._with_hyperpriors(law, point)
                if not np.array_equal(units, held.units):
                    held.units, held.factors = np.array(units, float), np.outer(units, units)
                    moved = True
        if moved:
            for index, held in zip(variable.indices, state.matrices, strict=True):
                held.chain.load(symmetric(self._scaled(value[index], held.units)))
        return moved

    def _with_hyperpriors(self, law: Shrinkage, point: Point) -> Shrinkage:
        if self._learned is None or not isinstance(law, SizedSlab):
            return law
        return self._learned.with_hyperpriors(law, point)

    def observe(self, state: ShrinkageState, v: int, statistics: Statistics) -> None:
        n, scatter = statistics
        for index, held in zip(self._variable.indices, state.matrices, strict=True):
            held.statistics = float(n[index]), self._in_prior_units(scatter[index], held.factors)

    def sweep(self, rng: np.random.Generator, state: ShrinkageState) -> None:
        for held in state.matrices:
            assert held.statistics is not None
            held.chain.sweep(rng, *held.statistics, held.law, self._repeats)

    def has_free_edges(self, state: ShrinkageState) -> bool:
        laws = (held.law for held in state.matrices)
        return any(isinstance(law, SpikeSlab) and np.isfinite(logit(law.pi)).any() for law in laws)

    @contextmanager
    def favouring_edges(self, state: ShrinkageState, bonus: float) -> Iterator[None]:
        plain = [held.law for held in state.matrices]
        for held in state.matrices:
            assert isinstance(held.law, SpikeSlab)
            held.law = held.law.favouring_edges(bonus)
        yield
        for held, law in zip(state.matrices, plain, strict=True):
            held.law = law

    def matrix(self, state: ShrinkageState, v: int) -> Array:
        return stacked(
            [held.chain.matrix / held.factors for held in state.matrices], self._variable.batch
        )

    def precision(self, state: ShrinkageState, v: int) -> Array:
        if self._op.kind == "precision":
            return self.matrix(state, v)
        parts = [held.chain.inverse * held.factors for held in state.matrices]
        return stacked(parts, self._variable.batch)

    def edges(self, state: ShrinkageState) -> Mask:
        return stacked([held.chain.z for held in state.matrices], self._variable.batch)

    def inclusion(self, state: ShrinkageState) -> np.ndarray:
        return stacked([held.chain.inclusion for held in state.matrices], self._variable.batch)

    def store(self, state: ShrinkageState, point: Point) -> None:
        variable = self._variable
        roots = [cholesky(held.chain.matrix) for held in state.matrices]
        if variable.transform is None:
            value = self.matrix(state, 0) + 0.0  # which makes every zero positive
        else:
            parts = [pack(f, held.units) for f, held in zip(roots, state.matrices, strict=True)]
            value = stacked(parts, variable.batch)
        point[variable.key], state.value = value, value.copy()
        if self._learned is not None and isinstance(law := state.matrices[0].law, SizedSlab):
            point |= self._learned.values(law, point)

    def proposers(
        self, rng: np.random.Generator, state: ShrinkageState, stack: Array
    ) -> list[Proposer]:
        return [
            _ShrinkageProposer(rng, slot, held, stack[slot], self._op.kind)
            for slot, held in enumerate(state.matrices)
        ]

    def load(self, rng: np.random.Generator, state: ShrinkageState, stack: Array) -> None:
        for held, matrix in zip(state.matrices, stack, strict=True):
            chain = held.chain
            chain.load(symmetric(matrix * held.factors))
            if self.has_edges:
                entries = held.law.draw_latents(rng, chain.matrix)
                chain.z = reversible.indicators(rng, chain.matrix, entries)


class _ShrinkageProposer(Proposer):
    def __init__(
        self, rng: np.random.Generator, slot: int, held: _MatrixState, matrix: Array, kind: str
    ) -> None:
        entries = held.law.draw_all_latents(rng, matrix * held.factors)
        self._masses = held.law.point_masses
        self._zeros = self._before = self._masses & (matrix == 0)
        self.slots, self._is_covariance = [slot], kind == "covariance"
        squares = held.factors**2
        self._lam = held.law.lam * held.units**2
        self._entries = EntryPrior(entries.spike * squares, entries.slab * squares, entries.odds)
        if entries.sizes.centres.size:
            # The components stay as they were drawn, so the rest of the mixture is not read.
            sizes = entries.sizes._replace(centres=entries.sizes.centres / held.factors)
            self._entries = self._entries._replace(sizes=sizes)

    def propose(
        self,
        rng: np.random.Generator,
        matrices: Array,
        inverses: Array,
        statistics: Statistics,
        columns: Indices,
        cells: Indices,
    ) -> bool:
        n, scatter, inverted = statistics[0][0], statistics[1][0], inverses[0]
        quadratic = inverted @ scatter @ inverted if self._is_covariance else inverted
        arrays, prior = (matrices[0], inverted, quadratic), (self._lam, self._entries)
        reversible.visit(rng, *arrays, self._is_covariance, n, scatter, *prior, columns, cells)
        self._before, self._zeros = self._zeros, self._masses & (matrices[0] == 0)
        return True

    def undo(self) -> None:
        self._zeros = self._before

    def log_prior(self, m: int, matrix: Array) -> float:
        return reversible.log_prior(matrix, self._lam, self._entries)

    def smooth_prior(self, rng: np.random.Generator, m: int, matrix: Array) -> SmoothPrior:
        in_slab = reversible.indicators(rng, matrix, self._entries)
        precisions = np.where(in_slab, self._entries.slab, self._entries.spike)
        np.fill_diagonal(precisions, 0.0)
        # A slab's centre adds a term that is linear in the entry.
        entries = self._entries
        pulls = np.where(entries.centres != 0, entries.slab, 0.0) * entries.centres
        return SmoothPrior(0.0, np.diag(self._lam) - pulls, precisions)

    def point_mass_prior(self) -> EntryPrior | None:
        return self._entries if self._masses.any() else None

    def neighbours(self, j: int) -> Mask:
        return (np.arange(len(self._lam)) != j) & ~self._zeros[j]


def _for_a_sparse_start(law: Shrinkage) -> Shrinkage:
    """Return the law for the first draw of a chain whose ``pi`` has yet to see a graph.

    From a ``pi`` of 0.5 a large graph would fill up, and take minutes to empty again.
    """
    if not isinstance(law, SpikeSlab) or law.p <= CHEAP_TO_COLLAPSE:
        return law
    return replace(law, pi=np.where(law.pi < 1, np.minimum(law.pi, _FIRST_DEGREE / law.p), 1.0))


def _is_support_point(matrix: Array, law: Shrinkage) -> bool:
    expected = support_correlation(len(matrix))
    forbidden = law.point_masses & (getattr(law, "pi", 1.0) == 0) & (expected < 1)
    return np.allclose(unit_diagonal(matrix), expected * ~forbidden, atol=0)


# Beyond this, exp(x) nears overflow, and four terms of a series give exp(x) E1(x) to 1e-9.
_ASYMPTOTIC = 500.0


def _horseshoe(values: Point) -> Curve:
    units = GraphicalHorseshoeRV().units(values["scale"])
    matrices = values["matrix"] * outer(units)
    halves = 0.5 * matrices[..., np.tri(matrices.shape[-1], k=-1, dtype=bool)] ** 2

    def log_density(tau: float) -> float:
        x = np.maximum(halves / tau**2, 1e-200)
        near, far = x[x < _ASYMPTOTIC], 1.0 / x[~(x < _ASYMPTOTIC)]
        total = np.sum(near + np.log(exp1(near))) - x.size * np.log(tau)
        return total + np.log(far * (1.0 - far * (1.0 - far * (2.0 - 6.0 * far)))).sum()

    return log_density


@register_use
def _use_as_tau(user: Tensor) -> Use | None:
    if not isinstance(user.owner.op, GraphicalHorseshoeRV):
        return None
    others = user.owner.op.named_parameters(user.owner) | {"matrix": user}
    return Use(_horseshoe, others.pop("tau"), others)


class _ShrinkageGibbs(MatrixGibbs):
    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        method: str = "auto",
        sweeps: int = 1,
        *,
        tempering: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        check_choice("method", method, COLUMN_METHODS)
        self.method = method
        super().__init__(vars, sweeps, tempering, model=model, rng=rng, **kwargs)

    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]:
        return ShrinkageSampler(plan.matrices[0], self.method, point)


class PrecisionGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a precision matrix.

    ``pm.sample`` picks it without being asked. Each chain starts from its own random matrix near
    the data, unless the variable has an ``initval``. For a spike-and-slab variable ``omega``,
    ``sample_stats`` holds ``omega_n_edges`` and ``omega_n_flips``, the number of edges that
    changed since the previous draw. Where a term of the likelihood is not conjugate, proposals are
    corrected by PyMC's ``logp``, and ``omega_acceptance`` is the share that passed.

    Parameters
    ----------
    vars : list of variables, optional
        The matrices to sample; by default all that it suits.
    method : {"auto", "scan", "block"}
        ``"block"`` is the sampler of Wang (2012, 2015), O(p^4) a sweep. ``"scan"`` has the same
        posterior at O(p^3), and draws each indicator with its entry integrated out. ``"auto"``
        is the scan, joined by block draws at the sizes where they pay. For a spike-and-slab
        precision it also integrates out each column's whole slab, and revisits slow nodes.
    sweeps : int, default 1
        Sweeps over all columns for each draw.
    tempering : int, optional
        For a graph with several modes. Each sweep is followed by a climb through so many levels,
        counting the posterior's own, in which edges are ever cheaper. The posterior stays exact,
        and a draw costs about ``2 * tempering - 1`` sweeps. By default a graph of up to 30 nodes
        gets 4 levels if a column is mostly missing, as a young fund's is. 1 turns it off.
    model, rng, **kwargs
        As for any step method of PyMC.

    See Also
    --------
    CovarianceGibbs, GWishartGibbs : The steps for the other matrix priors.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.

    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=3)
    ...     step = pg.PrecisionGibbs([omega], sweeps=5)
    """

    name = "precision_gibbs"
    _family = "precision"


class CovarianceGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a covariance matrix.

    ``pm.sample`` picks it without being asked. The parameters and the sampler statistics are those
    of `PrecisionGibbs`.

    See Also
    --------
    PrecisionGibbs : Has the same parameters.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.
    """

    name = "covariance_gibbs"
    _family = "covariance"
