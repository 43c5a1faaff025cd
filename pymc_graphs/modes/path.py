"""Modes over a grid of spike widths, and the choice among them."""

from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from pymc_graphs._checks import check_choice, check_count
from pymc_graphs._jobs import one_blas_thread, run_jobs
from pymc_graphs.kernels.copula import score_boxes
from pymc_graphs.kernels.jit import Array, Mask
from pymc_graphs.modes.evidence import NormalEvidence, copula_log_likelihood
from pymc_graphs.modes.fit import ecm
from pymc_graphs.modes.problem import Problem, warn_unless_converged
from pymc_graphs.modes.results import Mode, ModePath

# A validation score, or a mode that was not chosen, needs few digits.
_ROUGH = 5e-3


def ecm_path(data: Any, v0: Any = None, *, random_seed: Any = None, **options: Any) -> ModePath:
    """Find a mode at each spike width, from the narrowest up, each from the one before.

    Parameters
    ----------
    data : table
    v0 : sequence of float, optional
        By default 12 values that span the sampling error of an entry.
    random_seed, **options
        As for `ecm`.

    Returns
    -------
    ModePath
        ``modes`` holds the results of `ecm`. ``summary`` is a table by ``v0``, with ``n_edges``,
        ``log_likelihood``, ``bic`` and ``converged``.
    """
    problem = _read_problem(data, options)
    path = _fit_path(problem, problem.grid(v0), random_seed)
    warn_unless_converged(list(path.modes))
    return path


def _read_problem(data: Any, options: dict[str, Any]) -> Problem:
    """Give the options that were left out their defaults in `ecm`."""
    call = signature(ecm).bind(data, v0=None, **options)
    call.apply_defaults()
    del call.arguments["v0"], call.arguments["random_seed"]
    return Problem(**call.arguments)


def _fit_path(
    problem: Problem, grid: Array, random_seed: Any, chosen: int | None = None
) -> ModePath:
    climber, modes, rows = problem.climber(random_seed), [], []
    for i, v0 in enumerate(grid):
        with one_blas_thread():
            modes.append(mode := problem.fit(climber, v0, None if chosen in (None, i) else _ROUGH))
        penalty = np.log(len(problem.rows)) * climber.degrees_of_freedom()
        rows.append(
            {
                "n_edges": int((climber.probability > 0.5).sum()) // 2,
                "log_likelihood": mode.log_likelihood,
                "bic": penalty - 2.0 * mode.log_likelihood,
                "converged": mode.converged,
            }
        )
    return ModePath(pd.DataFrame(rows, pd.Index(grid, name="v0")), tuple(modes))


def _score_fold(problem: Problem, grid: Array, held_out: Mask, seed: int) -> Array:
    climber, scores = problem.climber(seed, ~held_out), []
    test: Any = (
        [bound[held_out] for bound in score_boxes(problem.rows)]
        if problem.copula
        else NormalEvidence(problem.rows[held_out])
    )
    for v0 in grid:
        climber.fit(v0, _ROUGH)
        omega = climber.omega
        scores.append(copula_log_likelihood(omega, *test) if problem.copula else test.expect(omega))
    return np.array(scores) / held_out.sum()


def ecm_cv(
    data: Any,
    v0: Any = None,
    *,
    folds: int = 5,
    criterion: str = "cv",
    n_jobs: int | None = None,
    progressbar: bool = True,
    random_seed: Any = 0,
    **options: Any,
) -> Mode:
    """Return the mode on `ecm_path` that predicts held-out rows best, or that has the least BIC.

    Parameters
    ----------
    data, v0, **options
        As for `ecm_path`.
    folds : int, default 5
    criterion : {"cv", "bic"}
    n_jobs : int, optional
        Folds to fit at once, on joblib's current backend.
    progressbar : bool, default True
    random_seed : int or Generator, default 0
        Shuffles the rows into folds, and seeds the copula.

    Returns
    -------
    Mode
        As from `ecm`, with the whole path in ``path``. Cross-validation adds to its ``summary``
        the ``score``, the mean log likelihood of a held-out row in the prior's units, and the
        ``standard_error`` of its gap to the best score. Unless ``tol`` is given, it fits the folds
        and the modes that it does not choose only to a tolerance of 0.005.
    """
    check_choice("criterion", criterion, ("cv", "bic"))
    problem, rng = _read_problem(data, options), np.random.default_rng(random_seed)
    grid, n = problem.grid(v0), len(problem.rows)
    if criterion == "cv" and check_count("folds", folds, 2) > n:
        raise ValueError(f"folds is {folds}, but data has only {n} rows. Use fewer folds.")
    if criterion == "bic":
        path = _fit_path(problem, grid, rng)
        best = int(path.summary["bic"].argmin())
    else:
        fold = rng.permutation(n) % folds
        jobs = {f"fold {k}": (problem, grid, fold == k) for k in range(folds)}
        outcomes = run_jobs(
            _score_fold, jobs, "folds", n_jobs=n_jobs, progressbar=progressbar, random_seed=rng
        )
        scores = pd.DataFrame([outcome.result for outcome in outcomes if not outcome.error])
        best = int(scores.mean().argmax())
        path = _fit_path(problem, grid, rng, best)
        path.summary["score"] = scores.mean().to_numpy()
        path.summary["standard_error"] = scores.sub(scores[best], axis=0).sem().to_numpy()
    warn_unless_converged([path.modes[best]])
    return replace(path.modes[best], path=path)
