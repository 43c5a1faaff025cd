"""Gibbs steps for the continuous priors."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_graphs._checks import check_choice, check_positive_definite, check_symmetric
from pymc_graphs._symbolic import Tensor
from pymc_graphs.distributions.shrinkage import ShrinkageRV, support_correlation
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.kernels import precision
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.linalg import cholesky, inverse, inverse_from_cholesky
from pymc_graphs.kernels.packing import pack, unpack
from pymc_graphs.kernels.shrinkage import Shrinkage, SpikeSlab
from pymc_graphs.kernels.starts import dispersed_precision
from pymc_graphs.steps.base import GraphStep, Updater
from pymc_graphs.steps.inputs import Inputs, Point, perturbed
from pymc_graphs.steps.likelihood import Likelihood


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
        self._key, self._p = model.rvs_to_values[rv].name, rv.type.shape[-1]
        transform = model.rvs_to_transforms[rv]
        if rv.ndim != 2 or not isinstance(transform, PositiveDefinite | None):
            raise ValueError(f"{rv.name!r} must be one matrix, without a transform of your own.")
        self._packed = transform is not None
        if not self._packed:
            check_positive_definite(f"The initval of {rv.name!r}", point[self._key])
        if self._op.kernel is SpikeSlab:
            self.stats = ("n_edges", "n_flips")
        self._parameters = Inputs(model, self._op.named_parameters(rv.owner), compile_kwargs)
        self._likelihood = Likelihood(model, rv, self._op.kind, point, compile_kwargs)
        self._block = method == "block"
        self.start_chain()
        self._check_parameters(point)
        self._warn_about_scale(point)
        # Compile before the chains fork, so that they do not each do it.
        self.update(np.random.default_rng(0), dict(point), 1)
        self.start_chain()

    def start_chain(self) -> None:
        super().start_chain()
        self._parameters.refresh()
        self._likelihood.refresh()
        self._op.check(self._parameters.fixed)
        self._prior: tuple[Shrinkage, Array] | None = None
        self._first = True

    def _check_parameters(self, point: Point) -> None:
        self._op.check(self._parameters(point))
        for name, value in self._parameters(perturbed(point)).items():
            if value.ndim == 2:
                check_symmetric(f"{name} of {self.name!r}", np.tril(value, -1) + np.triu(value, 1))

    def _current_prior(self, point: Point) -> tuple[Shrinkage, Array]:
        """Return the prior, and the factors that bring the matrix into its units."""
        if self._prior is None or self._parameters.random:
            prior, units = self._op.numeric(**self._parameters(point))
            self._prior = prior, units
        return self._prior

    def _warn_about_scale(self, point: Point) -> None:
        (n, scatter), _ = self._likelihood.data_statistics(point)
        if n < 5 or "scale" in self._parameters.random or not scatter.diagonal().all():
            return
        prior, units = self._current_prior(point)
        covariance = scatter / np.outer(units, units) / n
        # The diagonal of the matrix lies between these, for weak and for strong dependence.
        least = 1.0 / covariance.diagonal()
        most = inverse(covariance + 1e-3 * np.diag(covariance.diagonal())).diagonal()
        low, high = prior.resolution()
        if self._parameters.random - {"pi", "lam"}:
            low, high = 0.0, np.inf
        if "lam" not in self._parameters.random:
            high = min(high, max(n, 20.0) / prior.lam)
        columns = np.flatnonzero((least > high) | (most < low))
        if len(columns):
            warnings.warn(
                f"The prior on {self.name!r} swamps the data in {len(columns)} of {self._p} "
                f"columns: in its units column {columns[0]} has a standard deviation of "
                f"{covariance[columns[0], columns[0]] ** 0.5:.2g}, where the defaults expect about "
                "1. Pass scale=data.std(axis=0), or standardise the data.",
                stacklevel=1,
            )

    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> dict[str, int]:
        prior, units = self._current_prior(point)
        value = np.asarray(point[self._key], dtype=float)
        factor = (unpack(value, self._p) if self._packed else cholesky(value)) * units[:, None]
        matrix = factor @ factor.T
        n, scatter = self._likelihood.statistics(point)
        scatter = scatter / np.outer(units, units)
        if self._first and _is_support_point(matrix):
            matrix = dispersed_precision(rng, n, scatter, prior.lam)
            factor = cholesky(matrix)
        self._first = False

        z = np.zeros(matrix.shape, bool)
        for _ in range(sweeps):
            entries = prior.draw_latents(rng, matrix)
            other = inverse_from_cholesky(factor)
            precision.sweep(rng, matrix, other, n, scatter, prior.lam, entries, z, self._block)
            factor = cholesky(matrix)
        if self._packed:
            point[self._key] = pack(factor / units[:, None])
        else:
            point[self._key] = matrix / np.outer(units, units)
        return self._edge_stats(z) if self.stats else {}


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
        check_choice("method", method, ("auto", "scan", "block"))
        self.method = method
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        return [_ShrinkageUpdater(model, rv, self.method, point, compile_kwargs) for rv in rvs]

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC which variables this step is meant for."""
        op = getattr(var.owner, "op", None)
        ours = isinstance(op, ShrinkageRV) and op.kind == cls._kind
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE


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
        picks the more efficient.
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
