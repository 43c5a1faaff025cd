"""Graphs over a moving window: section 6 of Wang (2015)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.backend.resources import IN_A_JOB, run_jobs
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.stats.convergence import worst_edge_r_hat
from pymc_graphs.stats.edges import edge_probabilities
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.learn import learn_graph
from pymc_graphs.study.priors import priors_with_edges
from pymc_graphs.study.reading import look_up
from pymc_graphs.study.study import KINDS
from pymc_graphs.tables.audit import audit_windows
from pymc_graphs.tables.checks import check_choice, check_count
from pymc_graphs.tables.reading import already_audited, read_cells

_CHOSEN = "normal or student_t, in each window"


def rolling_graphs(
    data: TableLike,
    window: int,
    step: int | None = None,
    *,
    kinds: Sequence[str] = ("precision", "covariance"),
    coverage: float = 0.9,
    n_jobs: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **options: Any,
) -> xr.Dataset:
    """Run `learn_graph` on a moving window. Each window is a job for joblib.

    Parameters
    ----------
    data : table
        Rows in the order of time, such as daily returns.
    window : int
        Rows in each window.
    step : int, optional
        Rows between windows; by default a twelfth of one. The last window ends on the last row.
    kinds : sequence of {"precision", "covariance"}
    coverage : float, default 0.9
        A column takes part in a window if it varies there and has this share of its cells.
    n_jobs : int, optional
        Windows to fit at once, on joblib's current backend.
    progressbar : bool, default True
    random_seed : int or Generator, optional
    **options
        Passed to `learn_graph`. The prior must give edge probabilities.

    Returns
    -------
    xarray.Dataset
        By ``end``, the label of each window's last row: ``probability`` for each kind and pair
        (NaN for a column that sat out), ``n_edges`` above 0.5 for each kind, ``n_common`` to all
        kinds, ``n_nodes``, the largest plain split ``r_hat`` of an edge, and the ``error`` of a
        failed window. The attribute ``data_warnings`` has a line for each `DataWarning`.

    See Also
    --------
    plot_rolling : Draws the result.
    learn_graph : The fit in each window.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    prior = options.get("prior", "spike_slab")
    check_choice("prior", prior, priors_with_edges())
    if not kinds:
        check_choice("kind", "", KINDS)
    for kind in kinds:
        _, likelihood = look_up(prior, kind, options.get("likelihood"))
    designs = Arguments(**{k: options[k] for k in Arguments._fields if k in options}).given
    if np.ndim(options.get("pi", 0)):
        designs.append("a matrix as pi")
    if designs:
        raise ValueError(
            f"rolling_graphs cannot follow {' or '.join(designs)} from window to window. Call "
            "learn_graph on each window."
        )
    table = read_cells(data, ordinal=likelihood.uses_ranks)
    window = check_count("window", window, 3)
    step = max(1, window // 12) if step is None else check_count("step", step)
    if window > len(table.index):
        raise ValueError(f"window is {window}, but data has only {len(table.index)} rows.")
    if not 0 < coverage <= 1:
        raise ValueError(f"coverage must lie in (0, 1]; got {coverage}.")
    if isinstance(table.index, pd.DatetimeIndex) and not table.index.is_monotonic_increasing:
        raise ValueError("The dates of data are out of order. Call its sort_index().")

    frame = pd.DataFrame(table.values, columns=table.columns)
    stops = np.arange(len(frame), window - 1, -step)[::-1]
    ends = table.index[stops - 1]
    names = [f"the window to {end} (row {stop - 1})" for end, stop in zip(ends, stops, strict=True)]
    spans = {name: slice(stop - window, stop) for name, stop in zip(names, stops, strict=True)}
    parts = {
        name: (rows, _taking_part(table.values[rows], coverage)) for name, rows in spans.items()
    }
    findings = audit_windows(table, parts, likelihood.weaknesses, stacklevel=2)
    jobs = {
        name: (frame.iloc[rows], present, kinds, options) for name, (rows, present) in parts.items()
    }
    outcomes = run_jobs(
        _fit_window,
        jobs,
        "windows",
        n_jobs=n_jobs,
        progressbar=progressbar,
        random_seed=random_seed,
    )

    p = frame.shape[1]
    probability = np.full((len(outcomes), len(kinds), p, p), np.nan)
    r_hat = np.full((len(outcomes), len(kinds)), np.nan)
    for w, outcome in enumerate(outcomes):
        if outcome.result is not None:
            probability[w], r_hat[w] = outcome.result
    edges = probability > 0.5
    # Adding this blanks the counts of a window that failed.
    blank = np.array([np.nan if outcome.error else 0.0 for outcome in outcomes])
    variables = {
        "probability": (("end", "kind", "node", "node_"), probability),
        "n_edges": (("end", "kind"), edges.sum(axis=(2, 3)) / 2 + blank[:, None]),
        "n_common": ("end", edges.all(axis=1).sum(axis=(1, 2)) / 2 + blank),
        "n_nodes": ("end", np.isfinite(probability[:, 0]).any(axis=1).sum(axis=1) + blank),
        "r_hat": (("end", "kind"), r_hat),
        "error": ("end", np.array([outcome.error for outcome in outcomes])),
    }
    labels = dict.fromkeys(("node", "node_"), table.columns.to_numpy())
    attributes = {
        "window": window,
        "prior": prior,
        "likelihood": options.get("likelihood") or _CHOSEN,
    }
    attributes["data_warnings"] = "\n".join(findings)
    return xr.Dataset(
        variables,
        {"end": _plain(ends), "kind": kinds} | labels,
        attributes | {"pymc_graphs_format": trace_format.FORMAT_VERSION},
    )


def _plain(index: pd.Index) -> np.ndarray:
    """Return labels of a type that netCDF can hold."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else index.map(str).to_numpy()


def _taking_part(values: Array, coverage: float) -> np.ndarray:
    """Return the positions of the columns that vary in a window and have enough of its cells."""
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return np.flatnonzero((np.mean(~np.isnan(values), axis=0) >= coverage) & varies)


def _fit_window(
    frame: pd.DataFrame, present: np.ndarray, kinds: list[str], options: dict[str, Any], seed: int
) -> tuple[Array, Array]:
    p = frame.shape[1]
    probability = np.full((len(kinds), p, p), np.nan)
    r_hat = np.empty(len(kinds))
    for k, kind in enumerate(kinds):
        with already_audited():
            idata = learn_graph(
                frame.iloc[:, present], kind=kind, **(IN_A_JOB | options), random_seed=seed
            )
        probability[k][np.ix_(present, present)] = edge_probabilities(idata)
        r_hat[k] = worst_edge_r_hat(idata)
    return probability, r_hat
