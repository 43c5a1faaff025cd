"""The sparse seemingly unrelated regression of Wang and Li (2012), section 7."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm

from pymc_graphs.backend.aliases import TableLike, TensorLike
from pymc_graphs.backend.notes import Notes, write_notes
from pymc_graphs.finance.model import sur_model
from pymc_graphs.finance.returns import audit_returns
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.checks import check_choice, check_positive
from pymc_graphs.tables.labels import align, same_rows
from pymc_graphs.tables.reading import read_table, warn_of
from pymc_graphs.tables.tails import Tails, judge_tails


def sparse_sur(
    y: TableLike,
    X: TableLike,
    *,
    v0: TensorLike = 0.025,
    v1: TensorLike = 0.5,
    alpha_pi: TensorLike = 0.5,
    beta_sd: float = 10.0,
    pi: TensorLike = 0.5,
    b: float = 3,
    D: TensorLike = None,
    percent: float | None = None,
    likelihood: str | None = None,
) -> pm.Model:
    """Return a model of returns ``y = alpha + X @ beta + e`` with a learned graph on ``e``.

    A fund with a short history borrows strength from passive assets with long ones. Put both in
    ``y``, with NaN before the fund's start.

    Parameters
    ----------
    y : table
        Excess returns, with periods in rows and assets in columns.
    X : table or series
        The benchmarks' excess returns in the same periods, without a constant.
    v0, v1 : scalar or vector, default 0.025 and 0.5
        Standard deviations of a negligible and of a real alpha, in percent a period. The defaults
        are the paper's, for months. Labelled arguments are matched to the columns of ``y``.
    alpha_pi : scalar or vector, default 0.5
        Prior probability that an alpha is real.
    beta_sd : float, default 10
        Prior standard deviation of each beta.
    pi : scalar or symmetric matrix, default 0.5
        Prior probability of an edge, as for `BernoulliGraph`.
    b, D
        As for `GWishart`, with ``D`` in squared percent.
    percent : float, optional
        One percent in the data's units: 0.01 for decimal returns. If it is left out the data are
        taken to be in percent, with a warning if they do not look like monthly returns.
    likelihood : {"normal", "student_t"}, optional
        The law of ``e``. The paper's is normal. By default it is a Student t, with its degrees of
        freedom ``nu`` learned, if the residuals have heavy tails or gross outliers. ``omega`` is
        then the inverse of the scale matrix.

    Returns
    -------
    pymc.Model
        With ``alpha``, ``beta``, ``omega`` and ``graph``, all in the data's units, and
        ``alpha_probability``, whose posterior mean is the probability that an alpha is real. Its
        attribute ``data_warnings`` holds the text of each `DataWarning`.

    See Also
    --------
    fund_alphas : Fits this model for many funds.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Examples
    --------
    >>> returns = 4 * np.random.default_rng(0).normal(size=(120, 4))
    >>> model = pg.sparse_sur(returns[:, 1:], returns[:, 0])
    """
    assets, factors = read_table(y, "y"), read_table(X, "X", least_columns=1)
    if not same_rows([assets.index, factors.index]):
        raise ValueError("y and X must have the same rows in the same order. Use X.loc[y.index].")
    used = assets.filled_rows
    if gaps := list(factors.columns[np.isnan(factors.values[used]).any(axis=0)]):
        raise ValueError(
            f"These columns of X have missing values: {gaps}. Drop those rows from both."
        )
    findings = audit_returns({"y": assets, "X": factors}, in_percent=percent is None)
    if likelihood is None:
        tails = _judge_residuals(list(assets.columns), assets.values[used], factors.values[used])
        warn_of(tails.notes, stacklevel=2)
        findings += tails.notes
        likelihood = "student_t" if tails.is_student_t else "normal"
    check_choice("likelihood", likelihood, ("normal", "student_t"))
    unit = 1.0 if percent is None else percent
    check_positive("percent", unit)
    check_positive("beta_sd", beta_sd)

    names = list(assets.columns)
    check_positive("v0", np.asarray(v0, dtype=float))
    v0, v1 = align("v0", v0, names), align("v1", v1, names)
    alpha_pi = align("alpha_pi", alpha_pi, names)
    D = np.eye(len(names)) if D is None else align("D", D, names)
    model = sur_model(
        pd.DataFrame(assets.values[used], columns=assets.columns),
        pd.DataFrame(factors.values[used], columns=factors.columns),
        spike=np.multiply(v0, unit),
        slab=np.multiply(v1, unit),
        alpha_pi=alpha_pi,
        beta_sd=beta_sd,
        pi=pi,
        b=b,
        D=unit**2 * D,
        is_student_t=likelihood == "student_t",
    )
    model.data_warnings = findings
    write_notes(model, Notes({"data_warnings": "\n".join(findings), "likelihood": likelihood}))
    return model


def _judge_residuals(assets: list[Hashable], returns: Array, factors: Array) -> Tails:
    """Judge the tails of what least squares leaves of each asset's own history."""
    design, residuals = np.column_stack([np.ones(len(factors)), factors]), returns.copy()
    for column in residuals.T:
        seen = ~np.isnan(column)
        if seen.sum() > design.shape[1] + 1:
            column -= design @ np.linalg.lstsq(design[seen], column[seen])[0]
    remedy = 'Leave out what is named, or accept the normal model with likelihood="normal".'
    return judge_tails(assets, returns, residuals, remedy)
