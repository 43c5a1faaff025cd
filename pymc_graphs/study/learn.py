"""From a table to a posterior over networks, in one call."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.notes import Notes, write_notes
from pymc_graphs.sampling.entry import sample
from pymc_graphs.study.network import network_model
from pymc_graphs.study.priors import gwishart_b
from pymc_graphs.study.reading import DEPTH, Design, read_study
from pymc_graphs.study.sizes import measure
from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.reading import Table

_UNSTORED = ("offset", "intercept", "log_rate")


def graph_model(
    data: Any,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    *,
    covariates: Any = None,
    by: Any = None,
    subject: Any = None,
    time: Any = None,
    lags: int | None = None,
    exposure: Any = None,
    n: int | None = None,
    pi: Any = None,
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
    design = Design(covariates, by, subject, time, lags, exposure, n)
    return _build(data, prior, kind, likelihood, design, pi, compact=False)


def learn_graph(
    data: Any,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    *,
    covariates: Any = None,
    by: Any = None,
    subject: Any = None,
    time: Any = None,
    lags: int | None = None,
    exposure: Any = None,
    n: int | None = None,
    pi: Any = None,
    **sample_kwargs: Any,
) -> Any:
    """Learn a network from a table, with defaults that need no tuning.

    A column that an argument names is not a node. A level of the index can be named too.

    Parameters
    ----------
    data : table
        Observations in rows, in any units: a NumPy or masked array, or a pandas, polars or xarray
        table. NaN is a missing cell.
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
        ``omega_between`` that of their means, ``subject_mean``.
    time : column name, several, or a value for each row, optional
        Whole numbers or dates. Of several, such as ``["day", "beep"]``, the last counts the steps,
        and no lag crosses a change in another. Adds ``lagged``, the effects from row to column.
    lags : int, optional
        With ``time``, how many earlier rows affect each row; by default 1.
    exposure : column name, vector or table, optional
        For counts, the effort or library size that multiplies each rate.
    n : int, optional
        Declares that ``data`` is the covariance or correlation matrix of this many rows.
    pi : float or symmetric matrix, optional
        The prior probability of each edge of ``omega``; 0 forbids it and 1 forces it. By default
        it is learned.
    **sample_kwargs
        Passed to `sample`. Unless ``draws`` is given, ``mcse`` is 0.02: sampling goes on until the
        uncertain edges' probabilities have about that Monte Carlo error, and each chain stores 500
        draws.

    Returns
    -------
    InferenceData or DataTree
        With ``omega`` or ``sigma`` in the data's units and labels; for the copula and for counts,
        in those of the latent rows. The posterior's attributes record the settings, and in
        ``data_warnings`` the text of each `DataWarning`.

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
    design = Design(covariates, by, subject, time, lags, exposure, n)
    model = _build(data, prior, kind, likelihood, design, pi, compact=True)
    names = (variable.name for variable in model.unobserved_RVs)
    stored = [name for name in names if name not in _UNSTORED and name[0] != "y"]
    sample_kwargs.setdefault("var_names", stored)
    if "draws" not in sample_kwargs and prior in ("spike_slab", "gwishart"):
        # A short first run often suffices. NUTS and latent counts need more tuning.
        tune = 200 if likelihood in ("normal", "copula") else 500
        sample_kwargs = {"draws": 500, "tune": tune, "mcse": 0.02} | sample_kwargs
    return sample(model=model, **sample_kwargs)


def _build(
    data: Any, prior: str, kind: str, likelihood: str, design: Design, pi: Any, compact: bool
) -> pm.Model:
    study, table, order = read_study(data, prior, kind, likelihood, design, pi)
    findings: tuple[str, ...] = ()
    if table is not None and study.is_plain:
        findings = audit(table, likelihood, stacklevel=DEPTH - 1)
    sizes, residuals = measure(study)
    if table is not None and residuals is not None:
        order = np.arange(len(residuals)) if order is None else order
        left = Table(residuals[order], table.columns, table.index[table.filled_rows][order])
        findings = audit(table, likelihood, stacklevel=DEPTH - 1, residuals=left)
    model = network_model(study, sizes, compact=compact)
    model.data_warnings = findings
    settings: dict[str, str | float] = {"prior": prior, "kind": kind, "likelihood": likelihood}
    if prior == "gwishart":
        settings["b"] = gwishart_b(sizes.within)
    settings["data_warnings"] = "\n".join(findings)
    write_notes(model, Notes(settings, [rv.name for rv in model.free_RVs]))
    return model
