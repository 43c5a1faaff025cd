"""Which industries are still linked once a few hidden factors are allowed for?

Common shocks tie every return to every other, so the plain network is dense. Here the covariance
is that of a graph plus that of the factors, and the graph keeps only what the factors leave. The
data are the monthly returns of 12 US industries.
"""

import matplotlib.pyplot as plt
import pymc as pm
import pytensor.tensor as pt
from common import INDUSTRIES, french_returns, make_parser, save

import pymc_graphs as pg


def fit(returns, factors, draws):
    names = list(returns.columns)
    with pm.Model(coords={"node": names, "node_": names, "factor": range(factors)}):
        # What is left of a standardised return is about half as large.
        omega = pg.SpikeSlabPrecision("omega", scale=0.5, dims=("node", "node_"))
        covariance = pt.linalg.inv(omega)
        if factors:
            # Rotating the factors changes nothing, so only their covariance is worth storing.
            loadings = pm.Normal("loadings", 0.3, 0.5, dims=("node", "factor"))
            covariance += loadings @ loadings.T
        pg.ScatterMatrix("S", len(returns) - 1, cov=covariance, observed=returns.T @ returns)
        return pg.sample(draws, tune=draws, var_names=["omega"], random_seed=1)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--factors", type=int, default=2, help="number of hidden factors")
    options = parser.parse_args()
    returns = french_returns()[INDUSTRIES[: 5 if options.quick else None]]
    returns = (returns - returns.mean()) / returns.std()

    _, axes = plt.subplots(1, 2, figsize=(11, 6), layout="constrained")
    for ax, factors in zip(axes, (0, options.factors), strict=True):
        idata = fit(returns, factors, 6 if options.quick else 2000)
        title = f"{factors} hidden factors: {len(pg.select_graph(idata).edges)} edges"
        print(title)
        pg.plot_graph(idata, ax=ax).set_title(title)
    print(pg.edge_summary(idata).head(8).round(2).to_string(index=False))
    save(ax, options.output, "hidden_factors.png")


if __name__ == "__main__":
    main()
