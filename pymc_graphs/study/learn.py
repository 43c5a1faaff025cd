"""From a table to a posterior over networks, in one call."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import TableLike, TensorLike, Trace
from pymc_graphs.backend.notes import Notes, write_notes
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.sampling.entry import sample
from pymc_graphs.sampling.options import DENSITIES
from pymc_graphs.study.columns import Arguments, ColumnsLike
from pymc_graphs.study.comparisons import comparison_attributes
from pymc_graphs.study.completion import (
    choose_stored,
    members_note,
    oversized_members,
    restore_rows,
    unstored_note,
)
from pymc_graphs.study.designs.matrix import measure_matrix
from pymc_graphs.study.network import network_model
from pymc_graphs.study.parts import Sizes
from pymc_graphs.study.reading import read_study
from pymc_graphs.study.sizes import measure
from pymc_graphs.study.study import DEPTH, KINDS, Study
from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.reading import Table

_MANY_NODES = 500


def graph_model(
    data: TableLike,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    *,
    covariates: ColumnsLike = None,
    by: ColumnsLike = None,
    subject: ColumnsLike = None,
    time: ColumnsLike = None,
    lags: int | None = None,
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
        covariates, by, subject, time, lags, exposure, n, weights, varying, communities
    )
    study = read_study(data, prior, kind, likelihood, arguments, pi)
    model, _ = _build(study, compact=False)
    return model


def learn_graph(
    data: TableLike,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    *,
    covariates: ColumnsLike = None,
    by: ColumnsLike = None,
    subject: ColumnsLike = None,
    time: ColumnsLike = None,
    lags: int | None = None,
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
    likelihood : {"normal", "student_t", "copula", "poisson"}
        The second resists outliers. The third uses ranks, and takes ordinal and binary columns.
        The fourth takes counts, and links their latent log rates.
    covariates : column names or table, optional
        What to adjust the means for. Text and categoricals become dummies. Adds ``beta``.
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
        Survey weights, for complete rows under the normal likelihood, with or without ``by`` and
        ``covariates``. They are scaled to Kish's effective size. The result is a pseudo-posterior
        of the network alone, which knows nothing of the survey's strata and clusters.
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
        The latter needs any missing cells and log rates. Over 1,000 of those are not stored, unless
        ``idata_kwargs={"log_likelihood": True}``, and the attribute ``unstored`` then says so.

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
        covariates, by, subject, time, lags, exposure, n, weights, varying, communities
    )
    study = read_study(data, prior, kind, likelihood, arguments, pi)
    options = _with_default_lengths(study, sample_kwargs)
    asks_for_densities = any(map((options.get("idata_kwargs") or {}).get, DENSITIES))
    if asks_for_densities and study.weights is not None:
        raise ValueError("Weighted rows have no log likelihood each. Leave out weights, or that.")
    if asks_for_densities and study.n is not None:
        raise ValueError("A matrix has no log likelihood for each row. Pass the rows, and no n.")
    # Labels and densities are for the model of `graph_model`, and so are these variables.
    names = set(options.get("var_names") or ())
    needs_rows = options.get("idata_kwargs") or names & {"mean", "offset"}
    compact = study.reduces_to_scatter and not needs_rows
    model, cells = _build(study, compact=compact)
    note = None
    if options.get("var_names") is None:
        options["var_names"], unstored = choose_stored(model, cells)
        notes = [unstored_note(unstored)] if unstored else []
        if "max_memory" not in options and (large := oversized_members(model)):
            options["var_names"] = [name for name in options["var_names"] if name not in large]
            notes.append(members_note(large))
        if notes and not asks_for_densities:
            note = " ".join(notes)
    try:
        idata = sample(model=model, **options)
    except Exception as error:
        if compact and hasattr(error, "idata"):
            restore_rows(error.idata, study)
        raise
    if compact:
        restore_rows(idata, study)
    if note is not None:
        idata["posterior"].attrs["unstored"] = note
        if not options.get("quiet"):
            logging.getLogger("pymc.graphs").info(note)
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


def _build(study: Study, *, compact: bool) -> tuple[pm.Model, set[str]]:
    """As `network_model`, with the audit's findings and the notes for the trace."""
    sizes, residuals, findings = _measure_and_audit(study)
    model, cells = network_model(study, sizes, compact=compact)
    model.data_warnings = findings
    settings: dict[str, str | float] = {
        "prior": study.prior.name,
        "kind": study.kind,
        "likelihood": study.likelihood.name,
        **study.prior.attributes(sizes.within),
        **comparison_attributes(study, residuals),
        "data_warnings": "\n".join(findings),
    }
    families = {rv.name: getattr(rv.owner.op, "family", "") for rv in model.free_RVs}
    matrices = [name for name in families if trace_format.KINDS.get(families[name]) in KINDS]
    write_notes(model, Notes(settings, matrices))
    return model, cells


def _measure_and_audit(study: Study) -> tuple[Sizes, Array | None, tuple[str, ...]]:
    table, weaknesses = study.table, study.likelihood.weaknesses
    if table is None:
        return measure_matrix(study), None, study.notes
    if study.is_plain:
        findings = audit(table, weaknesses, stacklevel=DEPTH + 1)
        sizes, _ = measure(study)
        return sizes, study.rows, findings
    sizes, residuals = measure(study)
    assert residuals is not None
    order = np.arange(len(residuals)) if study.order is None else study.order
    unexplained = Table(residuals[order], table.columns, table.index[table.filled_rows][order])
    in_time = None if study.order is None else study.rows[order]
    findings = audit(
        table, weaknesses, stacklevel=DEPTH + 1, residuals=unexplained, in_time=in_time
    )
    return sizes, residuals, findings
