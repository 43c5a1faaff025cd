"""The fund study of Wang and Li (2012), table 2, for many funds."""

from collections.abc import Hashable

import arviz as az
import numpy as np
import pandas as pd

from pymc_graphs.backend.aliases import Seed, TableLike, TensorLike
from pymc_graphs.backend.jobs import IN_A_JOB, run_jobs
from pymc_graphs.finance.returns import audit_returns
from pymc_graphs.finance.sur import sparse_sur
from pymc_graphs.sampling.entry import sample
from pymc_graphs.stats.edges import edge_probabilities, edge_summary
from pymc_graphs.tables.labels import is_numbered, labelled_axes, same_rows
from pymc_graphs.tables.reading import already_audited, read_cells

_ESTIMATES = [name + suffix for name in ("ols", "sur", "sparse_sur") for suffix in ("", "_se")]
_COLUMNS = ["periods", *_ESTIMATES, "probability", "r_hat"]


def fund_alphas(
    funds: TableLike,
    passive: TableLike,
    X: TableLike,
    *,
    draws: int = 1000,
    tune: int = 300,
    n_jobs: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **options: TensorLike,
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
        A labelled ``v0``, ``v1``, ``alpha_pi``, ``pi`` or ``D`` must cover the names of all funds
        and passive assets, and each fit takes its part. An unlabelled one is for a fund followed
        by the passive assets.

    Returns
    -------
    pandas.DataFrame
        A row for each fund: its ``periods``; ``ols``, ``sur`` and ``sparse_sur``, each with a
        standard error or posterior standard deviation; the ``probability`` of a real alpha; the
        ``r_hat`` of the sparse alpha; and the ``error`` of a failed fit. Then come ``edge_r_hat``,
        the worst R-hat of any edge in the sparse model, and for each passive asset a column such as
        ``link_SMB``: the probability of its edge to the fund, which suggests what the fund holds.
        The table's ``attrs["data_warnings"]`` holds the text of each `DataWarning`, one to a line.

    See Also
    --------
    sparse_sur : The model of one fund.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.
    """
    tables = [read_cells(funds, "funds"), read_cells(passive, "passive"), read_cells(X, "X")]
    if not same_rows([table.index for table in tables]):
        raise ValueError("funds, passive and X must have the same rows. Use reindex to align them.")
    returns, others, factors = (
        pd.DataFrame(table.values, columns=table.columns) for table in tables
    )
    parts = {
        fund: {key: _part(key, value, fund, list(others)) for key, value in options.items()}
        for fund in returns
    }
    findings = audit_returns(
        dict(zip(("funds", "passive", "X"), tables, strict=True)),
        in_percent=options.get("percent") is None,
        first_apart=True,
    )
    columns = [*_COLUMNS, "edge_r_hat", *(f"link_{asset}" for asset in others)]
    # A fund may share its name with a passive asset, as the columns of two arrays do.
    others = others.add_prefix("passive ")
    jobs = {fund: (returns[fund], others, factors, draws, tune, parts[fund]) for fund in returns}
    outcomes = run_jobs(
        _fit_fund, jobs, "funds", n_jobs=n_jobs, progressbar=progressbar, random_seed=random_seed
    )
    blank = (np.nan,) * len(columns)
    rows = [blank if outcome.result is None else outcome.result for outcome in outcomes]
    table = pd.DataFrame(rows, pd.Index(list(jobs), name="fund"), columns)
    table.insert(len(_COLUMNS), "error", [outcome.error for outcome in outcomes])
    table.attrs["data_warnings"] = "\n".join(findings)
    return table


def _part(name: str, value: TensorLike, fund: Hashable, passive: list[Hashable]) -> TensorLike:
    """Cut a labelled option down to an array for one fund followed by the passive assets."""
    if (parts := labelled_axes(value)) is None:
        return value
    values, axes = parts
    places = []
    for axis in axes:
        if is_numbered(axis) and len(axis) == 1 + len(passive):
            places.append(list(axis))
            continue
        # Tables turn labels of mixed types into strings.
        place_of = {str(label): i for i, label in enumerate(axis)}
        wanted = [str(fund)]
        wanted += [f"passive {p}" if f"passive {p}" in place_of else str(p) for p in passive]
        if lacking := [label for label in wanted if label not in place_of]:
            raise ValueError(
                f"the labels of {name} must cover the funds and the passive assets. It lacks "
                f"{lacking[:5]}. Add them, or pass an array for a fund and then the passive assets."
            )
        if len(place_of) < len(axis) or len(set(wanted)) < len(wanted):
            raise ValueError(
                f"the labels of {name} are ambiguous. Give each fund and each passive asset a name "
                "of its own, and use it once."
            )
        places.append([place_of[label] for label in wanted])
    return values[np.ix_(*places)] if places else values


def _fit_fund(
    fund: pd.Series,
    passive: pd.DataFrame,
    factors: pd.DataFrame,
    draws: int,
    tune: int,
    options: dict[str, TensorLike],
    seed: int,
) -> tuple[float, ...]:
    seen = fund.notna().to_numpy()
    design = np.column_stack([np.ones(len(fund)), factors])[seen]
    spare = len(design) - design.shape[1]
    if spare < 1:
        raise ValueError(f"it has only {len(design)} periods.")
    y = pd.concat([fund, passive], axis=1)
    flat = options | {"pi": 1.0, "alpha_pi": 1.0, "v1": 1000.0}
    with already_audited():
        models = [sparse_sur(y, factors, **settings) for settings in (flat, options)]
    stored = ["alpha", "alpha_probability", "graph", "omega"]
    full, sparse = (
        sample(draws, tune=tune, model=model, random_seed=seed, var_names=stored, **IN_A_JOB)
        for model in models
    )
    coefficients = np.linalg.lstsq(design, fund[seen])[0]
    variance = np.sum((fund[seen] - design @ coefficients) ** 2) / spare
    row = [len(design), coefficients[0], np.sqrt(variance * np.linalg.inv(design.T @ design)[0, 0])]
    full_alpha, alpha = (fit["posterior"]["alpha"].to_numpy()[..., 0] for fit in (full, sparse))
    row += [full_alpha.mean(), full_alpha.std(), alpha.mean(), alpha.std()]
    row += [float(sparse["posterior"]["alpha_probability"][..., 0].mean()), float(az.rhat(alpha))]
    links = np.asarray(edge_probabilities(sparse, "graph"))[0, 1:]
    return *row, edge_summary(sparse, "graph")["r_hat"].max(), *links
