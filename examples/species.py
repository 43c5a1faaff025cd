"""
Which species occur together, beyond their habitat?
===================================================

Each count is Poisson. Its log rate is the log of the sampling effort, plus a regression on the
site's covariates, plus a latent normal row whose precision holds the network.

By default the counts are simulated from a chain of species that all like depth, so that every pair
is correlated. The model finds the chain. ``learn_graph(table, likelihood="poisson")`` builds such a
model, and this script writes it out.
"""

import numpy as np
import pandas as pd
import pymc as pm
from common import make_parser, sampling, save
from csv_files import add_csv_options, read_csv

import pymc_graphs as pg


def simulate(sites=200, p=8):
    rng = np.random.default_rng(0)
    truth = 2 * (np.eye(p) - 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1)))
    depth, effort = rng.normal(size=sites), rng.uniform(0.5, 2, sites)
    rates = np.exp(
        1.5 + 0.7 * depth[:, None] + pg.simulate.normal_data(truth, sites, random_seed=rng)
    )
    counts = pd.DataFrame(rng.poisson(effort[:, None] * rates)).add_prefix("species ")
    return counts.assign(depth=depth, effort=effort)


def split(table, covariates, effort, parser):
    """Return the counts, the standardised covariates and the effort, or stop with the reason."""
    named = [*covariates, *([effort] if effort else [])]
    if absent := [name for name in named if name not in table]:
        parser.error(f"the file has no numeric columns {absent}. It has {list(table)}.")
    counts, X = table.drop(columns=named), table[covariates]
    effort = table[effort] if effort else pd.Series(1.0, table.index)
    problems = {
        "are not counts. Name them in --covariates, --effort or --drop": counts.columns[
            ((counts < 0) | (counts % 1 > 0)).any()
        ],
        "are never above 0. Name them in --drop": counts.columns[~(counts > 0).any()],
        "have gaps or do not vary. Fill them, or name them in --drop": X.columns[
            X.isna().any() | ~(X.std() > 0)
        ],
        "must be positive in every row": [] if (effort > 0).all() else [effort.name],
    }
    for problem, columns in problems.items():
        if len(columns):
            parser.error(f"the columns {list(columns)} {problem}.")
    if counts.shape[1] < 2:
        parser.error("the file needs at least two columns of counts.")
    return counts, (X - X.mean()) / X.std(), effort / effort.median()


def main():
    parser = make_parser(__doc__)
    parser.add_argument(
        "--csv", help="a row for each site, and a column of counts for each species"
    )
    parser.add_argument("--covariates", nargs="*", default=[], help="columns that describe a site")
    parser.add_argument("--effort", help="the column of sampling effort")
    add_csv_options(parser)
    options = parser.parse_args()
    if options.csv:
        table, named = read_csv(options.csv, options), (options.covariates, options.effort)
    else:
        table, named = simulate(), (["depth"], "effort")
    counts, X, effort = split(table, *named, parser)
    typical = np.log(counts.div(effort, axis=0).mean()).to_numpy()

    coords = {"species": counts.columns, "species_": counts.columns, "covariate": X.columns}
    with pm.Model(coords=coords):
        graph = pg.BernoulliGraph("graph", pi=pm.Beta("pi", 1, 1), dims=("species", "species_"))
        mean = pm.Normal("intercept", typical, 2, dims="species")
        if X.shape[1]:
            mean += X.to_numpy() @ pm.Normal("slopes", 0, 1, dims=("covariate", "species"))
        u = pm.MvNormal("u", mean, tau=pg.GWishart("omega", graph), shape=counts.shape)
        rates = effort.to_numpy()[:, None] * pm.math.exp(u)
        pm.Poisson("y", rates, observed=np.ma.array(counts.fillna(0), mask=counts.isna()))
        idata = pg.sample(**sampling(10 if options.quick else 1000))

    edges = pg.edge_summary(idata)
    shown = ["source", "target", "probability", "r_hat", "partial_correlation", "lower", "upper"]
    print(f"{(edges['probability'] > 0.5).sum()} edges among {counts.shape[1]} species")
    print(edges[shown].head(10).round(2).to_string(index=False))
    save(pg.plot_graph(idata), options.output, "species.png")


if __name__ == "__main__":
    main()
