"""``n``: a published covariance or correlation matrix, in place of the rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_graphs.backend.aliases import TableLike, Tensor
from pymc_graphs.backend.resources import check_memory
from pymc_graphs.components.scatter import ScatterMatrix
from pymc_graphs.components.varying import VaryingPrecision
from pymc_graphs.kernels.arrays import Array, symmetric, unit_diagonal
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.designs.subject import as_population, declare_individuals, declare_wishart_nu
from pymc_graphs.study.sizes import measure_covariance
from pymc_graphs.study.study import DEPTH, NODES, Coords, Design, Sizes, Studies, Study
from pymc_graphs.tables.audit.findings import named, shown
from pymc_graphs.tables.checks import check_count, check_square, semidefinite_rank
from pymc_graphs.tables.labels import is_numbered, positions
from pymc_graphs.tables.reading import as_frame, read_cells, warn_of


class Matrix(Design):
    name = "n"
    goes_with = ("normal",)
    without_log_likelihood = "A matrix has no log likelihood for each row. Pass the rows, and no n."

    def refusal(self, others: list[str], likelihoods: str) -> str:
        return (
            f"n says that data is a covariance or correlation matrix, but {' and '.join(others)} "
            "needs the rows. Pass the rows and leave out n, or leave that out."
        )

    def read_data(self, data: TableLike, arguments: Arguments) -> dict[str, Any] | None:
        """Several matrices without ``n`` are refused here too."""
        studies = None
        if holds_matrices(data) and (arguments.n is not None or not isinstance(data, np.ndarray)):
            studies, nodes, notes = read_matrices(data, arguments.n)
            matrix, n = pooled_matrix(studies), int(studies.sizes.sum())
        elif arguments.n is not None:
            matrix, nodes, n, notes = read_matrix(as_frame(data), arguments.n)
            require_measured(matrix[None], nodes)
        else:
            return None
        warn_of(notes, DEPTH + 1)
        return {"rows": matrix, "nodes": nodes, "n": n, "studies": studies, "notes": tuple(notes)}

    def coords(self, study: Study) -> Coords:
        return {} if study.studies is None else {"study": study.studies.labels}

    def observe(self, study: Study, matrix: Tensor) -> bool:
        assert study.n is not None
        if study.studies is None:
            observe_scatter(study, matrix, study.n - 1, (study.n - 1) * study.rows)
        else:
            observe_studies(study, matrix)
        return True


def read_matrix(frame: pd.DataFrame, n: int) -> tuple[Array, list[Hashable], int, list[str]]:
    """Return the matrix, its nodes and ``n``, all checked, and the texts of any warnings.

    A node that was not measured has NaN in its row and its column.
    """
    n = check_count("n", n, 3)
    table, name = read_cells(frame), "With n, data"
    check_square(name, table.values)
    p = check_count("The number of columns of data", len(table.columns), 2)
    check_memory(p)
    nodes, values = list(table.columns), table.values
    if not is_numbered(table.index) and nodes != list(range(p)):
        index = table.index.map(str) if isinstance(nodes[0], str) else table.index
        values = values[positions("its rows", index, nodes, "data's columns")]
    # Papers often print one triangle.
    matrix = np.where(np.isnan(values), values.T, values)
    is_measured = (~np.isnan(matrix) & ~np.eye(p, dtype=bool)).any(axis=1)
    check_count("The number of columns of data that have entries", int(is_measured.sum()), 2)
    block, whole = np.ix_(is_measured, is_measured), np.full((p, p), np.nan)
    whole[block], notes = _checked(name, matrix[block])
    return whole, nodes, n, notes


def require_measured(matrices: Array, nodes: list[Hashable]) -> None:
    """Refuse a node that none of a stack of matrices has."""
    if (is_absent := np.isnan(matrices.diagonal(axis1=1, axis2=2)).all(axis=0)).any():
        raise ValueError(
            f"With n, data has no entries for the {named('node', pd.Index(nodes)[is_absent])}. "
            "Drop the row and the column of what is named."
        )


def _checked(name: str, matrix: Array) -> tuple[Array, list[str]]:
    if not np.all(matrix.diagonal() > 0):
        raise ValueError(
            f"{name} needs a positive diagonal. If the other entries are plain correlations, fill "
            "it with 1. If they are partial correlations, as those of a published network are, do "
            "not: pass np.linalg.inv(np.eye(len(partial)) - np.nan_to_num(partial)), with the "
            "whole matrix and 0 on its diagonal."
        )
    rank, note = semidefinite_rank(name, matrix), diagonal_note(matrix)
    matrix, notes = symmetric(matrix), [] if note is None else [note]
    if rank is not None:
        return matrix, notes
    smallest = f"its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.2g}"
    if (near := unrounded(matrix)) is None:
        cause = note or (
            "Pairwise deletion, polychoric correlations or a misprint can do that. Check the "
            "entries, and use more digits or the rows themselves."
        )
        raise ValueError(f"{name} must be positive semidefinite, but {smallest}. {cause}")
    notes.append(
        f"The matrix is not positive definite: {smallest}. Rounding explains that, so the nearest "
        f"valid matrix is used, which differs by at most {np.abs(near - matrix).max():.1g}. Weak "
        "edges may depend on the lost digits, so use more of them if you can."
    )
    return near, notes


def measure_matrix(study: Study) -> Sizes:
    assert study.n is not None
    spread = np.sqrt(study.rows.diagonal())
    level = measure_covariance(study, study.rows, study.n)
    if study.studies is not None and study.varying:
        level = as_population(level, study.studies.sizes)
    return Sizes(np.zeros(len(spread)), spread, level, row_worth=level.n / study.n)


def observe_scatter(study: Study, matrix: Tensor, n: float | Array, scatter: Array) -> None:
    if study.kind == "precision":
        ScatterMatrix("S", n, tau=matrix, observed=scatter)
    else:
        ScatterMatrix("S", n, cov=matrix, observed=scatter)


# The faults of a matrix that was copied from a paper.


_MOST_DIGITS, _ROUNDS = 4, 300
# Some correlation of a table is this large. Beside such a variance, some covariance is beyond 1.
_TYPICAL, _LARGE_VARIANCE = 0.15, 3.0


def rounding_unit(matrix: Array) -> float | None:
    """Return the place of the last digit, if the entries have no more than a paper prints."""
    for digits in range(1, _MOST_DIGITS + 1):
        if np.allclose(matrix, matrix.round(digits), rtol=0, atol=1e-9):
            return 10.0**-digits
    return None


def diagonal_note(matrix: Array) -> str | None:
    """Note a diagonal that looks like something else than variances, among correlations."""
    diagonal, others = matrix.diagonal(), np.abs(matrix[np.triu_indices(len(matrix), 1)])
    # A computed 1 may be a hair off.
    if len(matrix) < 3 or others.max() > 1 or np.mean(np.abs(diagonal - 1) > 0.005) <= 0.5:
        return None
    is_printed = rounding_unit(others) is not None
    start = f"The diagonal runs from {diagonal.min():g} to {diagonal.max():g}, like the"
    remedy = "If the other entries are correlations, set the diagonal to 1."
    if is_printed and diagonal.min() >= 0.5 and diagonal.max() <= 1:
        return (
            f"{start} reliabilities that papers print there. Read as variances, they inflate every "
            f"correlation and add false edges. {remedy}"
        )
    if others.max() >= _TYPICAL and (is_printed or diagonal.max() > _LARGE_VARIANCE):
        return (
            f"{start} standard deviations that papers print there, and no other entry is beyond 1. "
            f"Read as variances, they distort every correlation. {remedy}"
        )
    return None


def unrounded(matrix: Array) -> Array | None:
    """Return a positive definite matrix, near this one, that rounds to it. None if there is none.

    It alternates between raising the small eigenvalues, and going back to within the rounding.
    """
    if (unit := rounding_unit(matrix)) is None:
        return None
    reach = 0.5 * unit * (1.0 - np.eye(len(matrix)))
    # A singular matrix would make some edges perfectly sure, so the eigenvalues keep clear of 0.
    for least in (0.5 * unit, 0.05 * unit):
        near = matrix
        for _ in range(_ROUNDS):
            values, vectors = np.linalg.eigh(near)
            if values[0] > 0.5 * least:
                return near
            near = (vectors * values.clip(least)) @ vectors.T
            near = np.clip(symmetric(near), matrix - reach, matrix + reach)
    return None


# Several published matrices: a network for each study, about that of their population.


# The prior spread of a study's log scales about its own standard deviations. It is wide beside
# their sampling error, so that the equal diagonals of correlation matrices count for nothing.
_SCALE_WIDTH = 0.2


def holds_matrices(data: TableLike) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 3
    parts = list(data.values()) if isinstance(data, Mapping) else data
    return isinstance(parts, list | tuple) and bool(parts) and np.ndim(parts[0]) == 2


def read_matrices(data: TableLike, n: Any) -> tuple[Studies, list[Hashable], list[str]]:
    """Return the studies, all nodes that any of them has, and the texts of any warnings."""
    frames = dict(data) if isinstance(data, Mapping) else dict(enumerate(data))
    if len(frames) < 2:
        raise ValueError("data lists only one matrix. Pass it by itself, with one number as n.")
    parts, notes = [], []
    for (label, frame), size in zip(frames.items(), _sizes(list(frames), n), strict=True):
        try:
            matrix, names, size, texts = read_matrix(as_frame(frame), size)
        except ValueError as error:
            raise ValueError(f"In the study {shown(label)}: {error}") from None
        parts.append((matrix, names, size))
        notes += [f"In the study {shown(label)}: {text}" for text in texts]
    nodes = list(dict.fromkeys(node for _, names, _ in parts for node in names))
    if any(names == list(range(len(names))) != nodes for _, names, _ in parts):
        raise ValueError(
            "The matrices differ in their nodes, and some do not name them. Pass each as a "
            "DataFrame with the nodes' names."
        )
    matrices = np.full((len(parts), len(nodes), len(nodes)), np.nan)
    for stacked, (matrix, names, _) in zip(matrices, parts, strict=True):
        places = pd.Index(nodes).get_indexer(names)
        stacked[np.ix_(places, places)] = matrix
    require_measured(matrices, nodes)
    are_numbers = all(isinstance(label, int | np.integer) for label in frames)
    labels: list[Hashable] = list(frames) if are_numbers else list(map(str, frames))
    return Studies(labels, matrices, np.array([size for _, _, size in parts])), nodes, notes


def _sizes(labels: list[Hashable], n: Any) -> list[int]:
    if isinstance(n, Mapping | pd.Series) and set(n.keys()) == set(labels):
        return [n[label] for label in labels]
    if isinstance(n, Sequence | np.ndarray) and np.shape(n) == (len(labels),):
        return list(n)
    raise ValueError(
        f"data holds {len(labels)} matrices, so n must give the size of each: as a list in their "
        f"order, or as a dictionary with the same keys; got {n!r}."
    )


def _relative_scales(studies: Studies) -> tuple[Array, Array]:
    """Return each node's typical standard deviation, and the log of each study's beside that."""
    logs = 0.5 * np.log(studies.matrices.diagonal(axis1=1, axis2=2))
    return np.exp(np.nanmean(logs, axis=0)), np.nan_to_num(logs - np.nanmean(logs, axis=0))


def pooled_matrix(studies: Studies) -> Array:
    """Return a rough covariance matrix of all studies, which gives the priors their units."""
    typical, _ = _relative_scales(studies)
    correlations = unit_diagonal(studies.matrices)
    weights = studies.sizes[:, None, None] * ~np.isnan(correlations)
    mean = np.sum(weights * np.nan_to_num(correlations), axis=0) / weights.sum(axis=0).clip(1)
    values, vectors = np.linalg.eigh(mean)
    if np.isnan(correlations).any():  # then the mean need not be positive definite
        mean = (vectors * values.clip(0.05)) @ vectors.T
    return mean * np.outer(typical, typical)


def observe_studies(study: Study, matrix: Tensor) -> None:
    studies, centre = study.studies, study.as_precision(matrix)
    assert studies is not None
    _, logs = _relative_scales(studies)
    if study.varying:
        nu = declare_wishart_nu(len(study.nodes))
        scales = pm.LogNormal("scale_subject", logs, _SCALE_WIDTH, dims=("study", "node"))
        precisions = declare_individuals(centre, scales, nu, ("study",))
        VaryingPrecision("omega_new", centre, nu, dims=NODES)
    else:
        precisions = centre * np.exp(-logs)[:, :, None] * np.exp(-logs)[:, None, :]
    counts = studies.sizes - 1
    scatters = counts[:, None, None] * studies.matrices
    ScatterMatrix("S", counts, tau=precisions, observed=scatters, dims=("study", *NODES))
