"""
Does a sparse covariance make a calmer portfolio?
=================================================

``GraphCovariance`` goes wherever scikit-learn takes a covariance estimator. Here it forms the
portfolio of least variance among 30 of Kenneth French's portfolios, from five years of monthly
returns, and holds it for the next five. Ledoit and Wolf's estimator and the cross-validated
graphical lasso do the same.

The script prints the volatility that each then had. It also lets ``GridSearchCV`` choose between
two priors, and passes the estimator to nilearn's ``ConnectivityMeasure`` if that is installed.
"""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import french_returns, make_parser, save
from sklearn.covariance import EmpiricalCovariance, GraphicalLassoCV, LedoitWolf
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import pymc_graphs as pg

MONTHS = 60


def held_out_returns(estimator, returns):
    """Return each month's return under the weights that the five years before it gave."""
    parts = []
    for start in range(MONTHS, len(returns), MONTHS):
        weights = estimator.fit(returns[start - MONTHS : start]).precision_.sum(axis=1)
        parts.append(returns[start : start + MONTHS] @ (weights / weights.sum()))
    return pd.concat(parts)


def main():
    options = make_parser(__doc__).parse_args()
    returns = 100 * french_returns().drop(columns=["MktRF", "SMB", "HML", "Mom", "RF"])
    draws = 20 if options.quick else 200
    if options.quick:
        returns = returns.iloc[-2 * MONTHS :, :8]
    # GraphicalLassoCV warns of the penalties on its grid at which it finds no solution.
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "invalid value encountered in subtract")
    estimators = {
        "sample": EmpiricalCovariance(),
        "Ledoit-Wolf": LedoitWolf(),
        # With its default tolerance, the solver fails on these collinear returns.
        "GraphicalLassoCV": GraphicalLassoCV(enet_tol=1e-7),
        "GraphCovariance": pg.GraphCovariance(draws=draws, random_state=0),
        "GraphCovariance, lasso": pg.GraphCovariance(prior="lasso", draws=draws, random_state=0),
    }
    earned = pd.DataFrame({k: held_out_returns(e, returns) for k, e in estimators.items()})
    volatility = np.sqrt(12) * earned.std()
    print("Volatility a year, in percent:", volatility.round(2).to_string(), sep="\n")
    ax = volatility.plot.barh(xlabel="held-out volatility a year, in percent")
    ax.figure.tight_layout()
    save(ax, options.output, "portfolio.png")

    estimator, recent = estimators["GraphCovariance"], returns[-2 * MONTHS :]
    search = GridSearchCV(estimator, {"prior": ["spike_slab", "lasso"]}, cv=2).fit(recent)
    print(f"Cross-validation prefers {search.best_params_}.")
    if find_spec("nilearn") is not None:
        from nilearn.connectome import ConnectivityMeasure

        measure = ConnectivityMeasure(estimator, kind="partial correlation")
        matrices = measure.fit_transform(np.array_split(recent.to_numpy(), 2))
        print(f"nilearn gives partial correlations of the shape {matrices.shape}.")


if __name__ == "__main__":
    main()
