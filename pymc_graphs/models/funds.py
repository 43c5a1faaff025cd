"""The fund study of Wang and Li (2012), table 2, for many funds."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from pymc_graphs._jobs import IN_A_JOB, run_jobs
from pymc_graphs._tables import read_cells
from pymc_graphs.models.sur import sparse_sur
from pymc_graphs.sampling import sample

_ESTIMATES = [name + suffix for name in ("ols", "sur", "sparse_sur") for suffix in ("", "_se")]
_COLUMNS = ["periods", *_ESTIMATES, "probability", "r_hat"]


def fund_alphas(
    funds: Any,
    passive: Any,
    X: Any,
    *,
    draws: int = 1000,
    tune: int = 300,
    n_jobs: int | None = None,
    progressbar: bool = True,
    random_seed: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate each fund's alpha by OLS, SUR and `sparse_sur`. Each fund is a job for joblib.

    Parameters
    ----------
    funds : table
        Excess returns of the funds, NaN outside their histories.
    passive : table
        Excess returns of passive assets with long histories, in the same rows.
    X : table or series
        The benchmarks' excess returns, in the same rows.
    draws, tune : int
        For each of two chains.
    n_jobs : int, optional
        Funds to fit at once, on joblib's current backend.
    progressbar : bool, default True
    random_seed : int or Generator, optional
    **options
        Passed to `sparse_sur`. SUR is that model with a complete graph and flat alphas.

    Returns
    -------
    pandas.DataFrame
        A row for each fund: its ``periods``; ``ols``, ``sur`` and ``sparse_sur``, each with a
        standard error or posterior standard deviation; the ``probability`` of a real alpha; the
        ``r_hat`` of the sparse alpha; and the ``error`` of a failed fit.
    """
    tables = [read_cells(*named) for named in ((funds, "funds"), (passive, "passive"), (X, "X"))]
    labelled = [table.index for table in tables if not isinstance(table.index, pd.RangeIndex)]
    if len({len(table.index) for table in tables}) > 1 or any(
        not i.equals(labelled[0]) for i in labelled
    ):
        raise ValueError("funds, passive and X must have the same rows. Use reindex to align them.")
    returns, others, factors = (
        pd.DataFrame(table.values, columns=table.columns) for table in tables
    )
    jobs = {
        name: (returns[name], others.add_prefix("passive "), factors, draws, tune, options)
        for name in returns
    }
    outcomes = run_jobs(
        _fit_fund, jobs, "funds", n_jobs=n_jobs, progressbar=progressbar, random_seed=random_seed
    )
    rows = [outcome.result or (np.nan,) * len(_COLUMNS) for outcome in outcomes]
    table = pd.DataFrame(rows, pd.Index(list(jobs), name="fund"), list(_COLUMNS))
    return table.assign(error=[outcome.error for outcome in outcomes])


def _fit_fund(
    fund: pd.Series,
    passive: pd.DataFrame,
    factors: pd.DataFrame,
    draws: int,
    tune: int,
    options: dict[str, Any],
    seed: int,
) -> tuple[float, ...]:
    seen = fund.notna().to_numpy()
    design = np.column_stack([np.ones(len(fund)), factors])[seen]
    spare = len(design) - design.shape[1]
    if spare < 1:
        raise ValueError(f"it has only {len(design)} periods.")
    y = pd.concat([fund, passive], axis=1)
    flat = options | {"pi": 1.0, "alpha_pi": 1.0, "v1": 1000.0}
    full, sparse = (
        sample(
            draws,
            tune=tune,
            model=sparse_sur(y, factors, **settings),
            random_seed=seed,
            var_names=["alpha", "alpha_probability"],
            **IN_A_JOB,
        )["posterior"]
        for settings in (flat, options)
    )
    coefficients = np.linalg.lstsq(design, fund[seen])[0]
    variance = np.sum((fund[seen] - design @ coefficients) ** 2) / spare
    row = [len(design), coefficients[0], np.sqrt(variance * np.linalg.inv(design.T @ design)[0, 0])]
    for posterior in (full, sparse):
        alpha = posterior["alpha"].to_numpy()[..., 0]
        row += [alpha.mean(), alpha.std()]
    return *row, float(sparse["alpha_probability"][..., 0].mean()), float(az.rhat(alpha))
