"""From a table to a posterior over networks, in one call."""

import warnings
from typing import Any

import numpy as np

from pymc_graphs._audit import audit
from pymc_graphs._checks import check_choice
from pymc_graphs._memory import check_memory
from pymc_graphs._tables import as_frame, read_sample
from pymc_graphs.models.network import gwishart_b, network_model
from pymc_graphs.modes.pilot import run_pilot
from pymc_graphs.sampling import sample

_PRIORS = {
    "precision": ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"),
    "covariance": ("spike_slab", "lasso"),
}


def check_settings(prior: str, kind: str, likelihood: str) -> None:
    check_choice("kind", kind, _PRIORS)
    check_choice(f"With kind={kind!r}, prior", prior, _PRIORS[kind])
    check_choice("likelihood", likelihood, ("normal", "student_t", "copula"))


def learn_graph(
    data: Any,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    **sample_kwargs: Any,
) -> Any:
    """Learn a network from a table, with defaults that need no tuning.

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
    likelihood : {"normal", "student_t", "copula"}
        The second resists outliers. The third uses ranks, and takes ordinal and binary columns.
    **sample_kwargs
        Passed to `sample`.

    Returns
    -------
    InferenceData or DataTree
        With ``omega`` or ``sigma`` in the data's units and labels; for the copula, in those of
        the latent scores. The posterior's attributes record the settings, and in
        ``data_warnings`` the text of each `DataWarning`.

    Examples
    --------
    >>> idata = pg.learn_graph(np.log(pg.datasets.load_sachs()))  # doctest: +SKIP
    >>> pg.select_graph(idata, fdr=0.01)  # doctest: +SKIP
    """
    check_settings(prior, kind, likelihood)
    frame = as_frame(data)
    check_memory(frame.shape[1])
    table = read_sample(frame, ordinal=likelihood == "copula")
    findings = audit(table, likelihood, stacklevel=2)
    rows, names = table.values[table.filled_rows], list(table.columns)
    tamed = rows
    if likelihood == "student_t":  # the centre and the scale should not chase outliers either
        tamed = np.clip(rows, *np.nanquantile(rows, [0.025, 0.975], axis=0))
        tamed = np.where(np.nanstd(tamed, axis=0) > 0, tamed, rows)
    centre, spread = np.nanmean(tamed, axis=0), np.nanstd(tamed, axis=0)

    settings: dict[str, Any] = {"prior": prior, "kind": kind, "likelihood": likelihood}
    scale = np.ones(len(names)) if likelihood == "copula" else spread
    if kind == "precision" and prior in ("spike_slab", "gwishart"):
        pilot = run_pilot(tamed, likelihood)
        scale = pilot.scale
        if prior == "gwishart":
            settings["b"] = gwishart_b(pilot.edges, pilot.squares, len(rows))
    model = network_model(rows, names, centre=centre, spread=spread, scale=scale, **settings)
    model.data_warnings = findings
    stored = [
        v.name for v in model.unobserved_RVs if v.name != "offset" and not v.name.startswith("y")
    ]
    with warnings.catch_warnings():
        # The scale is set here, so advice to set it would only confuse.
        warnings.filterwarnings("ignore", "The prior on .* swamps the")
        sample_kwargs.setdefault("var_names", stored)
        idata = sample(model=model, **sample_kwargs)
    idata["posterior"].attrs.update(settings)
    return idata
