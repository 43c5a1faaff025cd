"""Checking the arguments of `learn_graph`, alone and together."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_graphs.backend.memory import check_memory
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.study.columns import Columns, check_complete, read_factor
from pymc_graphs.study.covariates import check_independent, read_covariates
from pymc_graphs.study.study import Study
from pymc_graphs.study.timing import read_timing
from pymc_graphs.tables.audit.findings import joined, named, shown
from pymc_graphs.tables.checks import (
    check_choice,
    check_count,
    check_probability,
    check_scatter,
    check_square,
    check_symmetric,
)
from pymc_graphs.tables.labels import align, is_numbered, labelled_axes, positions
from pymc_graphs.tables.reading import Table, as_frame, read_cells, read_sample, warn_of

_PRIORS = {
    "precision": ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"),
    "covariance": ("spike_slab", "lasso"),
}
_FEWEST_ROWS, _FEWEST_SUBJECTS = 5, 3
# The frames between a warning here and the user's call.
DEPTH = 4


class Design(NamedTuple):
    """The arguments that describe the rows, as the user gave them."""

    covariates: Any = None
    by: Any = None
    subject: Any = None
    time: Any = None
    lags: Any = None
    exposure: Any = None
    n: Any = None

    @property
    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]


def check_settings(prior: str, kind: str, likelihood: str) -> None:
    check_choice("kind", kind, _PRIORS)
    check_choice(f"With kind={kind!r}, prior", prior, _PRIORS[kind])
    check_choice("likelihood", likelihood, ("normal", "student_t", "copula", "poisson"))


def _check_combination(design: Design, prior: str, likelihood: str, pi: Any) -> None:
    given, chosen = design.given, f"likelihood={likelihood!r}"
    others = [name for name in given if name != "n"] + [chosen] * (likelihood != "normal")
    if "n" in given and others:
        raise ValueError(
            f"n says that data is a covariance or correlation matrix, but {' and '.join(others)} "
            "needs the rows. Pass the rows and leave out n, or leave that out."
        )
    if "exposure" in given and likelihood != "poisson":
        raise ValueError(f"exposure is for counts, not {chosen}. Pass likelihood='poisson'.")
    if design.lags and "time" not in given:
        raise ValueError(
            "lags needs time, to tell which row follows which. If the rows are in order and have "
            "no gaps, pass time=np.arange(len(data))."
        )
    if "time" in given and design.lags != 0 and likelihood in ("copula", "poisson"):
        raise ValueError(
            f"time and lags regress each row on earlier values, which {chosen} does not observe. "
            "Use likelihood='normal' or 'student_t', or leave out time and lags."
        )
    if pi is not None and prior not in ("spike_slab", "gwishart"):
        raise ValueError(
            f"pi is the probability of an edge, which prior={prior!r} does not have. Use "
            "prior='spike_slab', or leave out pi."
        )


def read_study(
    data: Any, prior: str, kind: str, likelihood: str, design: Design, pi: Any
) -> tuple[Study, Table | None, Indices | None]:
    """Return the study; the table of its nodes, unless it is a matrix; and any order in time."""
    check_settings(prior, kind, likelihood)
    lags = 1 if design.lags is None else check_count("lags", design.lags, 0)
    _check_combination(design, prior, likelihood, pi)
    columns = Columns(as_frame(data))
    if design.n is not None:
        n = check_count("n", design.n, 3)
        matrix, nodes = _read_matrix(columns.nodes, n)
        known = _read_pi(pi, nodes)
        return Study(prior, kind, likelihood, matrix, nodes, np.arange(0), n, known), None, None

    parts = {k: columns.take(k, getattr(design, k)) for k in design.given if k != "lags"}
    check_memory(columns.nodes.shape[1])
    # A skipped prompt is an ordinary part of a diary.
    diary = "subject" in parts or "time" in parts
    table = read_sample(
        columns.nodes, ordinal=likelihood == "copula", note_empty=not diary, stacklevel=DEPTH
    )
    kept, nodes = table.filled_rows, list(table.columns)
    whole, rows = parts, table.values[kept]
    parts = {name: part[kept] for name, part in whole.items()}
    found: dict[str, Any] = {"pi": _read_pi(pi, nodes)}
    if "by" in parts:
        found["groups"] = read_factor("by", parts["by"], columns.dim(design.by, "group"))
    if "subject" in parts:
        dim = columns.dim(design.subject, "subject")
        clash = "groups" in found and found["groups"].dim == dim
        found["subjects"] = read_factor("subject", parts["subject"], dim + " label" * clash)
    if likelihood == "poisson":
        _check_counts(rows, table.columns)
        found["exposure"] = _read_exposure(
            parts.get("exposure"), nodes, columns.names_columns(design.exposure)
        )
    order = None
    if "time" in parts and lags:
        stamps = whole["time"], whole.get("subject")
        found["previous"], order, notes = read_timing(*stamps, table.values, lags)
        warn_of(notes, DEPTH)
        table = replace(table, notes=(*table.notes, *notes))
    study = Study(prior, kind, likelihood, rows, nodes, _row_labels(table), **found)
    _check_sizes(study)
    if "covariates" in parts and parts["covariates"].shape[1]:
        study = _with_covariates(study, read_covariates(parts["covariates"]))
    if study.subjects is not None:
        _check_subjects(study)
    return study, table, order


def _row_labels(table: Table) -> np.ndarray:
    """Return the rows' own labels if netCDF can hold them, and otherwise their positions."""
    index = table.index
    plain = index.is_unique and index.inferred_type in ("integer", "string")
    return np.array(index.tolist() if plain else range(len(index)))[table.filled_rows]


def _read_matrix(frame: pd.DataFrame, n: int) -> tuple[Array, list[Any]]:
    table, name = read_cells(frame), "With n, data"
    check_square(name, table.values)
    check_memory(p := check_count("The number of columns of data", len(table.columns), 2))
    nodes, index = list(table.columns), table.index
    if not is_numbered(index) and list(nodes) != list(range(p)):
        index = index.map(str) if isinstance(nodes[0], str) else index
        table = replace(
            table, values=table.values[positions("its rows", index, nodes, "data's columns")]
        )
    # Papers often print one triangle.
    matrix = np.where(np.isnan(table.values), table.values.T, table.values)
    if not np.all(matrix.diagonal() > 0):
        raise ValueError(f"{name} needs a positive diagonal. For correlations, fill it with 1.")
    try:
        check_scatter(name, matrix, n)
    except ValueError as error:
        if "semidefinite" not in str(error):
            raise
        raise ValueError(
            f"{name} must be positive semidefinite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.2g}. Rounding or pairwise deletion can do that. "
            "Use more digits, or the rows themselves."
        ) from None
    return 0.5 * (matrix + matrix.T), nodes


def _read_pi(pi: Any, nodes: list[Any]) -> Array | None:
    if pi is None:
        return None
    try:
        values = np.array(pi if labelled_axes(pi) is None else None, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("pi must be a number or a matrix. Leave it out to learn it.") from None
    if labelled_axes(pi) is not None:
        values = np.array(align("pi", pi, nodes), dtype=float)
    if values.ndim:
        check_square("pi", values, len(nodes))
        np.fill_diagonal(values, 0.0)
        check_symmetric("pi", values)
    check_probability("pi", values)
    return values


def _check_counts(rows: Array, columns: pd.Index) -> None:
    for fault, bad in {"negative": rows < 0, "fractional": rows % 1 > 0}.items():
        if bad.any():
            raise ValueError(
                f"likelihood='poisson' needs counts, but there are {fault} values in "
                f"{named('column', columns[bad.any(axis=0)])}. Pass the raw counts, with library "
                "sizes or effort as exposure and other measurements as covariates."
            )


def _read_exposure(table: pd.DataFrame | None, nodes: list[Any], in_order: bool) -> Array:
    if table is None:
        return np.ones((1, 1))
    check_complete("exposure", table)
    values = read_cells(table, "exposure").values
    if table.shape[1] not in (1, len(nodes)):
        raise ValueError(
            f"exposure must have one column, or one for each of the {len(nodes)} nodes; it has "
            f"{table.shape[1]}."
        )
    if (bad := (values <= 0).any(axis=1)).any():
        raise ValueError(
            f"exposure must be positive, unlike in {named('row', table.index[bad])}. Pass the "
            "effort itself, not its logarithm, and drop rows in which there was none."
        )
    if table.shape[1] > 1 and not in_order and list(table.columns) != list(range(len(nodes))):
        values = values[:, positions("exposure", table.columns, nodes)]
    return values


def _check_sizes(study: Study) -> None:
    if study.previous is not None and (count := study.modelled.sum()) < _FEWEST_ROWS:
        raise ValueError(
            f"By time, only {count} rows follow {len(study.previous)} complete rows without a gap. "
            "Whole numbers must rise by 1 from one occasion to the next. Renumber them, or "
            "lower lags. If several series share the times, pass subject, or time=[series, time]."
        )
    if (groups := study.groups) is None:
        return
    counts = study.membership[study.modelled].sum(axis=0).astype(int)
    if len(small := np.flatnonzero(counts < _FEWEST_ROWS)):
        listed = joined(f"{shown(groups.labels[g])} has {counts[g]}" for g in small)
        usable = "rows" if study.previous is None else "rows that have their lags"
        raise ValueError(
            f"Each group of by is too small to fit with fewer than {_FEWEST_ROWS} {usable}, and "
            f"{listed}. Merge or drop those groups, or pass the column as covariates or subject."
        )
    grouped = pd.DataFrame(study.rows).groupby(groups.codes)
    fewest = 1 if study.likelihood == "poisson" else 2
    for g, j in np.argwhere(grouped.nunique().to_numpy() < fewest)[:1]:
        raise ValueError(
            f"The column {shown(study.nodes[j])} is constant or empty in the group "
            f"{shown(groups.labels[g])} of by. Drop that column or that group."
        )


def _with_covariates(study: Study, covariates: pd.DataFrame) -> Study:
    rows = study.modelled if study.subjects is None else slice(None)
    check_independent(covariates[rows], study.membership[rows])
    centres = covariates.mean()
    if study.likelihood == "copula" and study.groups is not None:  # which have no intercepts
        centres = covariates.groupby(study.groups.codes).transform("mean")
    return replace(study, covariates=covariates - centres)


def _check_subjects(study: Study) -> None:
    assert study.subjects is not None
    count, design = len(study.subjects.labels), study.membership
    if study.covariates is not None:
        design = np.hstack([design, study.covariates / study.covariates.std()])
    fitted = int(np.linalg.matrix_rank(study.split(design)[0])) - 1
    if count - fitted < _FEWEST_SUBJECTS:
        taken = f", less {fitted} for by and covariates that describe them" if fitted else ""
        raise ValueError(
            f"subject needs at least {_FEWEST_SUBJECTS} subjects, and there are {count}{taken}. "
            "Leave out subject, and pass the column as covariates or as by."
        )
    if len(study.rows) - count < _FEWEST_ROWS:
        raise ValueError(
            f"subject needs repeated measures, but its {count} subjects have only "
            f"{len(study.rows)} rows. Leave out subject, and drop its column."
        )
