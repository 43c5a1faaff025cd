"""Efficiency on one core beside BDgraph, the block sampler and NUTS. Saves its plot in docs/.

Efficiency is 1 / (mean squared error x seconds), over the edges that a long run of the same model
puts between 0.1 and 0.9. Every method starts from that run's last draw, so none pays for burn-in.
"""

from common import QUIET, ROOT, Skipped, bdgraph, dataset, main  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_graphs as pg

# Seconds for each of our runs. Peers get three times as long, and the long runs six times.
BUDGETS = {30: 2.0, 100: 5.0, 450: 10.0}
RATIOS = ("scan / block", "scan / NUTS", "exchange / BDgraph", "approximate / BDgraph")


def _run(sampler, seconds, model, start, **options):
    """Sample for about this long. Return the time, the edge probabilities and the last draw."""
    options = (
        QUIET | {"tune": 0, "chains": 1, "cores": 1, "model": model, "initvals": start} | options
    )
    draws, spent = 2, 0.0
    while spent < seconds / 2:
        draws = max(draws + 1, int(draws * min(40, seconds / spent))) if spent else draws
        idata = sampler(draws, random_seed=draws, **options)
        spent = idata["posterior"].attrs["sampling_time"]
    last = {
        name: idata["posterior"][name].to_numpy()[0, -1]
        for name in ("graph", "omega")
        if name in model
    }
    return spent, pg.edge_probabilities(idata).to_numpy(), last


def _long_run(seconds, model, **options):
    options |= {"chains": 2, "cores": 2, "max_memory": 3e8}
    start = _run(pg.sample, seconds, model, None, **options)[2]
    return _run(pg.sample, 3 * seconds, model, start, **options)[1:]


def _efficiency(reference, seconds, found, *_):
    uncertain = (reference > 0.1) & (reference < 0.9)
    return (
        1 / (np.mean((found - reference)[uncertain] ** 2) * seconds) if uncertain.any() else np.nan
    )


def _nuts(seconds, model, start):
    """Return the seconds and probabilities of the draws after 150 of tuning."""
    options = {"tune": 150, "chains": 1, "initvals": start, "random_seed": 1}
    idata = pm.sample(int(25 * seconds), step=pm.NUTS(model=model), model=model, **options, **QUIET)
    return idata["sample_stats"]["perf_counter_diff"].sum().item(), pg.edge_probabilities(
        idata
    ).to_numpy()


def _spike_slab(rows, seconds):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", rows.shape[1])
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=pm.Data("scatter", rows.T @ rows))
    reference, start = _long_run(seconds, model)
    scan, block = (
        _efficiency(
            reference, *_run(pm.sample, budget, model, start, precision_gibbs={"method": method})
        )
        for method, budget in (("scan", seconds), ("block", 3 * seconds))
    )
    nuts = (
        _efficiency(reference, *_nuts(3 * seconds, model, start))
        if len(reference) <= 30
        else np.nan
    )
    return scan / block, scan / nuts


def _gwishart(rows, seconds):
    p, ours = rows.shape[1], {"exchange": np.nan}
    with pm.Model() as model:
        pg.ScatterMatrix(
            "S",
            len(rows),
            tau=pg.GWishart("omega", pg.BernoulliGraph("graph", p)),
            observed=rows.T @ rows,
        )
    for normalizer in ("exchange", "approximate")[p > 100 :]:
        options = {"gwishart_gibbs": {"normalizer": normalizer}}
        reference, start = _long_run(seconds, model, **options)
        ours[normalizer] = _efficiency(
            reference, *_run(pg.sample, seconds, model, start, max_memory=3000 * p * p, **options)
        )
    # BDgraph uses the same closed form, so the approximate long run is its reference too.
    iterations, spent = 5, 0.0
    try:
        while spent < 1.5 * seconds:
            iterations = (
                max(2 * iterations, int(iterations * min(40, 3 * seconds / max(spent, 0.01))))
                if spent
                else 2 * iterations
            )
            spent, found = bdgraph(
                rows, f"iter = {iterations}, burnin = 0, g.prior = {2 / (p - 1)}", start["graph"]
            )
    except Skipped as reason:
        print(f"Skipped: {reason}.")
        return np.nan, np.nan
    peer = _efficiency(reference, spent, found)
    return ours["exchange"] / peer, ours["approximate"] / peer


def _plot(table):
    _, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, marker in zip(RATIOS, "os^D", strict=True):
        ax.plot(
            table[name],
            [f"{d}, p = {p}" for d, p in zip(table["data"], table["p"], strict=True)],
            marker,
            label=name,
        )
    ax.axvline(1, color="grey", lw=0.8)
    ax.set(xscale="log", xlabel="ratio of efficiencies")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    ax.figure.savefig(ROOT / "docs" / "images" / "efficiency.png", dpi=110)


def efficiency():
    """ratios of efficiency; nan where a method was not run or no edge is uncertain."""
    table = []
    for p, seconds in BUDGETS.items():
        for name in ("random", "circle", "stocks"):
            rows = dataset(name, p)
            ratios = (*_spike_slab(rows, seconds), *_gwishart(rows, seconds))
            table.append({"data": name, "p": p} | dict(zip(RATIOS, ratios, strict=True)))
            yield table[-1]
    _plot(pd.DataFrame(table))


if __name__ == "__main__":
    main(efficiency)
