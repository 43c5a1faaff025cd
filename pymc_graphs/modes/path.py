"""Modes over a grid of spike widths, and the choice among them."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.progress import track

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.backend.resources import one_blas_thread, run_jobs
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.modes.climb import NormalEvidence, copula_log_likelihood
from pymc_graphs.modes.fit import Problem, ecm, warn_unless_converged
from pymc_graphs.modes.results import Mode, ModePath
from pymc_graphs.tables.checks import check_choice, check_count

# The least gain in a cell's held-out log likelihood that is worth another grid: 2% of its variance.
_WORTHWHILE = 0.01


def ecm_path(
    data: TableLike,
    v0: ArrayLike | None = None,
    *,
    progressbar: bool = True,
    random_seed: Seed = None,
    **options: Any,
) -> ModePath:
    """Find a mode at each spike width, from the narrowest up, each from the one before.

    Parameters
    ----------
    data : table
    v0 : sequence of float, optional
        By default 12 values that span the sampling error of an entry.
    progressbar : bool, default True
    random_seed, **options
        As for `ecm`.

    Returns
    -------
    ModePath
        ``modes`` holds the results of `ecm`. ``summary`` is a table by ``v0``, with ``n_edges``,
        ``log_likelihood``, ``bic`` and ``converged``. ``data_warnings`` is as in each mode.

    See Also
    --------
    plot_path : Draws the result.
    ecm_cv : Chooses one of the modes.

    References
    ----------
    Li, Z. R. and McCormick, T. H. (2019). An expectation conditional maximization approach for
    Gaussian graphical models. *Journal of Computational and Graphical Statistics* 28.
    """
    problem = _read_problem(data, options)
    grid = problem.grid(v0)
    problem.audit()
    path = _fit_path(problem, grid, random_seed, progressbar)
    warn_unless_converged(list(path.modes))
    return path


def _read_problem(data: TableLike, options: dict[str, Any]) -> Problem:
    """Give the options that were left out their defaults in `ecm`."""
    call = signature(ecm).bind(data, v0=None, **options)
    call.apply_defaults()
    del call.arguments["v0"], call.arguments["random_seed"], call.arguments["progressbar"]
    return Problem(**call.arguments)


def _fit_path(
    problem: Problem,
    grid: Array,
    random_seed: Seed,
    progressbar: bool,
    chosen: Collection[int] = (),
) -> ModePath:
    climber = problem.climber(random_seed)
    modes, rows = [], []
    for i, v0 in enumerate(track(grid, "Modes", disable=not progressbar)):
        rough = ROUGH if chosen and i not in chosen else None
        with one_blas_thread():
            mode = problem.fit(climber, v0, rough)
        modes.append(mode)
        penalty = np.log(len(problem.rows)) * climber.degrees_of_freedom()
        rows.append(
            {
                "n_edges": int(climber.graph.sum()) // 2,
                "log_likelihood": mode.log_likelihood,
                "bic": penalty - 2.0 * mode.log_likelihood,
                "converged": mode.converged,
            }
        )
    return ModePath(
        pd.DataFrame(rows, pd.Index(grid, name="v0")), tuple(modes), problem.data_warnings
    )


def ecm_cv(
    data: TableLike,
    v0: ArrayLike | None = None,
    *,
    folds: int = 5,
    criterion: str = "graph",
    n_jobs: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = 0,
    **options: Any,
) -> Mode:
    """Choose a mode on `ecm_path`, by cross-validation or by BIC.

    Parameters
    ----------
    data, v0, **options
        As for `ecm_path`. A choice at an end of the grid warns, unless nothing lies beyond it.
    folds : int, default 5
    criterion : {"graph", "cv", "bic"}
        ``"graph"`` scores each mode's graph on held-out rows, refitted with zeros where it has no
        edge, and takes the narrowest spike within a standard error of the best. ``"cv"`` scores
        the mode itself. It suits prediction and not graphs, because a wide spike predicts well
        with few edges. ``"bic"`` needs no folds.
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
        ``standard_error`` of its gap to the best score; ``"graph"`` adds ``graph_score`` and
        ``graph_standard_error`` too. ``imputed`` then comes from the mode with the best ``score``.
        Unless ``tol`` is given, the folds and the other modes are fitted only to a tolerance of
        0.005.

    See Also
    --------
    plot_validation : Draws the criterion.
    ecm : The mode at one ``v0``.

    References
    ----------
    Li, Z. R. and McCormick, T. H. (2019). An expectation conditional maximization approach for
    Gaussian graphical models. *Journal of Computational and Graphical Statistics* 28.
    """
    check_choice("criterion", criterion, ("graph", "cv", "bic"))
    problem = _read_problem(data, options)
    rng = np.random.default_rng(random_seed)
    grid = problem.grid(v0)
    n = len(problem.rows)
    if criterion != "bic" and check_count("folds", folds, 2) > n:
        raise ValueError(f"folds is {folds}, but data has only {n} rows. Use fewer folds.")
    problem.audit()
    if criterion == "bic":
        path = _fit_path(problem, grid, rng, progressbar)
        best = imputing = int(path.summary["bic"].argmin())
    else:
        fold = rng.permutation(n) % folds
        graphs = criterion == "graph"
        boxes = common_boxes(problem)
        grids = [grid]
        if graphs and v0 is None:
            # Very strong edges outlast the default grid, and false ones beside them may too.
            grids.append(problem.widened(grid))
        for widths in grids:
            jobs = {f"fold {k}": (problem, boxes, widths, fold == k, graphs) for k in range(folds)}
            outcomes = run_jobs(
                score_fold, jobs, "folds", n_jobs=n_jobs, progressbar=progressbar, random_seed=rng
            )
            scores = summarise([outcome.result for outcome in outcomes if not outcome.error])
            predicting = int(scores["score"].argmax())
            best = choose_graph(scores, problem.grid(None)[0]) if graphs else predicting
            if best < len(widths) - 1:
                break
        imputing = predicting if problem.imputes else best
        path = _fit_path(problem, widths, rng, progressbar, {best, imputing})
        path = replace(path, summary=path.summary.join(scores))
    path = replace(path, criterion=criterion)
    warn_unless_converged([path.modes[i] for i in sorted({best, imputing})])
    _warn_at_an_end(problem, path, best, imputing, given=v0 is not None)
    return replace(path.modes[best], path=path, imputed=path.modes[imputing].imputed)


def _warn_at_an_end(
    problem: Problem, path: ModePath, best: int, imputing: int, *, given: bool
) -> None:
    """Warn ``ecm_cv``'s caller if a longer grid could change the graph or the imputed cells."""
    table = path.summary
    if len(table) == 1:  # one value is no choice
        return
    ends = {len(table) - 1: "wide"}
    # The default's narrowest spike lies so far inside the sampling error that it removes no edge of
    # the start, and ECM adds none.
    if given:
        ends[0] = "narrow"
    if best in ends and not _is_rightly_empty(problem, path, best):
        index, purpose = best, "was chosen"
    elif (
        imputing in ends
        and imputing != best
        and _gain(table, imputing) > _WORTHWHILE * len(problem.scale)
    ):
        index, purpose = imputing, "imputes best"
    else:
        return
    side = ends[index]
    remedy = "Give a grid v0 that goes on to " + ("smaller" if index == 0 else "larger") + " values"
    if given:
        remedy += ", or leave v0 out"
    if path.criterion == "cv" and side == "wide":
        remedy += ". A wide spike predicts well with few edges: for a graph, use criterion='graph'"
    warnings.warn(
        f"v0 = {table.index[index]:.3g} {purpose}, at the {side} end of the grid, so a better "
        f"value may lie beyond it. {remedy}.",
        stacklevel=3,
    )


def _gain(table: pd.DataFrame, end: int) -> float:
    """Return how much better an end of the grid predicts than its neighbour."""
    return float(table["score"].iloc[end] - table["score"].iloc[abs(end - 1)])


def _is_rightly_empty(problem: Problem, path: ModePath, best: int) -> bool:
    """Tell whether the chosen graph has no edge, and not merely because its spike is wide."""
    if path.summary["n_edges"].iloc[best]:
        return False
    narrowest = problem.grid(None)[0]
    if path.criterion != "cv" and path.summary.index[0] <= narrowest:
        return True  # it was compared with the densest graph there is
    with one_blas_thread():
        climber = problem.climber(0)
        climber.fit(narrowest, ROUGH)
    return not climber.graph.any()


# Scores of a path on held-out rows, and the rule that picks a graph from them.


# A validation score, or a mode that was not chosen, needs few digits.
ROUGH = 5e-3


def common_boxes(problem: Problem) -> list[Array]:
    """Return the copula's bounds on the scores, which all folds share."""
    climber = problem.climber(0)
    if isinstance(climber.evidence, NormalEvidence):
        return []
    if np.isnan(problem.rows).any():
        with one_blas_thread():
            climber.fit(problem.grid(None)[0], ROUGH)
    return list(climber.evidence.boxes)


def score_fold(
    problem: Problem, boxes: list[Array], grid: Array, held_out: Mask, graphs: bool, seed: int
) -> pd.DataFrame:
    """Return the mean log likelihood of a held-out row under each mode, and under its graph."""
    climber = problem.climber(seed, ~held_out)
    boxes = [bound[held_out] for bound in boxes]

    def score(omega: Array) -> float:
        if isinstance(climber.evidence, NormalEvidence):
            return climber.evidence.held_out(problem.rows[held_out]).expect(omega)
        return copula_log_likelihood(omega, *boxes)

    rows: list[dict[str, float]] = []
    scored_graph = np.zeros(0, bool)
    for v0 in grid:
        climber.fit(v0, ROUGH)
        rows.append({"score": score(climber.omega)})
        if graphs:
            if not np.array_equal(scored_graph, climber.graph):
                scored_graph, graph_score = climber.graph, score(climber.refit(ROUGH))
            rows[-1]["graph_score"] = graph_score
    return pd.DataFrame(rows, pd.Index(grid, name="v0")) / held_out.sum()


def summarise(folds: list[pd.DataFrame]) -> pd.DataFrame:
    """Return each score's mean over folds, and the standard error of its gap to the best."""
    columns: dict[str, pd.Series] = {}
    for name in folds[0]:
        scores = pd.DataFrame([fold[name] for fold in folds])
        gaps = scores.sub(scores[scores.mean().idxmax()], axis=0)
        columns |= {name: scores.mean(), name.replace("score", "standard_error"): gaps.sem()}
    return pd.DataFrame(columns)


def choose_graph(summary: pd.DataFrame, negligible: float) -> int:
    """Return the place of the narrowest spike within a standard error of the best graph.

    A fold has fewer rows than the whole table and so supports fewer edges, which is why a tie goes
    to the denser graph. Spikes up to ``negligible`` remove no edge, so are passed over if possible.
    """
    scores, errors = summary["graph_score"], summary["graph_standard_error"].fillna(0.0)
    tied = np.flatnonzero(scores + errors >= scores.max())
    active = tied[summary.index[tied] > negligible]
    return int(active[0] if len(active) else tied[-1])
