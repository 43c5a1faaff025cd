"""
Which stocks are linked beyond the market?
==========================================

A common shock ties every return to every other, so the plain network links unrelated firms. Here
the covariance is that of a graph plus that of a hidden factor, and the graph keeps only what the
factor leaves. The data are the monthly returns of 20 large US stocks from 1990 to 2022, from
skfolio.

Most positive edges across sectors vanish, and those within sectors stay. A few negative ones
appear between cyclical and defensive firms, which move together less than one market would explain.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser, sampling, save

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
        omega = pg.SpikeSlabPrecision("omega", v0=0, v1=0.4, scale=0.8, dims=("node", "node_"))
        covariance = pt.linalg.inv(omega)
        if with_factor:
            # One loading serves all stocks. Free ones would let the factor turn into a sector.
            covariance += pm.HalfNormal("loading", 0.5) ** 2
        pg.ScatterMatrix("S", len(returns) - 1, cov=covariance, observed=returns.T @ returns)
        return pg.sample(**sampling(draws))


def main():
    options = make_parser(__doc__).parse_args()
    returns = monthly_returns().iloc[:, : 5 if options.quick else None]
    graphs = {}
    for name, with_factor in {"No factor": False, "One hidden factor": True}.items():
        graphs[name] = pg.select_graph(fit(returns, with_factor, 6 if options.quick else 1000))
        edges = graphs[name].edges(data="partial_correlation")
        across = sum(SECTOR[a] != SECTOR[b] and size > 0 for a, b, size in edges)
        print(f"{name}: {len(edges)} edges, {across} of them positive and across sectors")
    save(pg.plot_graph(graphs, groups=SECTOR), options.output, "hidden_factors.png")


if __name__ == "__main__":
    main()
