"""``trend``: with ``time``, smooth drifts of the means over the study and over the day."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Arguments, Source
from pymc_graphs.study.designs.covariates import is_new, reserved_names, unexplained, with_effects
from pymc_graphs.study.designs.time import read_clocks
from pymc_graphs.study.sizes import regress
from pymc_graphs.study.study import Design, Effects, Study, noted

_HIGHEST_DEGREE, _ROWS_A_TERM = 5, 10
# About the chance that a table without a curve gets one. A needless term does little harm.
_LEVEL = 0.05


class Trend(Design):
    name = "trend"
    goes_with = ("normal", "student_t", "copula", "poisson", "exposure", "by", "covariates")
    variables = reserved_names("trend", "trend_term")

    @property
    def argument(self) -> str:
        return "time"

    def is_asked_for(self, arguments: Arguments) -> bool:
        return arguments.time is not None and arguments.trend

    def read(self, study: Study, source: Source) -> Study:
        subject = source.filled_part("subject") if "subject" in source.tables else None
        clocks, are_times, notes = read_clocks(source.filled_part("time"), subject)
        return replace(noted(study, notes), clocks=(clocks, are_times))

    def settle(self, study: Study) -> Study:
        """Take a polynomial in each clock, of the highest degree that some column shows."""
        assert study.clocks is not None
        clocks, are_times = study.clocks
        candidates = _new_terms(study, clocks)
        if not candidates:
            return study
        # Rows that share what may be an id are no separate evidence of a trend along it.
        clusters = [
            None if name in are_times else pd.factorize(clocks[name])[0] for name, _ in candidates
        ]
        shown = _shown_terms(study, np.column_stack(list(candidates.values())), clusters)
        degrees = {name: int(name in are_times) for name in clocks}
        degrees |= {
            key[0]: key[1] for key, is_shown in zip(candidates, shown, strict=True) if is_shown
        }
        table = pd.DataFrame(
            {
                name if degree == 1 else f"{name}^{degree}": column
                for (name, degree), column in candidates.items()
                if degree <= degrees[name]
            }
        )
        if table.empty:
            return study
        # No trend can vary more than its node does.
        widths = 1.0 / table.std().to_numpy()
        return with_effects(study, Effects("trend", "trend_term", table, widths, is_trend=True))


def _polynomials(clock: Array) -> Iterator[Array]:
    """Yield those that are orthogonal over the rows, from degree 1 on, each with a range of 1."""
    degree = min(_HIGHEST_DEGREE, len(np.unique(clock)) - 1)
    if degree:
        scaled = (clock - clock.mean()) / np.ptp(clock)
        basis, root = np.linalg.qr(np.vander(scaled, degree + 1, increasing=True))
        for column in (basis * np.where(root.diagonal() < 0, -1.0, 1.0)).T[1:]:
            yield column / np.ptp(column)


def _new_terms(study: Study, clocks: pd.DataFrame) -> dict[tuple[str, int], Array]:
    """Return the terms that the model can tell apart, by clock and degree, the lowest first."""
    rows = study.modelled | study.models_first_rows
    design = study.shared_regressors[rows]
    terms: dict[tuple[str, int], Array] = {}
    wanted = {
        (name, degree): column
        for name in clocks
        for degree, column in enumerate(_polynomials(clocks[name].to_numpy()), 1)
    }
    for key in sorted(wanted, key=lambda key: key[1]):
        column = wanted[key]
        if _ROWS_A_TERM * (len(terms) + 1) > len(design) - design.shape[1]:
            break
        if is_new(column[rows], design) and _varies_within_subjects(study, column):
            design, terms[key] = np.column_stack([design, column[rows]]), column
    return terms


def _varies_within_subjects(study: Study, column: Array) -> bool:
    if study.subjects is None:
        return True
    return bool(study.subjects.split(column[:, None])[1].any())


def _shown_terms(study: Study, terms: Array, clusters: list[Indices | None]) -> Mask:
    """Tell which terms some column of some group shows, beyond its own autoregression."""
    values, design = study.likelihood.working_values(study), study.regressors
    if study.subjects is not None:
        terms, design = (x - study.subjects.means(x)[study.subjects.codes] for x in (terms, design))
    residuals = np.nan_to_num(regress(values, design, study.subjects)[0])
    scores = []
    for rows in study.membership.T > 0:
        # Each term is taken less those before it, and is 0 outside the group.
        orthogonal = np.linalg.qr(unexplained(terms[rows], design[rows]))[0]
        basis = np.zeros(terms.shape)
        basis[rows, : orthogonal.shape[1]] = orthogonal
        scores.append(_z_scores(study, residuals * rows[:, None], basis, rows, clusters))
    return np.abs(scores).max(axis=(0, 2)) > -ndtri(0.5 * _LEVEL / np.size(scores))


def _z_scores(
    study: Study, residuals: Array, basis: Array, rows: Mask, clusters: list[Indices | None]
) -> Array:
    """Return that of each term and column, if the column's noise is a first-order autoregression.

    Over a short run such noise varies less than over a long one, which the terms' own resemblance
    from row to row allows for.
    """
    sizes = basis.T @ residuals
    noise = residuals - basis @ sizes
    variances = np.maximum(np.sum(noise**2, axis=0), 1e-300)
    factors = np.ones(sizes.shape)
    if study.previous is not None:
        later, earlier = study.modelled, study.previous[0, study.modelled]
        pull = np.sum(noise[later] * noise[earlier], axis=0) / variances * len(noise) / later.sum()
        alike = np.outer(np.sum(basis[later] * basis[earlier], axis=0), pull.clip(-0.99, 0.99))
        factors = (1.0 + alike) / (1.0 - alike)
    errors = factors * variances / rows.sum()
    for k, codes in enumerate(clusters):
        if codes is not None:
            levels = pd.DataFrame(noise[rows]).groupby(codes[rows]).mean().to_numpy()
            spread = np.sum(levels**2, axis=0) / max(len(levels) - _HIGHEST_DEGREE - 1, 1)
            errors[k] = np.maximum(errors[k], spread * np.sum(np.bincount(codes, basis[:, k]) ** 2))
    return sizes / np.sqrt(errors)
