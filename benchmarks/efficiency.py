"""Efficiency on one core beside BDgraph, the block sampler and NUTS. Saves its plot in docs/.

Efficiency is 1 / (mean squared error x seconds), over the edges that a long run of the same model
puts between 0.1 and 0.9. Every method starts from that run's last draw, so none pays for burn-in.
There are only 452 stocks, so they stand in for p = 500.
"""

import sys
from functools import partial

from common import QUIET, ROOT, Skipped, bdgraph, dataset, main  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_graphs as pg

# For each p, the seconds of one of our runs and the number of runs. Peers get three times as long,
# and the long run is six times all of ours together.
BUDGETS = {100: (3.0, 2), 30: (1.0, 2), 500: (5.0, 1)}
HEADLINE, HEADLINE_RUNS = ("random", 100), 5
RATIOS = ("scan / block", "scan / NUTS", "exchange / BDgraph", "approximate / BDgraph")


def _length(run, seconds, least=5):
    """Return the number of iterations for which ``run`` takes about this long."""
    count = least
    for _ in range(6):  # short runs are mostly fixed costs, so one estimate will not do
        spent = run(count, 0)[0]
        count, before = max(least, int(count * min(seconds / spent, 20))), count
        if abs(count - before) <= 0.4 * count:
            break
    return count


def _sampler(sample, model, start, **options):
    """Return a function from iterations and a seed to seconds, probabilities and the last draw."""
    options = (
        QUIET | {"tune": 0, "chains": 1, "cores": 1, "model": model, "initvals": start} | options
    )

    def run(count, seed):
        idata = sample(count, random_seed=seed, **options)
        draws = idata["posterior"]
        last = {name: draws[name].to_numpy()[0, -1] for name in ("graph", "omega") if name in draws}
        return draws.attrs["sampling_time"], pg.edge_probabilities(idata).to_numpy(), last

    return run


def _long_run(model, count, **options):
    options |= {"tune": count, "chains": 2, "cores": 2, "max_memory": 2e8}
    return _sampler(pg.sample, model, None, **options)(3 * count, 99)[1:]


def _efficiency(name, reference, run, count, repeats):
    uncertain = (reference > 0.1) & (reference < 0.9)
    if not uncertain.any():
        return np.nan
    runs = (run(count, seed) for seed in range(1, repeats + 1))
    seconds, squares = np.array(
        [(r[0], np.mean((r[1] - reference)[uncertain] ** 2)) for r in runs]
    ).T
    details = f"{count} iterations, {seconds.mean():.1f} s, error {squares.mean() ** 0.5:.4f}"
    print(f"{name}: {details} over {uncertain.sum() // 2} edges", file=sys.stderr)
    return 1 / np.mean(seconds * squares)


def _nuts(model, start, count, seed):
    """Only the draws after tuning are timed."""
    options = {"tune": 100, "chains": 1, "initvals": start, "random_seed": seed}
    idata = pm.sample(count, step=pm.NUTS(model=model), model=model, **options, **QUIET)
    seconds = idata["sample_stats"]["perf_counter_diff"].sum().item()
    return seconds, pg.edge_probabilities(idata).to_numpy()


def _spike_slab(rows, seconds, repeats):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", rows.shape[1])
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=pm.Data("scatter", rows.T @ rows))
    count = _length(_sampler(pm.sample, model, None, precision_gibbs={"method": "scan"}), seconds)
    reference, start = _long_run(model, repeats * count)
    scan, block = (
        _sampler(pm.sample, model, start, precision_gibbs={"method": m}) for m in ("scan", "block")
    )
    ours = _efficiency("scan", reference, scan, count, repeats)
    nuts = np.nan
    if len(reference) <= 30:  # beyond that, its tuning alone takes minutes
        nuts = _efficiency("NUTS", reference, partial(_nuts, model, start), 50, 1)
    theirs = _efficiency("block", reference, block, _length(block, 3 * seconds), repeats)
    return ours / theirs, ours / nuts


def _gwishart(rows, seconds, repeats):
    p, ours, long_runs = rows.shape[1], {}, {}
    with pm.Model() as model:
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p))
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=rows.T @ rows)
    for normalizer in ("approximate", "exchange"):
        options = {"gwishart_gibbs": {"normalizer": normalizer}, "max_memory": 600 * p * p}
        count = _length(_sampler(pg.sample, model, None, **options), seconds)
        # At large p an exchange run long enough to judge by takes hours. The closed form's bias
        # then counts as error.
        if p <= 100 or normalizer == "approximate":
            long_runs[normalizer] = _long_run(model, repeats * count, **options)
        reference, start = long_runs.get(normalizer, long_runs["approximate"])
        run = _sampler(pg.sample, model, start, **options)
        ours[normalizer] = _efficiency(normalizer, reference, run, count, repeats)
    reference, start = long_runs["approximate"]

    def peer(count, seed):
        arguments = f"iter = {count}, burnin = 0, g.prior = {2 / (p - 1)}"
        return bdgraph(rows, arguments, start["graph"], seed)

    try:
        # BDgraph uses the same closed form, so the approximate long run is its reference too.
        # It crashes on a run of only a few iterations.
        theirs = _efficiency("BDgraph", reference, peer, _length(peer, 3 * seconds, 20), repeats)
    except Skipped as reason:
        print(f"Skipped: {reason}.")
        theirs = np.nan
    return ours["exchange"] / theirs, ours["approximate"] / theirs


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
    for p, (seconds, repeats) in BUDGETS.items():
        for name in ("random", "circle", "stocks"):
            if name == "circle" and p > 100:  # no method converges in the time allowed
                continue
            rows = dataset(name, p)
            case = rows, seconds, HEADLINE_RUNS if (name, p) == HEADLINE else repeats
            ratios = (*_spike_slab(*case), *_gwishart(*case))
            table.append(
                {"data": name, "p": rows.shape[1]} | dict(zip(RATIOS, ratios, strict=True))
            )
            yield table[-1]
    _plot(pd.DataFrame(table).sort_values("p", kind="stable"))


if __name__ == "__main__":
    main(efficiency)
