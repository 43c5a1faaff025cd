"""Scores of a path on held-out rows, and the rule that picks a graph from them."""

import numpy as np
import pandas as pd

from pymc_graphs.backend.jobs import one_blas_thread
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.modes.evidence import NormalEvidence, copula_log_likelihood
from pymc_graphs.modes.problem import Problem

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
