"""The efficiency of the G-Wishart samplers beside BDgraph, on one core.

Efficiency is 1 / (mean squared error x seconds), over the edges that a long run of the same model
puts between 0.1 and 0.9. Every method starts from that run's last draw, so none pays for burn-in.
"""

from common import QUIET, dataset, main  # isort: skip
from r_packages import bdgraph, require_r_package  # isort: skip

import numpy as np
import pymc as pm

import pymc_graphs as pg

# For each p, the seconds of one of our runs. BDgraph gets three times as long, and the long run
# has six times the draws of all our runs together.
SECONDS = {30: 1.0, 100: 3.0}
RUNS = 2


def _length(run, seconds, least=5):
    """Return the number of iterations for which ``run`` takes about this long."""
    count = least
    for _ in range(6):  # short runs are mostly fixed costs, so one estimate will not do
        spent = run(count, 0)[0]
        count, before = max(least, int(count * min(seconds / spent, 20))), count
        if abs(count - before) <= 0.4 * count:
            break
    return count


def _sampler(model, start, **options):
    """Return a function from iterations and a seed to seconds, probabilities and the last draw."""
    options = (
        QUIET | {"tune": 0, "chains": 1, "cores": 1, "model": model, "initvals": start} | options
    )

    def run(count, seed):
        idata = pg.sample(count, random_seed=seed, **options)
        draws = idata["posterior"]
        last = {name: draws[name].to_numpy()[0, -1] for name in ("graph", "omega")}
        return draws.attrs["sampling_time"], pg.edge_probabilities(idata).to_numpy(), last

    return run


def _long_run(model, count, **options):
    options |= {"tune": count, "chains": 2, "cores": 2, "max_memory": 2e8}
    return _sampler(model, None, **options)(3 * count, 99)[1:]


def _error_and_seconds(reference, run, count):
    uncertain = (reference > 0.1) & (reference < 0.9)
    runs = [run(count, seed) for seed in range(1, RUNS + 1)]
    squares = [(found - reference)[uncertain] ** 2 for _, found, *_ in runs]
    return np.sqrt(np.mean(squares)), np.mean([spent for spent, *_ in runs])


def _compare(rows, seconds):
    """Return the root mean square error and the seconds of each sampler."""
    p, results = rows.shape[1], {}
    with pm.Model() as model:
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p))
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=rows.T @ rows)
    for normalizer in ("exchange", "approximate"):
        options = {"gwishart_gibbs": {"normalizer": normalizer}, "max_memory": 600 * p * p}
        count = _length(_sampler(model, None, **options), seconds)
        reference, start = _long_run(model, RUNS * count, **options)
        results[normalizer] = _error_and_seconds(
            reference, _sampler(model, start, **options), count
        )

    # BDgraph uses the same closed form, so the approximate long run is its reference too.
    def peer(count, seed):
        arguments = f"iter = {count}, burnin = 0, g.prior = {2 / (p - 1)}"
        return bdgraph(rows, arguments, start["graph"], seed)

    # It crashes on a run of only a few iterations.
    results["BDgraph"] = _error_and_seconds(reference, peer, _length(peer, 3 * seconds, least=20))
    return results


def beside_bdgraph():
    """each sampler's error and seconds, and the ratios of our efficiencies to BDgraph's."""
    require_r_package("BDgraph")
    for p, seconds in SECONDS.items():
        for name in ("random", "circle", "stocks"):
            results = _compare(dataset(name, p), seconds)
            cost = {key: error**2 * spent for key, (error, spent) in results.items()}
            yield {
                "data": name,
                "nodes": p,
                "its error": "{:.2g} in {:.1f} s".format(*results["BDgraph"]),
                "our error": "{:.2g} in {:.1f} s".format(*results["exchange"]),
                "ratio of efficiencies": f"{cost['BDgraph'] / cost['exchange']:,.0f}",
                "with its approximation": f"{cost['BDgraph'] / cost['approximate']:,.0f}",
            }


if __name__ == "__main__":
    main(beside_bdgraph)
