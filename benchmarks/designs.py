"""The designs of learn_graph on real tables, and the calibration of its comparison of groups."""

import warnings

from common import QUIET, each, main, reference_data, seconds  # isort: skip

import numpy as np

import pymc_graphs as pg

SHORT = QUIET | {"draws": 500, "tune": 100, "chains": 1, "cores": 1}
# Without these, 14 items are left, as in the networks of Fried, Papanikolaou and Epskamp (2022).
UNUSED = ["hungry", "angry", "music", "procrastinate"]


def _fit(data, **design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.DataWarning)
        return seconds(lambda: pg.learn_graph(data, random_seed=1, **design, **QUIET))


def _r_hat(idata, name=None):
    return f"{pg.edge_summary(idata, name)['r_hat'].max():.2f}"


def sachs():
    """log Sachs beside the 20 known pairs, on two cores."""
    cells, known = pg.datasets.load_sachs(condition=True), reference_data("sachs_edges.csv")
    conditions = cells.pop("condition")
    for name, design in {"pooled": {}, "adjusted": {"covariates": conditions}}.items():
        spent, idata = _fit(np.log(cells), **design)
        graph = pg.select_graph(idata)
        hits = sum(map(graph.has_edge, known["source"], known["target"]))
        yield {"analysis": name, "seconds": spent, "edges": len(graph.edges), "known": hits}


def diary():
    """14 items of the students' diaries, less trends, on two cores; and least squares."""
    data = reference_data("diary_students.csv").drop(columns=UNUSED)
    trends = data[["day", "beep"]].astype({"beep": "category"})
    spent, idata = _fit(data, subject="id", time=["day", "beep"], covariates=trends)
    lagged = idata["posterior"]["lagged"].mean(("chain", "draw")).to_numpy()[0]
    items = data.dropna().drop_duplicates(["id", "day", "beep"]).set_index(["id", "day", "beep"])
    items -= items.groupby("id").transform("mean")
    day, beep = (items.index.get_level_values(name) for name in ("day", "beep"))
    design = np.column_stack([day, np.eye(4)[beep]])
    items -= design @ np.linalg.lstsq(design, items)[0]
    pairs = items.join(items.rename(lambda k: k + 1, level="beep").add_suffix("_"), how="inner")
    after, before = np.hsplit(pairs.to_numpy(), 2)
    slopes = np.linalg.lstsq(before, after)[0]
    omega = np.linalg.inv(np.cov((after - before @ slopes).T))
    root, found = np.sqrt(omega.diagonal()), pg.edge_summary(idata)["partial_correlation"]
    strongest = found.abs().max(), np.abs(np.triu(omega / np.outer(root, root), 1)).max()
    for name, own, edge in zip(("ours", "least squares"), (lagged, slopes), strongest, strict=True):
        yield {
            "method": name,
            "strongest edge": edge,
            "strongest cross-lag": np.abs(own - np.diag(own.diagonal())).max(),
            "autoregressions": f"{own.diagonal().min():.2f} to {own.diagonal().max():.2f}",
            "seconds": spent if name == "ours" else "",
            "R-hat within, between, lagged": ", ".join(
                _r_hat(idata, key) for key in ("omega", "omega_between", "lagged") if name == "ours"
            ),
        }


def stopping():
    """default calls on the students' diaries, and the worst R-hat of each summary, on two cores."""
    data = reference_data("diary_students.csv").drop(columns=UNUSED).dropna()
    data = data.drop_duplicates(["id", "day", "beep"])
    person = data[data["id"] == data["id"].mode()[0]].drop(columns="id")
    person = person.loc[:, person.apply(lambda column: column.value_counts(True).max()) < 0.9]
    waves = data[(data["day"] == 2) & (data["beep"] < 3)].drop(columns="day")
    copula = {"subject": "id", "likelihood": "copula"}
    calls = [("copula, subject", data.drop(columns=["day", "beep"]), "spike_slab", copula)]
    for prior in ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"):
        calls.append(("one person", person, prior, {"time": ["day", "beep"]}))
        calls.append(("three waves", waves, prior, {"subject": "id", "time": "beep"}))
    for name, table, prior, design in calls:
        spent, idata = _fit(table, prior=prior, **design)
        posterior = idata["posterior"]
        summarised = [key for key in ("omega", "omega_between", "lagged") if key in posterior]
        yield {
            "design": name,
            "prior": prior,
            "seconds": spent,
            "draws": posterior.sizes["draw"] * posterior.attrs["thinning"],
            "error": posterior.attrs["edge_mcse"],
            "R-hat": max(_r_hat(idata, key) for key in summarised),
        }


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
    idata = pg.learn_graph(rows, by=halves, random_seed=seed, **SHORT | {"draws": 300, "tune": 30})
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


def _survey(seed, is_weighted):
    """People whose first and last answers agree are three times as likely to take part."""
    rng, truth = np.random.default_rng(seed), np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
    rows = pg.simulate.normal_data(truth, 10_000, random_seed=rng)
    chances = np.where(rows[:, 0] * rows[:, -1] > 0, 0.15, 0.05)
    kept = rng.random(len(rows)) < chances
    weights = 1 / chances[kept] if is_weighted else None
    idata = pg.learn_graph(rows[kept], "lasso", weights=weights, random_seed=seed, **SHORT)
    edges = pg.edge_summary(idata).set_index(["source", "target"]).sort_index()
    true = -truth[np.triu_indices(6, 1)]
    covered = (edges["lower"] <= true) & (true <= edges["upper"])
    return covered.mean(), covered[0, 5]


def weights():
    """how often 95% intervals of the lasso cover, in 60 informative samples of 1,000 people."""
    for is_weighted in (False, True):
        every, biased = each(_survey, [(seed, is_weighted) for seed in range(60)]).mean(axis=0)
        yield {
            "weighted": is_weighted,
            "all pairs": every,
            "the pair that drove the sampling": biased,
        }


if __name__ == "__main__":
    main(sachs, diary, stopping, overall, weights)
