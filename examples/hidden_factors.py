"""Which stocks are still linked once a hidden factor is allowed for?

A common shock ties every return to every other, so the plain network links unrelated firms. Here
the covariance is that of a graph plus that of the factor, and the graph keeps only what the factor
leaves. The data are the monthly returns of 20 large US stocks from 1990 to 2022, from skfolio.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser, save

import pymc_graphs as pg

MEMBERS = {
    "technology": "AAPL AMD MSFT",
    "banks": "BAC JPM",
    "industry": "GE",
    "energy": "CVX RRC XOM",
    "consumers": "BBY HD KO PEP PG WMT",
    "health": "JNJ LLY MRK PFE UNH",
}
SECTOR = {stock: sector for sector, stocks in MEMBERS.items() for stock in stocks.split()}


def monthly_returns():
    try:
        from skfolio.datasets import load_sp500_dataset
    except ImportError:
        sys.exit('This example needs its data: pip install ".[examples]"')
    returns = np.log(load_sp500_dataset()[list(SECTOR)].resample("ME").last()).diff().dropna()
    return (returns - returns.mean()) / returns.std()


def fit(returns, with_factor, draws):
    with pm.Model(coords={"node": returns.columns, "node_": returns.columns}):
        # What the others leave of a standardised return is about this large.
        omega = pg.SpikeSlabPrecision("omega", scale=0.8, dims=("node", "node_"))
        covariance = pt.linalg.inv(omega)
        if with_factor:
            # A positive prior mean settles the factor's sign.
            loadings = pm.Normal("loadings", 0.3, 0.3, dims="node")
            covariance += pt.outer(loadings, loadings)
        pg.ScatterMatrix("S", len(returns) - 1, cov=covariance, observed=returns.T @ returns)
        return pg.sample(draws, tune=draws // 2, random_seed=1)


def main():
    options = make_parser(__doc__).parse_args()
    returns = monthly_returns().iloc[:, : 5 if options.quick else None]
    _, axes = plt.subplots(1, 2, figsize=(12, 6), layout="constrained")
    for ax, name in zip(axes, ("No factor", "One hidden factor"), strict=True):
        idata = fit(returns, ax is axes[1], 6 if options.quick else 2000)
        edges = pg.select_graph(idata).edges
        across = sum(SECTOR[a] != SECTOR[b] for a, b in edges)
        print(title := f"{name}: {len(edges)} edges, {across} of them across sectors")
        pg.plot_graph(idata, ax=ax).set_title(title)
    save(ax, options.output, "hidden_factors.png")


if __name__ == "__main__":
    main()
