"""From a table to a posterior over networks, in one call."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import TableLike, TensorLike, Trace
from pymc_graphs.backend.resources import PYTENSOR_LOCK, ignoring_ctrl_c, one_ctrl_c
from pymc_graphs.components.missing_cells import integrate_out_gaps
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.distributions.recording import Notes, write_notes
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.sampling.entry import sample
from pymc_graphs.sampling.setup import DENSITIES
from pymc_graphs.study.columns import Arguments, ColumnsLike
from pymc_graphs.study.completion import (
    choose_stored,
    individuals_note,
    oversized_individuals,
    restore_rows,
    unstored_note,
    without_log_likelihood,
)
from pymc_graphs.study.designs.matrix import measure_matrix
from pymc_graphs.study.likelihoods import choose_tails
from pymc_graphs.study.network import network_model
from pymc_graphs.study.reading import read_study
from pymc_graphs.study.sizes import least_squares, measure
from pymc_graphs.study.study import DEPTH, KINDS, Fit, Study
from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.reading import Table
from pymc_graphs.tables.tails import tail_ratio

_MANY_NODES = 500
# A subject's mean is latent too. `prior_sensitivity` improves on this guess.
_WORTH_OF_A_MEAN = 0.9


def graph_model(
    data: TableLike,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str | None = None,
    *,
    covariates: ColumnsLike = None,
    by: ColumnsLike = None,
    subject: ColumnsLike = None,
    time: ColumnsLike = None,
    lags: int | None = None,
    trend: bool = True,
    exposure: ColumnsLike = None,
    n: int | Sequence[int] | Mapping[Hashable, int] | None = None,
    pi: TensorLike = None,
    weights: ColumnsLike = None,
    varying: bool = True,
    communities: bool = False,
) -> pm.Model:
    """Return the model that `learn_graph` samples, to predict from, to compare or to extend.

    The parameters are those of `learn_graph`. The observed table is ``y``, with the dimensions
    ``row`` and ``node``. Sample with `sample`, whose steps suit the hyperpriors better than NUTS.

    See Also
    --------
    learn_graph : Builds this model and samples it.

    Examples
    --------
    >>> cells = np.log(pg.datasets.load_sachs())[:850]
    >>> with pg.graph_model(cells) as model:
    ...     largest = pm.Deterministic("most_precise", model["omega"].diagonal().max())
    ...     idata = pg.sample()  # doctest: +SKIP
    """
    arguments = Arguments(
        covariates, by, subject, time, lags, exposure, n, weights, varying, communities, trend
    )
    study = read_study(data, prior, kind, likelihood, arguments, pi)
    study, fit = _fit_roughly(study, chooses_tails=likelihood is None)
    model, _ = _build(study, fit, compact=False)
    integrate_out_gaps(model)
    return model


def learn_graph(
    data: TableLike,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str | None = None,
    *,
    covariates: ColumnsLike = None,
    by: ColumnsLike = None,
    subject: ColumnsLike = None,
    time: ColumnsLike = None,
    lags: int | None = None,
    trend: bool = True,
    exposure: ColumnsLike = None,
    n: int | Sequence[int] | Mapping[Hashable, int] | None = None,
    pi: TensorLike = None,
    weights: ColumnsLike = None,
    varying: bool = True,
    communities: bool = False,
    **sample_kwargs: Any,
) -> Trace:
    """Learn a network from a table, with defaults that need no tuning.

    A column that an argument names is not a node. A level of the index can be named too.

    Parameters
    ----------
    data : table
        Observations in rows, in any units: a NumPy or masked array, or a pandas, polars or xarray
        table. NaN is a missing cell. With ``n``, a matrix, or a list or dictionary of them.
    prior : {"spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"}
        The first two give edge probabilities. A covariance graph takes ``"spike_slab"`` or
        ``"lasso"``.
    kind : {"precision", "covariance"}
        Whether a missing edge means independence given all other variables, or plain independence.
    likelihood : {"normal", "student_t", "copula", "poisson"}, optional
        The second resists outliers. The third uses ranks, and takes ordinal and binary columns.
        The fourth takes counts, and links their latent log rates. By default the rows are normal,
        or Student t if they have heavy tails or gross outliers.
    covariates : column names or table, optional
        What to adjust the means for. Text and categoricals become dummies. Adds ``beta``; with
        ``subject`` also ``beta_between``, and with ``by`` also ``beta_group``.
    by : column name or a label for each row, optional
        Gives each group its own network and mean. The groups share evidence about which edges
        exist. The matrix gains a leading dimension, named after the column, or else ``group``.
    subject : column name or a label for each row, optional
        For repeated measures. ``omega`` is then the network within subjects, and
        ``omega_between`` that of their means, ``subject_mean``. Each subject also has a network
        and lags of their own, ``omega_subject`` and ``lagged_subject``, about the population's.
    time : column name, several, or a value for each row, optional
        Whole numbers or dates. Of several, such as ``["day", "beep"]``, the last counts the steps,
        and no lag crosses a change in another. Adds ``lagged``, the effects from row to column.
        With ``by``, ``lagged_group`` holds those of each group.
    lags : int, optional
        With ``time``, how many earlier rows affect each row; by default 1.
    trend : bool, default True
        With ``time``, let the means drift along each of its columns, and over the day for dates.
        Adds ``trend``. The lags then act on the departures from that drift.
    exposure : column name, vector or table, optional
        For counts, the effort or library size that multiplies each rate.
    n : int, or one for each matrix, optional
        Declares that ``data`` is the covariance or correlation matrix of this many rows. It must
        be Pearson's: a polychoric or tetrachoric one is far noisier than ``n`` says, and gives
        false edges. In its place, pass the answers with ``likelihood="copula"``. Of several
        matrices, which may lack some nodes, ``omega`` is the population's network. Each study's own
        is ``omega_subject``, along the dimension ``study``, and that of a new one is ``omega_new``.
    pi : float or symmetric matrix, optional
        The prior probability of each edge of ``omega``; 0 forbids it and 1 forces it. By default
        it is learned.
    weights : column name or a number for each row, optional
        Survey weights, for any rows but counts and repeated measures. They are scaled to Kish's
        effective size. The result is a pseudo-posterior, which knows nothing of the survey's strata
        and clusters.
    varying : bool, default True
        ``False`` gives all subjects or studies one network, and all subjects and groups the same
        lags. Every row then counts as a replicate, so intervals are too narrow if people differ.
    communities : bool, default False
        Learn which nodes cluster, as ``community``. Pairs within and across communities each have
        their own probability and size of an edge. That also sharpens the estimates of dense
        networks, such as a questionnaire's. Read it with `communities`.
    **sample_kwargs
        Passed to `sample`. Unless ``draws`` is given, ``mcse`` is 0.02: sampling goes on until
        uncertain probabilities have about that Monte Carlo error, and R-hats are below 1.05. Each
        chain stores 500 draws, or 1,000 under a prior without probabilities, if they fit in memory.
        With probabilities among over 500 nodes, it stores at most 200.

    Returns
    -------
    InferenceData or DataTree
        With ``omega`` or ``sigma`` in the data's units and labels; for the copula and for counts,
        in those of the latent rows. The posterior's attributes record the settings, and in
        ``data_warnings`` the text of each `DataWarning`. Inside `graph_model` of the same
        arguments it serves ``pm.sample_posterior_predictive`` and ``pm.compute_log_likelihood``.
        The latter needs any missing cells. Over 1,000 of those are not stored, unless
        ``idata_kwargs={"log_likelihood": True}``, and the attribute ``unstored`` then says so.
        Counts and the copula have no log likelihood.

    See Also
    --------
    graph_model : The same model, before it is sampled.
    edge_summary, plot_graph : Read the result.
    ecm_cv : One estimate, without sampling.

    Examples
    --------
    >>> cells = pg.datasets.load_sachs(condition=True)
    >>> conditions = cells.pop("condition")
    >>> idata = pg.learn_graph(np.log(cells), covariates=conditions)  # doctest: +SKIP
    >>> pg.select_graph(idata, fdr=0.01)  # doctest: +SKIP
    """
    arguments = Arguments(
        covariates, by, subject, time, lags, exposure, n, weights, varying, communities, trend
    )
    study = read_study(data, prior, kind, likelihood, arguments, pi)
    options = _with_default_lengths(study, sample_kwargs)
    asks_for_densities = any(map((options.get("idata_kwargs") or {}).get, DENSITIES))
    for design in study.designs if asks_for_densities else ():
        if design.without_log_likelihood is not None:
            raise ValueError(design.without_log_likelihood)
    study, fit = _fit_roughly(study, chooses_tails=likelihood is None)
    log = logging.getLogger("pymc.graphs")
    if likelihood is None and study.likelihood.has_tails and not options.get("quiet"):
        log.info('The rows have heavy tails or outliers, so likelihood="student_t" is used.')
    if study.likelihood.has_latent_rows:
        options = without_log_likelihood(options)
    # Labels and densities are for the model of `graph_model`, and so are these variables.
    names = set(options.get("var_names") or ())
    needs_rows = options.get("idata_kwargs") or names & {"mean", "offset"}
    compact = study.reduces_to_scatter and not needs_rows
    model, cells = _build(study, fit, compact=compact)
    note = None
    if options.get("var_names") is None:
        with PYTENSOR_LOCK:
            options["var_names"], unstored = choose_stored(
                model, cells, study.likelihood.has_latent_rows
            )
        notes = [unstored_note(unstored, study.likelihood.has_latent_rows)] if unstored else []
        if "max_memory" not in options and (large := oversized_individuals(model)):
            options["var_names"] = [name for name in options["var_names"] if name not in large]
            notes.append(individuals_note(large))
        if notes and not asks_for_densities:
            note = " ".join(notes)
    with one_ctrl_c():
        try:
            idata = sample(model=model, **options)
        except Exception as error:
            if compact and hasattr(error, "idata"):
                with ignoring_ctrl_c():
                    restore_rows(error.idata, study)
            raise
        if compact:
            with ignoring_ctrl_c():
                restore_rows(idata, study)
        if note is not None:
            idata["posterior"].attrs["unstored"] = note
            if not options.get("quiet"):
                log.info(note)
    return idata


def _with_default_lengths(study: Study, options: dict[str, Any]) -> dict[str, Any]:
    """A short first run often suffices. Without probabilities, intervals need more draws."""
    options = {
        name: value for name, value in options.items() if name != "tune" or value is not None
    }
    if "draws" in options:
        return options
    draws, tune = 500 if study.prior.has_edges else 1000, 200
    if len(study.nodes) > _MANY_NODES and study.prior.has_edges and "max_memory" not in options:
        # So few draws fit in memory that a shorter first run stores as many.
        draws, tune = 200, 100
    return {"draws": draws, "tune": tune, "mcse": 0.02} | options


def _fit_roughly(study: Study, *, chooses_tails: bool) -> tuple[Study, Fit | None]:
    """Return the study with its final likelihood, and its least squares fit if it has rows."""
    if study.table is None:
        return study, None
    fit = least_squares(study)
    if chooses_tails:
        study = choose_tails(study, fit.residuals)
        if study.likelihood.has_tails:
            fit = least_squares(study)
    return study, fit


def _build(study: Study, fit: Fit | None, *, compact: bool) -> tuple[pm.Model, set[str]]:
    """As `network_model`, with the audit's findings and the notes for the trace."""
    if fit is None:
        findings, sizes = study.notes, measure_matrix(study)
    else:
        findings, sizes = _audit(study, fit), measure(study, fit)
    with PYTENSOR_LOCK:
        model, cells = network_model(study, sizes, compact=compact)
    settings: dict[str, str | float] = {
        "prior": study.prior.name,
        "kind": study.kind,
        "likelihood": study.likelihood.name,
        "information": float(sizes.information),
        "row_worth": float(sizes.row_worth),
        **study.prior.attributes(sizes.within),
        **comparison_attributes(study, None if fit is None else fit.residuals),
        "data_warnings": "\n".join(findings),
    }
    if sizes.between is not None:
        between = {"row_worth": _WORTH_OF_A_MEAN} | study.prior.attributes(sizes.between)
        settings |= {f"{name}_between": value for name, value in between.items()}
    if study.likelihood.takes_exposure:
        settings["has_exposure"] = int(study.exposure is not None)
    matrices = [
        rv.name for rv in filter(is_graph_prior, model.free_RVs) if rv.owner.op.kind in KINDS
    ]
    write_notes(model, Notes(settings, matrices))
    return model, cells


def _audit(study: Study, fit: Fit) -> tuple[str, ...]:
    table, weaknesses = study.table, study.likelihood.weaknesses
    assert table is not None
    if study.is_plain:
        return audit(table, weaknesses, stacklevel=DEPTH + 1)
    order = np.flatnonzero(study.counted) if study.order is None else study.order
    index = table.index[table.filled_rows]
    unexplained = Table(fit.residuals[order], table.columns, index[order])
    if study.weights is not None:
        table = replace(table, values=study.rows[order], index=index[order])
    in_time = None if study.order is None else study.rows[order]
    return audit(table, weaknesses, stacklevel=DEPTH + 1, residuals=unexplained, in_time=in_time)


# What `compare_graphs` must know of a fit, and cannot tell from its draws.


# Kurtosis is measured where a group has this many complete rows for each node.
_ROWS_A_NODE = 3


def comparison_attributes(study: Study, residuals: Array | None) -> dict[str, float]:
    if study.subjects is not None:
        return {"varying_subjects" if study.varying else "pooled_subjects": 1}
    if residuals is None or not study.likelihood.reduces_to_scatter:
        return {}
    complete = study.counted & ~np.isnan(residuals).any(axis=1)
    tables = [residuals[complete & (rows > 0)] for rows in study.membership.T]
    if not (tables := [rows for rows in tables if len(rows) >= _ROWS_A_NODE * rows.shape[1]]):
        return {}
    scores = [(rows - rows.mean(axis=0)) / rows.std(axis=0).clip(1e-300) for rows in tables]
    ratios = [tail_ratio(rows, np.ones(len(rows))) for rows in scores]
    ratio = np.average(ratios, weights=list(map(len, tables)))
    return {f"{study.name}_variance_ratio": max(1.0, round(float(ratio), 6))}
