"""The sparse seemingly unrelated regression of Wang and Li (2012), for one fund or for many."""

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning
from scipy.special import logit

from pymc_graphs.backend.aliases import Seed, TableLike, TensorLike
from pymc_graphs.backend.resources import IN_A_JOB, PYTENSOR_LOCK, run_jobs
from pymc_graphs.components.missing_cells import integrate_out_gaps
from pymc_graphs.components.regression import SpikeSlabCoefficients
from pymc_graphs.distributions.gwishart import BernoulliGraph, GWishart
from pymc_graphs.distributions.recording import NotedModel, Notes, write_notes
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.sampling.entry import sample
from pymc_graphs.stats.edges import edge_probabilities, edge_summary
from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.checks import check_choice, check_positive
from pymc_graphs.tables.labels import align, is_numbered, labelled_axes, same_rows
from pymc_graphs.tables.reading import (
    Table,
    already_audited,
    read_cells,
    read_table,
    skipped_rows,
    warn_of,
)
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


def sur_model(
    y: pd.DataFrame,
    X: pd.DataFrame,
    *,
    spike: TensorLike,
    slab: TensorLike,
    alpha_pi: TensorLike,
    beta_sd: float,
    pi: TensorLike,
    b: float,
    D: TensorLike,
    is_student_t: bool,
) -> pm.Model:
    """Return the model of section 7 of the paper, in the units and the column order of ``y``."""
    coords = {"asset": list(y.columns), "asset_": list(y.columns), "factor": list(X.columns)}
    with PYTENSOR_LOCK, NotedModel(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        alpha = SpikeSlabCoefficients("alpha", spike, slab, alpha_pi, dims="asset")
        beta = SpikeSlabCoefficients("beta", beta_sd / 2, beta_sd, 1.0, dims=("factor", "asset"))
        graph = BernoulliGraph("graph", pi=pi, dims=("asset", "asset_"))
        omega = GWishart("omega", graph, b, D)
        mean = alpha + pm.math.dot(X.to_numpy(), beta)
        if is_student_t:
            pm.MvStudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, tau=omega, observed=y.to_numpy())
        else:
            pm.MvNormal("y", mu=mean, tau=omega, observed=y.to_numpy())
        wide, narrow = (pm.logp(pm.Normal.dist(0, sd), alpha) for sd in (slab, spike))
        probability = pm.math.sigmoid(logit(alpha_pi) + wide - narrow)
        pm.Deterministic("alpha_probability", probability, dims="asset")
    integrate_out_gaps(model)
    return model


def audit_returns(
    tables: dict[str, Table], *, in_percent: bool, first_apart: bool = False
) -> tuple[str, ...]:
    """Audit tables with the same rows side by side. The last one holds the regressors.

    With ``first_apart``, the first one's columns are each fitted with the rest but never together.
    """
    parts = list(tables.values())
    first, regressors = parts[0], parts[-1]
    labels = [label for table in parts for label in table.columns]
    if len(set(map(str, labels))) < len(labels):
        labels = [f"{label} of {name}" for name, table in tables.items() for label in table.columns]
    columns = pd.Index(list(map(str, labels)))
    index = next((t.index for t in parts if not isinstance(t.index, pd.RangeIndex)), first.index)
    values = np.hstack([table.values for table in parts[:-1]])
    assets = Table(values, columns[: values.shape[1]], index)
    notes, used = skipped_rows(assets), assets.filled_rows
    typical = pd.DataFrame(values).std(ddof=0).median()
    if in_percent and (typical < 0.5 or typical > 30):
        notes += (
            f"The returns have a standard deviation near {typical:.2g}, but the defaults are for "
            "returns in percent a month. Pass percent=0.01 for decimal returns, or percent=1 if "
            "your priors suit these units.",
        )
    warn_of(notes, stacklevel=3)
    whole = Table(np.hstack([values, regressors.values])[used], columns, index[used], notes=notes)
    apart = set(columns[: len(first.columns)] if first_apart else ())
    return audit(whole, stacklevel=3, apart=apart, regressors=set(columns[values.shape[1] :]))


# The fund study of Wang and Li (2012), table 2, for many funds.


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
    import arviz as az  # which is slow to import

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
