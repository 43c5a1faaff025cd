"""Time and accuracy of whole tasks, as a user meets them."""

import json
import sys
from functools import partial

from common import QUIET, each, main, reference_data, seconds  # isort: skip

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import toeplitz

import pymc_graphs as pg
from pymc_graphs.simulate import normal_data


def circle():
    """the 100-node circle of Wang and Li (2012), n = 150, by default pm.sample on one core."""
    truth = toeplitz([1, 0.5, *np.zeros(97), 0.4])
    runs = []
    for seed in range(5):
        with pm.Model():
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 100))
            pm.MvNormal("y", tau=omega, observed=normal_data(truth, 150, random_seed=seed))
            if seed == 0:
                pm.sample(4, tune=4, cores=1, **QUIET)  # load the kernels
            spent, idata = seconds(lambda: pm.sample(cores=1, random_seed=1, **QUIET))
        found = pg.edge_probabilities(idata).to_numpy()
        runs.append((spent, found[np.triu(truth, 1) != 0].min(), found[truth == 0].max()))
    spent, least, largest = np.transpose(runs)
    yield {
        "seconds, median and worst": f"{np.median(spent):.0f}, {spent.max():.0f}",
        "least probability of a true edge": f"{least.min():.2f}",
        "largest of another pair": f"{largest.max():.2f}",
    }


def _prior_inclusion(b, options):
    with pm.Model():
        pg.GWishart("omega", pg.BernoulliGraph("graph", 20, 0.3), b)
        idata = pm.sample(3000, tune=50, chains=1, gwishart_gibbs=options, random_seed=1, **QUIET)
    shares = idata["sample_stats"]["graph_n_edges"].to_numpy() / 190
    return shares.mean(), shares.std() / az.ess(shares) ** 0.5


def exchange_error():
    """mean inclusion without data at p = 20 and pi = 0.3, which is exactly 0.3."""
    for name, value in (("normalizer", "approximate"), ("aux_sweeps", 1), ("aux_sweeps", 2)):
        found = each(_prior_inclusion, [(b, {name: value}) for b in (3, 15)])
        weak, strong = (f"{mean:.4f} ± {error:.4f}" for mean, error in found)
        yield {"setting": f"`{name}={json.dumps(value)}`", "`b=3`": weak, "`b=15`": strong}


def funds():
    """each young fund beside ten passive assets: two default runs of pg.sample, on two cores."""
    factors = reference_data("french_factors_monthly.csv", index_col=0).dropna()
    industries = reference_data("french_industry12_monthly.csv", index_col=0)
    returns = reference_data("vanguard_monthly_returns.csv", index_col=0).reindex(factors.index)
    totals = industries[["NoDur", "Manuf", "BusEq", "Hlth", "Money"]].reindex(factors.index)
    passive = factors.drop(columns=["MktRF", "RF"]).join(totals.sub(factors["RF"], axis=0))

    def fit(name, seed, **options):
        y = (returns[name] - factors["RF"]).to_frame(name).join(passive)
        model = pg.sparse_sur(100 * y, 100 * factors["MktRF"])
        return pg.sample(model=model, random_seed=seed, **QUIET | options)

    young = returns.columns[returns.count() < 70]
    fit(young[0], 0, draws=50, tune=50, cores=1)  # load the kernels
    figures = {}
    for name in young:
        spent, runs = zip(*(seconds(partial(fit, name, seed)) for seed in (1, 2)), strict=True)
        first, second = map(pg.edge_probabilities, runs)
        alphas = np.array([run["posterior"]["alpha"].sel(asset=name) for run in runs])
        figures[name] = {
            "seconds for a run": np.mean(spent),
            "largest gap of an edge": float(abs(first - second).max()),
            "gap of alpha, in sd": abs(alphas[0].mean() - alphas[1].mean()) / alphas.std(),
            "worst R-hat": max(pg.edge_summary(run)["r_hat"].max() for run in runs),
        }
        print(name, figures[name], file=sys.stderr)
    for what, values in pd.DataFrame(figures).iterrows():
        worst = ", ".join(f"{value:.3g} ({name})" for name, value in values.nlargest(2).items())
        yield {
            "over the 19 funds": what,
            "median": f"{values.median():#.3g}",
            "the two worst": worst,
        }


def thousand():
    """the default call on 1,050 rows of 1,000 nodes with 500 edges, on two cores."""
    rng, (rows, columns), truth = np.random.default_rng(0), np.triu_indices(1000, 1), np.eye(1000)
    chosen = rng.choice(len(rows), 500, replace=False)
    entries = np.zeros_like(truth)
    entries[rows[chosen], columns[chosen]] = rng.choice([-1, 1], 500) * rng.uniform(0.15, 0.45, 500)
    entries += entries.T
    truth = entries + truth * np.maximum(1.0, 1.1 * np.abs(entries).sum(axis=1))
    table = pg.simulate.normal_data(truth, 1050, random_seed=1)
    pg.learn_graph(table[:, :120], draws=5, tune=5, cores=1, **QUIET)  # load the kernels
    spent, idata = seconds(lambda: pg.learn_graph(table, random_seed=1, **QUIET))
    selected = np.triu(pg.edge_probabilities(idata) > 0.5)
    yield {
        "seconds": spent,
        "error": idata["posterior"].attrs["edge_mcse"],
        "true edges": int(np.sum(selected & (entries != 0))),
        "false edges": int(np.sum(selected & (entries == 0))),
    }


def prior_predictions():
    """500 prior predictions for 100 rows of 20 nodes; five seeds, with the kernels compiled."""
    rows, pairs = np.random.default_rng(0).normal(size=(100, 20)), np.triu_indices(20, 1)
    model = pg.graph_model(rows)
    pg.sample_prior_predictive(2, model)
    runs = [
        seconds(lambda s=s: pg.sample_prior_predictive(500, model, random_seed=s)) for s in range(5)
    ]
    times, shares = [spent for spent, _ in runs], []
    for _, idata in runs:
        shares.append((idata["prior"]["omega"].to_numpy()[..., *pairs] != 0).mean(axis=-1))
    yield {
        "seconds, median and worst": f"{np.median(times):.1f}, {max(times):.1f}",
        "pairs that are edges": f"{np.mean(shares):.1%}",
        "effective draws of that share": f"{np.median([az.ess(share) for share in shares]):.0f}",
    }


def choice_of_tails():
    """a default call on normal rows, as a multiple of one with likelihood="normal"; five rounds."""
    for n, p in ((500, 15), (200, 100), (20_000, 30)):
        truth = pg.simulate.precision_matrix("random", p, random_seed=0)
        rows, ratios = pg.simulate.normal_data(truth, n, random_seed=0), []
        for seed in range(6):
            default, named = (
                seconds(partial(pg.learn_graph, rows, likelihood=name, random_seed=seed, **QUIET))[
                    0
                ]
                for name in (None, "normal")
            )
            ratios.append(default / named)
        # The first round loads the kernels.
        yield {
            "rows x nodes": f"{n:,} x {p}",
            "median": np.median(ratios[1:]),
            "worst": max(ratios[1:]),
        }


if __name__ == "__main__":
    main(prior_predictions, choice_of_tails, circle, exchange_error, funds, thousand)
