"""The designs of learn_graph on real tables, and the calibration of its comparison of groups."""

import warnings

from common import QUIET, each, main, reference_data  # isort: skip

import numpy as np

import pymc_graphs as pg

SHORT = QUIET | {"draws": 500, "tune": 100, "chains": 1, "cores": 1}


def sachs():
    """the edges of log Sachs, and how many are among the 20 known pairs."""
    cells, known = pg.datasets.load_sachs(condition=True), reference_data("sachs_edges.csv")
    conditions = cells.pop("condition")
    for name, covariates in {"pooled": None, "adjusted for the conditions": conditions}.items():
        with warnings.catch_warnings(action="ignore", category=pg.DataWarning):
            idata = pg.learn_graph(np.log(cells), covariates=covariates, random_seed=1, **QUIET)
        graph = pg.select_graph(idata)
        hits = sum(map(graph.has_edge, known["source"], known["target"]))
        yield {"analysis": name, "edges": len(graph.edges), "known pairs among them": hits}


def _two_groups(change, n, seed):
    """Return a chain of 8 nodes, and the same with one edge weakened."""
    rng = np.random.default_rng(seed)
    truths = np.tile(np.eye(8) - 0.35 * (np.eye(8, k=1) + np.eye(8, k=-1)), (2, 1, 1))
    truths[1, [2, 3], [3, 2]] += change
    return np.vstack([pg.simulate.normal_data(own, n, random_seed=rng) for own in truths])


def _tail(change, seed):
    halves = np.arange(800) // 400
    if change is None:
        rows = reference_data("bfi.csv", index_col=0).iloc[:, :10].dropna()
        rows = rows.sample(800, random_state=seed)
    else:
        rows = _two_groups(change, 400, seed)
    idata = pg.learn_graph(
        rows, by=halves, likelihood="normal", random_seed=seed, **SHORT | {"draws": 300, "tune": 30}
    )
    return pg.compare_graphs(idata, measure="network")["tail_probability"].item()


def overall():
    """the share of data sets in which two groups of 400 rows are said to differ."""
    cases = [
        ("Ten items of bfi, split at random", None, 100),
        ("The chain, split at random", 0.0, 100),
    ]
    cases += [(f"One edge weaker by {size}", size, 20) for size in (0.1, 0.2, 0.3)]
    for name, change, count in cases:
        tails = each(_tail, [(change, seed) for seed in range(count)])
        shares = {f"below {level}": f"{np.mean(tails < level):.0%}" for level in (0.05, 0.2)}
        yield {"groups": name, "data sets": count} | shares


def _survey(seed, is_weighted, gaps, likelihood):
    """People whose first and last answers agree are three times as likely to take part."""
    rng, truth = np.random.default_rng(seed), np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
    rows = pg.simulate.normal_data(truth, 10_000, random_seed=rng)
    chances = np.where(rows[:, 0] * rows[:, -1] > 0, 0.15, 0.05)
    kept = rng.random(len(rows)) < chances
    weights = 1 / chances[kept] if is_weighted else None
    if likelihood == "copula":
        rows = np.digitize(rows, [-1.0, 0.0, 0.7, 1.5])
    rows = np.where(rng.random(rows.shape) < gaps, np.nan, rows)[kept]
    options = {"likelihood": likelihood, "weights": weights, "random_seed": seed}
    idata = pg.learn_graph(rows, "lasso", **options, **SHORT)
    edges = pg.edge_summary(idata).set_index(["source", "target"]).sort_index()
    true = -truth[np.triu_indices(6, 1)]
    covered = (edges["lower"] <= true) & (true <= edges["upper"])
    return covered.mean(), covered[0, 5]


def weights():
    """how often 95% intervals of the lasso cover, in 40 informative samples of 1,000 people."""
    for name, case in {
        "unweighted": (False, 0.0, None),
        "with `weights`": (True, 0.0, None),
        "and 20% missing": (True, 0.2, None),
        "and five levels, under the copula": (True, 0.2, "copula"),
    }.items():
        every, biased = each(_survey, [(seed, *case) for seed in range(40)]).mean(axis=0)
        yield {
            "analysis": name,
            "all pairs": f"{every:.0%}",
            "the first and last answers": f"{biased:.0%}",
        }


if __name__ == "__main__":
    main(sachs, overall, weights)
