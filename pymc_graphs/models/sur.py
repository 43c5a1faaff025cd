"""The sparse seemingly unrelated regression of Wang and Li (2012), section 7."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning
from scipy.special import logit

from pymc_graphs._audit import audit
from pymc_graphs._checks import check_positive
from pymc_graphs._labels import align, same_rows
from pymc_graphs._tables import Table, read_table, skipped_rows, warn_of
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.gwishart import GWishart


def sparse_sur(
    y: Any,
    X: Any,
    *,
    v0: Any = 0.025,
    v1: Any = 0.5,
    alpha_pi: Any = 0.5,
    beta_sd: float = 10.0,
    pi: Any = 0.5,
    b: float = 3,
    D: Any = None,
    percent: float | None = None,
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

    Returns
    -------
    pymc.Model
        With ``alpha``, ``beta``, ``omega`` and ``graph``, all in the data's units, and
        ``alpha_probability``, whose posterior mean is the probability that an alpha is real. Its
        attribute ``data_warnings`` holds the text of each `DataWarning`.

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
    notes = skipped_rows(assets)
    typical = float(np.median(np.nanstd(assets.values, axis=0)))
    if percent is None and not 0.5 <= typical <= 30:
        notes += (
            f"The columns of y have a standard deviation near {typical:.2g}, but the defaults are "
            "for returns in percent a month. Pass percent=0.01 for decimal returns, or percent=1 "
            "if your priors suit these units.",
        )
    warn_of(notes, stacklevel=2)
    shared = not set(assets.columns).isdisjoint(factors.columns)
    columns = [*assets.columns, *(f"{name} of X" if shared else name for name in factors.columns)]
    both = np.hstack([assets.values, factors.values])[used]
    table = Table(both, pd.Index(map(str, columns)), assets.index[used], notes=notes)
    findings = audit(table, stacklevel=2, regressors=set(table.columns[len(assets.columns) :]))
    unit = 1.0 if percent is None else percent
    check_positive("percent", unit)
    check_positive("beta_sd", beta_sd)

    names = list(assets.columns)
    v0, v1, alpha_pi, D = (
        align(*item, names) for item in {"v0": v0, "v1": v1, "alpha_pi": alpha_pi, "D": D}.items()
    )
    spike, slab = np.multiply(v0, unit), np.multiply(v1, unit)
    coords = {"asset": names, "asset_": names, "factor": list(factors.columns)}
    with pm.Model(coords=coords) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        alpha = SpikeSlabCoefficients("alpha", spike, slab, alpha_pi, dims="asset")
        beta = SpikeSlabCoefficients("beta", beta_sd / 2, beta_sd, 1.0, dims=("factor", "asset"))
        graph = BernoulliGraph("graph", pi=pi, dims=("asset", "asset_"))
        omega = GWishart("omega", graph, b, unit**2 * (np.eye(len(names)) if D is None else D))
        mean = alpha + pm.math.dot(factors.values[used], beta)
        pm.MvNormal("y", mu=mean, tau=omega, observed=assets.values[used])
        evidence = pm.logp(pm.Normal.dist(0, slab), alpha) - pm.logp(
            pm.Normal.dist(0, spike), alpha
        )
        probability = pm.math.sigmoid(logit(alpha_pi) + evidence)
        pm.Deterministic("alpha_probability", probability, dims="asset")
    model.data_warnings = findings
    return model
