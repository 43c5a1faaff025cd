"""One posterior mode."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from rich.progress import track

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.backend.resources import one_blas_thread
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.modes.climb import (
    Climber,
    CopulaEvidence,
    Evidence,
    NormalEvidence,
    Settings,
    StudentEvidence,
)
from pymc_graphs.modes.pilot import arrange
from pymc_graphs.modes.results import Mode
from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.checks import (
    check_choice,
    check_count,
    check_positive,
    check_probability,
    check_square,
    check_symmetric,
)
from pymc_graphs.tables.labels import align
from pymc_graphs.tables.reading import Groups, node_groups, read_sample, warn_of
from pymc_graphs.tables.tails import Tails, judge_tails, without_extremes


def ecm(
    data: TableLike,
    v0: float,
    v1: float = 100.0,
    lam: float = 1.0,
    a: float = 1.0,
    b: float = 1.0,
    standardize: bool = True,
    *,
    likelihood: str | None = None,
    pi: float | TableLike = None,
    groups: Groups = None,
    a_tau: float = 1.0,
    b_tau: float = 1.0,
    tol: float | None = None,
    max_iter: int = 2000,
    random_seed: Seed = None,
    progressbar: bool = False,
) -> Mode:
    """Find a posterior mode under the spike-and-slab prior (Li and McCormick 2019).

    The posterior has many modes. This climbs from a sparse start, at O(p^3) an iteration. The
    result does not depend on the order of the columns.

    Parameters
    ----------
    data : table
        Observations in rows. NaN is a missing cell.
    v0, v1, lam : float
        As for `SpikeSlabPrecision`. An entry is an edge when it is above about ``4 * v0``.
    a, b : float, default 1
        The Beta prior on ``pi``; both at least 1.
    standardize : bool, default True
        Centre each column and state the prior for unit variance. With missing cells the mean is
        estimated along with the matrix. Otherwise the data are used as they are, and must have
        mean 0.
    likelihood : {"normal", "student_t", "copula"}, optional
        By default the rows are Student t if they have heavy tails or gross outliers, and else
        normal. The variances that standardise Student t rows are those with the outer 5% of each
        column clipped. The copula uses ranks only, like `GaussianCopula`, by stochastic
        approximation.
    pi : scalar or symmetric matrix, optional
        Fixed edge probabilities, in place of the Beta prior. A labelled matrix is matched by label.
    groups : sequence or mapping, optional
        A group for each column, matched by label if it has labels. Each pair of groups then has a
        factor ``tau`` that divides both variances.
    a_tau, b_tau : float, default 1
        Shape and rate of the Gamma prior on each ``tau``.
    tol : float, optional
        Stop when no entry moves by more than this, relative to the diagonal. The default is 1e-6,
        or 1e-3 for the copula.
    max_iter : int, default 2000
    random_seed : int or Generator, optional
        For the copula. Other fits always give the same result.
    progressbar : bool, default False

    Returns
    -------
    Mode
        With these attributes. `edge_summary`, `select_graph` and `plot_graph` accept it.

        ``precision``, ``edge_probabilities``
            Labelled matrices. The first is the inverse covariance, in the data's units. The second
            is conditional on the mode, and so is nearer to 0 and 1 than a posterior probability.
        ``v0``, ``pi``, ``tau``, ``nu``, ``log_likelihood``
            ``tau`` is a table by group, or None. ``nu`` is the degrees of freedom of Student t
            rows, at least 3, and otherwise infinity.
        ``objective``, ``converged``
            The log posterior at each iteration, up to a constant; and whether it settled.
        ``imputed``
            The table with missing cells at their conditional means. None if none was missing, and
            for the copula.
        ``data_warnings``
            The text of each `DataWarning` that the table drew.

    See Also
    --------
    ecm_cv : Chooses ``v0``.
    learn_graph : The whole posterior.

    References
    ----------
    Li, Z. R. and McCormick, T. H. (2019). An expectation conditional maximization approach for
    Gaussian graphical models. *Journal of Computational and Graphical Statistics* 28.

    Examples
    --------
    >>> truth = pg.simulate.precision_matrix("ar1", 4)
    >>> mode = pg.ecm(pg.simulate.normal_data(truth, 500, random_seed=0), v0=0.06)
    >>> sorted(pg.select_graph(mode).edges)
    [(0, 1), (1, 2), (2, 3)]
    """
    if np.ndim(v0) or v0 is None:
        raise ValueError("v0 must be one number. For a grid, use ecm_path or ecm_cv.")
    problem = Problem(
        data,
        v1=v1,
        lam=lam,
        a=a,
        b=b,
        standardize=standardize,
        likelihood=likelihood,
        pi=pi,
        groups=groups,
        a_tau=a_tau,
        b_tau=b_tau,
        tol=tol,
        max_iter=max_iter,
    )
    grid = problem.grid(v0)
    problem.audit()
    with one_blas_thread():
        widths = track(grid, "Mode", disable=not progressbar)
        [mode] = [problem.fit(problem.climber(random_seed), width) for width in widths]
    warn_unless_converged([mode])
    return mode


# A user's table and options, checked and in the prior's units; and results in the user's.


class Problem:
    """Takes the arguments of `ecm`, less ``v0`` and the seed.

    ``rows``, the settings and each climber have their columns as `arrange` puts them.
    """

    def __init__(
        self,
        data: TableLike,
        *,
        v1: float,
        lam: float,
        a: float,
        b: float,
        standardize: bool,
        likelihood: str | None,
        pi: float | TableLike,
        groups: Groups,
        a_tau: float,
        b_tau: float,
        tol: float | None,
        max_iter: int,
    ) -> None:
        if likelihood is not None:
            check_choice("likelihood", likelihood, ("normal", "student_t", "copula"))
        positive = {"v1": v1, "lam": lam, "b_tau": b_tau, "tol": 1 if tol is None else tol}
        for name, value in positive.items():
            check_positive(name, float(value))
        for name, value in {"a": a, "b": b, "a_tau": a_tau}.items():
            if not 1 <= value < np.inf:
                raise ValueError(f"{name} must be at least 1, or there is no mode; got {value}.")
        self.copula = likelihood == "copula"
        self._standardize = standardize
        self.table = table = read_sample(data, ordinal=self.copula)
        # A user who names no likelihood has not looked at the outliers, so the audit names them.
        self._audited_as, self._tails = likelihood or "normal", Tails(likelihood == "student_t")
        if likelihood is None:
            rows = table.values[table.filled_rows]
            self._tails = judge_tails(list(table.columns), rows, rows, 'Use likelihood="copula".')
        values, self.centre, self.scale = table.standardised()
        if self._tails.is_student_t:
            typical = without_extremes(values)
            shift, factor = np.nanmean(typical, axis=0), np.nanstd(typical, axis=0)
            values = (values - shift) / factor
            self.centre, self.scale = self.centre + shift * self.scale, factor * self.scale
        if self.copula or not standardize:
            values = table.values
            self.centre, self.scale = np.zeros_like(self.centre), np.ones_like(self.scale)
        with one_blas_thread():
            order, signs = arrange(table.values[table.filled_rows], ranks=self.copula)
        self._places = np.argsort(order)
        self.scale = signs * self.scale
        self.rows = np.ascontiguousarray((signs * values)[table.filled_rows][:, order])
        codes = None
        if (membership := node_groups(groups, list(self.table.columns))) is not None:
            codes, self._group_names = pd.factorize(membership, sort=True, use_na_sentinel=False)
            codes = codes[order]
        pi = self._read_pi(pi)
        if pi is not None and pi.ndim:
            pi = pi[np.ix_(order, order)]
        max_iter = check_count("max_iter", max_iter)
        self.settings = Settings(
            float(v1), float(lam), a, b, pi, codes, a_tau, b_tau, tol, max_iter
        )
        self.data_warnings: tuple[str, ...] = ()

    def audit(self) -> None:
        """Warn the caller's caller if the table misleads, and keep the texts for the results."""
        warn_of(self._tails.notes, stacklevel=3)
        self.data_warnings = self._tails.notes + audit(self.table, self._audited_as, stacklevel=3)
        if self.copula or self._standardize:
            return
        _, centre, scale = self.table.standardised()
        far = np.abs(centre) > scale * max(0.5, 5.0 / np.sqrt(len(self.rows)))
        if far.any():
            text = (
                "With standardize=False the data are taken to have mean 0, but the columns "
                f"{list(self.table.columns[far][:5])} do not. Subtract their means."
            )
            warn_of([text], stacklevel=3)
            self.data_warnings += (text,)

    def _read_pi(self, pi: float | TableLike) -> Array | None:
        if pi is None:
            return None
        values = np.array(align("pi", pi, list(self.table.columns)), dtype=float)
        if values.ndim:
            check_square("pi", values, len(self.table.columns))
            np.fill_diagonal(values, 0.0)
            check_symmetric("pi", values)
        check_probability("pi", values)
        return values

    def grid(self, v0: ArrayLike | None) -> Array:
        """Return the values of ``v0`` in increasing order."""
        if v0 is None:
            # From a spike well inside the sampling error to one that holds nearly every entry.
            size = 1.0 if self.copula else 1.0 / np.median(np.nanvar(self.rows, axis=0))
            root_n = np.sqrt(len(self.rows))
            high = min(0.5 * size * max(1.0, 10.0 / root_n), 0.5 * self.settings.v1)
            return np.geomspace(min(0.25 * size / root_n, 0.1 * high), high, 12)
        values = np.unique(np.asarray(v0, dtype=float))
        if values.size == 0:
            raise ValueError("The grid v0 is empty. Give at least one value, or leave it out.")
        check_positive("v0", values)
        if values[-1] >= self.settings.v1:
            raise ValueError(
                "v0 must be smaller than v1: they are the spike's and the slab's widths."
            )
        return values

    def widened(self, grid: Array) -> Array:
        """Continue a geometric grid by up to eight steps, as far as half of ``v1``."""
        more = grid[-1] * (grid[-1] / grid[-2]) ** np.arange(1, 9)
        return np.concatenate([grid, more[more <= 0.5 * self.settings.v1]])

    @property
    def imputes(self) -> bool:
        return not self.copula and bool(np.isnan(self.table.values).any())

    def climber(self, random_seed: Seed, keep: Mask | slice = slice(None)) -> Climber:
        rows = self.rows[keep]
        rng = np.random.default_rng(random_seed)
        if self.copula:
            return Climber(CopulaEvidence(rng, rows), self.settings)
        kind = StudentEvidence if self._tails.is_student_t else NormalEvidence
        return Climber(kind(rows, free=self._standardize), self.settings)

    def _in_table_order(self, matrix: Array) -> Array:
        return matrix[np.ix_(self._places, self._places)]

    def _impute(self, evidence: Evidence) -> pd.DataFrame | None:
        table = self.table
        missing = np.isnan(table.values)
        if not isinstance(evidence, NormalEvidence) or not missing.any():
            return None
        filled = np.tile(evidence.mean, (len(missing), 1))
        filled[table.filled_rows] += evidence.residuals
        filled = self.centre + self.scale * filled[:, self._places]
        return pd.DataFrame(np.where(missing, filled, table.values), table.index, table.columns)

    def fit(self, climber: Climber, v0: float, rough: float | None = None) -> Mode:
        converged = climber.fit(v0, rough)
        evidence = climber.evidence
        coords = dict.fromkeys(("node", "node_"), self.table.columns.to_numpy())
        jacobian = np.sum(~np.isnan(self.table.values), axis=0) @ np.log(np.abs(self.scale))
        precision = self._in_table_order(climber.omega) / np.outer(self.scale, self.scale)
        tau = None
        if self.settings.groups is not None:
            tau = pd.DataFrame(climber.tau, self._group_names, self._group_names, copy=True)
        return Mode(
            v0=float(v0),
            pi=self._in_table_order(climber.pi) if climber.pi.ndim else float(climber.pi),
            converged=converged,
            log_likelihood=float(evidence.log_likelihood(climber.omega) - jacobian),
            precision=xr.DataArray(precision, coords, list(coords), "precision"),
            edge_probabilities=xr.DataArray(
                self._in_table_order(climber.probability), coords, list(coords), "probability"
            ),
            objective=np.array(climber.objective),
            tau=tau,
            imputed=self._impute(evidence),
            data_warnings=self.data_warnings,
            nu=float(evidence.nu),
        )


def warn_unless_converged(modes: list[Mode]) -> None:
    if stuck := [f"{mode.v0:.3g}" for mode in modes if not mode.converged]:
        warnings.warn(
            f"ECM did not converge at v0 = {', '.join(stuck)}. Raise max_iter, or loosen tol.",
            stacklevel=3,
        )
