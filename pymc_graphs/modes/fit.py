"""One posterior mode."""

import numpy as np
from rich.progress import track

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.backend.jobs import one_blas_thread
from pymc_graphs.modes.problem import Groups, Problem, warn_unless_converged
from pymc_graphs.modes.results import Mode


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
