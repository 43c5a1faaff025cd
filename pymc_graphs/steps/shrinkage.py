"""Gibbs steps for the continuous priors."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_graphs._checks import check_choice, check_positive_definite, check_scatter
from pymc_graphs._symbolic import Tensor
from pymc_graphs.distributions.shrinkage import ShrinkageRV, support_correlation
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.kernels.chain import METHODS, MatrixChain
from pymc_graphs.kernels.jit import Array, Mask
from pymc_graphs.kernels.linalg import cholesky, inverse
from pymc_graphs.kernels.packing import pack, unpack
from pymc_graphs.kernels.shrinkage import Shrinkage, SpikeSlab
from pymc_graphs.kernels.starts import dispersed_start
from pymc_graphs.steps.base import GraphStep, Stats, Updater, edge_stat_types
from pymc_graphs.steps.inputs import Inputs, Point, check_stays_symmetric
from pymc_graphs.steps.likelihood import Likelihood
from pymc_graphs.steps.misfit import HIDDEN, SizeWatch, inflated_columns, warn_about_scale
from pymc_graphs.steps.terms import Statistics


class _Prior(NamedTuple):
    law: Shrinkage
    # The factors that bring the matrix into the law's units, and their outer product. The same
    # arrays are kept for as long as their values hold.
    units: Array
    outer: Array


class _ShrinkageUpdater(Updater):
    """Sweeps one matrix, in the units in which its prior is stated."""

    def __init__(
        self,
        model: Any,
        rv: Tensor,
        method: str,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self.variables, self._op = rv.name, [rv], rv.owner.op
        self._key = model.rvs_to_values[rv].name
        transform = model.rvs_to_transforms[rv]
        if rv.ndim != 2 or not isinstance(transform, PositiveDefinite | None):
            raise ValueError(f"{rv.name!r} must be one matrix, without a transform of your own.")
        self._packed = transform is not None
        if not self._packed:
            check_positive_definite(f"The initval of {rv.name!r}", point[self._key])
        self._has_edges = self._op.kernel is SpikeSlab
        self._parameters = Inputs(model, self._op.named_parameters(rv.owner), compile_kwargs)
        self._likelihood = Likelihood(model, rv, self._op.kind, point, compile_kwargs)
        self._method = method
        self.stats = self._likelihood.stats | (edge_stat_types(rv.name) if self._has_edges else {})
        self._watching = self._likelihood.has_hidden_size and "scale" not in self._parameters.random
        self.variables += self._likelihood.variables
        self.start_chain()
        self._op.check(self._parameters(point))
        check_stays_symmetric(self.name, self._parameters, point)
        self._check_data(point)

    def start_chain(self) -> None:
        super().start_chain()
        self._parameters.refresh()
        self._likelihood.refresh()
        self._op.check(self._parameters.fixed)
        self._prior: _Prior | None = None
        self._chain: MatrixChain | None = None
        self._statistics: Statistics | None = None
        self._watch = SizeWatch()

    def _current_prior(self, point: Point) -> _Prior:
        if self._prior is None or self._parameters.random:
            law, units = self._op.numeric(**self._parameters(point))
            if self._prior is not None and np.array_equal(units, self._prior.units):
                self._prior = self._prior._replace(law=law)
            else:
                self._prior = _Prior(law, np.array(units, dtype=float), np.outer(units, units))
        return self._prior

    def _check_data(self, point: Point) -> None:
        if self._op.kind == "covariance":
            statistics, complete = self._likelihood.data_statistics(point, any_scale=True)
            if complete:
                _check_proper(self.name, *statistics)
        (n, scatter), _ = self._likelihood.data_statistics(point)
        prior = self._current_prior(point)
        scatter = self._in_prior_units(scatter, prior)
        if n >= 5 and "scale" not in self._parameters.random and scatter.diagonal().all():
            covariance = scatter / n
            if len(columns := np.flatnonzero(self._swamped(n, covariance, prior.law))):
                remedy = "Pass scale=data.std(axis=0), or standardise the data"
                warn_about_scale(self.name, columns, covariance, remedy)
                self._watching = False

    def _watch_size(self, n: float, prior: Shrinkage) -> None:
        if (found := self._watch.observe(n, self._scatter)) is None:
            return
        n, covariance = found
        swamped = self._swamped(n, covariance, prior)
        if self._op.kind == "precision" and "lam" not in self._parameters.random:
            swamped |= inflated_columns(n, covariance.diagonal(), prior.lam)
        if swamped.any():
            remedy = "Pass their expected size as scale, which may be random"
            warn_about_scale(self.name, np.flatnonzero(swamped), covariance, remedy, HIDDEN)
            self._watching = False

    def _swamped(self, n: float, covariance: Array, prior: Shrinkage) -> Mask:
        # The matrix's diagonal lies between these, for weak and for strong dependence.
        least = most = covariance.diagonal()
        if self._op.kind == "precision":
            least, most = 1.0 / least, inverse(covariance + 1e-3 * np.diag(least)).diagonal()
        low, high = prior.resolution()
        if self._parameters.random - {"pi", "lam", "v1"}:
            low, high = 0.0, np.inf
        if "lam" not in self._parameters.random:
            high = min(high, max(n, 20.0) / prior.lam)
        return (least > high) | (most < low)

    def _in_prior_units(self, scatter: Array, prior: _Prior) -> Array:
        return scatter / prior.outer if self._op.kind == "precision" else scatter * prior.outer

    def _chain_at(self, rng: np.random.Generator, point: Point, prior: _Prior) -> MatrixChain:
        """Return a chain at the point's matrix: the last draw's, unless something has moved it."""
        value = np.asarray(point[self._key], dtype=float)
        if self._chain and prior.units is self._units and np.array_equal(value, self._value):
            return self._chain
        matrix = unpack(value, prior.units) if self._packed else value * prior.outer
        if self._chain is None:
            n, scatter = self._likelihood.start(rng, point)
            if _is_support_point(matrix):
                scatter = self._in_prior_units(scatter, prior)
                matrix = dispersed_start(rng, self._op.kind, n, scatter, prior.law.lam)
        self._statistics = None
        return MatrixChain(self._op.kind, 0.5 * (matrix + matrix.T), self._method)

    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> Stats:
        prior, likelihood = self._current_prior(point), self._likelihood
        self._chain = chain = self._chain_at(rng, point, prior)
        likelihood.begin(point)
        for _ in range(sweeps * likelihood.cycles):
            if likelihood.has_latents:
                is_precision = self._op.kind == "precision"
                likelihood.draw_latents(
                    rng, chain.matrix / prior.outer if is_precision else chain.inverse * prior.outer
                )
            if likelihood.current is not self._statistics:
                self._statistics = likelihood.current
                self._scatter = self._in_prior_units(likelihood.current[1], prior)
            chain.sweep(rng, likelihood.current[0], self._scatter, prior.law)
            if self.totals is not None:
                self.totals.add(self.name, "mean", chain.matrix / prior.outer)
                if self._has_edges:
                    self.totals.add(self.name, "inclusion", chain.z)
        if self._watching:
            self._watch_size(likelihood.current[0], prior.law)
        if likelihood.has_latents:
            likelihood.store(point, chain.matrix / prior.outer)
        factor = cholesky(chain.matrix)
        point[self._key] = pack(factor, prior.units) if self._packed else chain.matrix / prior.outer
        self._value: Array = point[self._key].copy()
        self._units: Array = prior.units
        return likelihood.family(point) | (self._edge_stats(chain.z) if self._has_edges else {})


def _check_proper(name: str, n: float, scatter: Array) -> None:
    """Refuse data under which a covariance's posterior piles up at singular matrices.

    Near a null direction of ``S`` the posterior of the variance ``v`` goes as
    ``v**((rank - n)/2)``, which has a finite integral only for ``n < rank + 2``.
    """
    rank = check_scatter("The scatter matrix", scatter, n)
    if rank < len(scatter) and n >= rank + 2:
        raise ValueError(
            f"The posterior of {name!r} would be improper: {n:g} rows span only {rank} of its "
            f"{len(scatter)} dimensions. Drop the columns that are constant or that other columns "
            "determine, and any repeated rows."
        )


def _is_support_point(matrix: Array) -> bool:
    root = np.sqrt(matrix.diagonal())
    return np.allclose(matrix / np.outer(root, root), support_correlation(len(matrix)), atol=0)


class _ShrinkageGibbs(GraphStep):
    _kind: ClassVar[str]

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        method: str = "auto",
        sweeps: int = 1,
        **kwargs: Any,
    ) -> None:
        check_choice("method", method, METHODS)
        self.method = method
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        return [_ShrinkageUpdater(model, rv, self.method, point, compile_kwargs) for rv in rvs]

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return isinstance(op, ShrinkageRV) and op.kind == cls._kind


class PrecisionGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a precision matrix.

    ``pm.sample`` picks it without being asked. Each chain starts from its own random matrix near
    the data, unless the variable has an ``initval``. For a spike-and-slab variable ``omega``,
    ``sample_stats`` holds ``omega_n_edges`` and ``omega_n_flips``, the number of edges that
    changed since the previous draw.

    Parameters
    ----------
    vars : list of variables, optional
        The matrices to sample; by default all that it suits.
    method : {"auto", "scan", "block"}
        ``"block"`` is the sampler of Wang (2012, 2015), O(p^4) a sweep. ``"scan"`` has the same
        posterior at O(p^3), and draws each indicator with its entry integrated out. ``"auto"``
        is the scan, joined by block draws at the sizes where they pay.
    sweeps : int, default 1
        Sweeps over all columns for each draw.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=3)
    ...     step = pg.PrecisionGibbs([omega], sweeps=5)
    """

    name = "precision_gibbs"
    _kind = "precision"


class CovarianceGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a covariance matrix.

    ``pm.sample`` picks it without being asked. The parameters and the sampler statistics are those
    of `PrecisionGibbs`.
    """

    name = "covariance_gibbs"
    _kind = "covariance"
