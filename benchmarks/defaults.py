"""How well the defaults of learn_graph and ecm_cv find a known graph. Untimed, so on all cores."""

from common import QUIET, dataset, each, main, reference_data, standardised  # isort: skip

import numpy as np
from scipy import special, stats
from sklearn.covariance import GraphicalLassoCV

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix

_CRITERIA = ("graph", "cv", "bic")
_SHORT = QUIET | {"draws": 500, "tune": 150, "chains": 1, "cores": 1}


def _weak_precision(seed):
    """14 nodes, 30% of pairs linked, by partial correlations near 0.12 of either sign."""
    rng, shape = np.random.default_rng(seed), (14, 14)
    sizes = rng.normal(0.12, 0.03, shape) * rng.choice([-1, 1], shape)
    upper = np.triu(rng.random(shape) < 0.3, 1) * sizes
    return np.eye(14) + upper + upper.T


def _chosen_graphs(rows, likelihood="normal"):
    options = {"likelihood": likelihood, "progressbar": False}
    return [pg.select_graph(pg.ecm_cv(rows, criterion=name, **options)) for name in _CRITERIA]


def _choice_fit(family, p, n, likelihood, seed):
    if family in ("weak", "noise"):
        truth = _weak_precision(seed) if family == "weak" else np.eye(p)
    else:
        truth = precision_matrix(family, p, random_seed=seed)
    rows = normal_data(truth, n, random_seed=1000 + seed)
    if likelihood == "copula":
        rows = np.digitize(standardised(rows), [-1.0, -0.3, 0.3, 1.0])
    return [(graph_scores(g, truth)["mcc"], len(g.edges)) for g in _chosen_graphs(rows, likelihood)]


def ecm_choice():
    """each criterion of ecm_cv: the mean Matthews correlation, and the number of edges."""
    columns = [f'`"{name}"`' for name in _CRITERIA]
    for label, family, p, n, likelihood, count in (
        ("weak", "weak", 14, 468, "normal", 20),
        ("weak, five levels, copula", "weak", 14, 468, "copula", 5),
        ("AR(2)", "ar2", 30, 200, "normal", 5),
        ("circle", "circle", 30, 200, "normal", 5),
        ("random, 3 neighbours a node", "random", 100, 200, "normal", 3),
        ("AR(1)", "ar1", 100, 60, "normal", 3),
        ("pure noise", "noise", 14, 468, "normal", 20),
    ):
        cases = [(family, p, n, likelihood, seed) for seed in range(count)]
        means = each(_choice_fit, cases).mean(axis=0)
        pattern = "({1:.1f})" if family == "noise" else "{0:.2f} ({1:.0f})"
        cells = dict(zip(columns, (pattern.format(*pair) for pair in means), strict=True))
        yield {"data": label, "rows x nodes": f"{n} x {p}", "data sets": count} | cells
    for label, rows in (
        ("log Sachs", np.log(pg.datasets.load_sachs())),
        ("bfi's items", reference_data("bfi.csv").loc[:, "A1":"O5"].dropna()),
    ):
        [counts] = each(lambda rows: [len(g.edges) for g in _chosen_graphs(rows)], [(rows,)])
        cells = dict(zip(columns, (f"({count})" for count in counts), strict=True))
        yield {
            "data": label,
            "rows x nodes": "{:,} x {}".format(*rows.shape),
            "data sets": 1,
        } | cells


def _default_fit(family, seed):
    truth = np.eye(100) if family == "noise" else precision_matrix(family, 100, random_seed=seed)
    rows = normal_data(truth, 200, random_seed=seed)
    graph = pg.select_graph(pg.learn_graph(rows, cores=1, random_seed=seed, **QUIET))
    peer = (
        GraphicalLassoCV().fit(dataset(family, 100, seed)).precision_
        if family == "random"
        else None
    )
    return (
        graph_scores(graph, truth)["mcc"],
        len(graph.edges),
        np.nan if peer is None else graph_scores(peer, truth)["mcc"],
    )


def known_graphs():
    """learn_graph on raw data at p = 100 and n = 200; means over five data sets."""
    labels = {
        "circle": "circle",
        "ar2": "AR(2)",
        "random": "random, 3 neighbours a node",
        "noise": "pure noise",
    }
    for family, label in labels.items():
        ours, edges, peer = each(_default_fit, [(family, seed) for seed in range(5)]).mean(axis=0)
        yield {
            "graph": label,
            "edges selected": f"{edges:.1f}",
            "Matthews correlation": "" if family == "noise" else f"{ours:.2f}",
            "that of `GraphicalLassoCV`": "" if np.isnan(peer) else f"{peer:.2f}",
        }


# Nodes, rows, the share of pairs that are linked, and their mean absolute partial correlation.
_GRAPHS = {
    "weak": (14, 468, 0.3, 0.12),
    "strong": (14, 468, 0.15, 0.3),
    "sparse": (30, 468, 0.05, 0.15),
    "dense": (14, 468, 0.6, 0.1),
    "dense, larger edges": (14, 468, 0.6, 0.12),
}


def _edge_fit(prior, graph, seed):
    (p, n, share, size), rng = _GRAPHS[graph], np.random.default_rng(seed)
    truth = -np.eye(p)
    while np.linalg.eigvalsh(truth)[0] < 0.05:
        sizes = size * rng.uniform(0.5, 1.5, (p, p)) * rng.choice([-1, 1], (p, p), p=[0.75, 0.25])
        edges = np.triu(rng.random((p, p)) < share, 1) * sizes
        truth = np.eye(p) + edges + edges.T
    rows = pg.simulate.normal_data(truth, n, random_seed=rng)
    idata = pg.learn_graph(rows, prior, draws=400, tune=100, chains=1, random_seed=seed, **QUIET)
    found, pairs = pg.edge_probabilities(idata).to_numpy(), np.triu_indices(p, 1)
    mcc = pg.simulate.graph_scores(found > 0.5, truth)["mcc"]
    return np.broadcast_arrays(found[pairs], truth[pairs] != 0, mcc)


def edge_calibration():
    """The mean probability under the G-Wishart, and the share that is real; 20 data sets."""
    for graph in _GRAPHS:
        found, real, mcc = np.hstack(each(_edge_fit, [("gwishart", graph, s) for s in range(20)]))
        bins = np.digitize(found, [0.1, 0.3, 0.5, 0.7, 0.9])
        names = ("0 to 0.1", "to 0.3", "to 0.5", "to 0.7", "to 0.9", "to 1")
        cells = {
            name: f"{found[part].mean():.2f} / {real[part].mean():.2f}" if part.sum() >= 20 else ""
            for name, part in zip(names, bins == np.arange(6)[:, None], strict=True)
        }
        yield {"graph": graph} | cells | {"Matthews": f"{mcc.mean():.2f}"}


def _tail_fit(nu, gaps, likelihood, seed):
    truth = np.eye(8) - 0.35 * (np.eye(8, k=1) + np.eye(8, k=-1))
    rng = np.random.default_rng(seed)
    rows = stats.multivariate_t(shape=np.linalg.inv(truth), df=nu, seed=rng).rvs(500)
    rows[rng.random(rows.shape) < gaps] = np.nan
    idata = pg.learn_graph(rows, likelihood=likelihood, random_seed=seed, **_SHORT)
    edges = pg.edge_summary(idata)
    is_edge = edges["target"] - edges["source"] == 1
    covered = (edges["lower"] < 0.35) & (edges["upper"] > 0.35)
    false = edges["probability"][~is_edge] > 0.5
    return "nu" in idata["posterior"], false.mean(), covered[is_edge].mean()


def heavy_tails():
    """the default likelihood beside the normal one, on 40 tables of 500 rows of a chain of 8."""
    for name, nu, gaps in (
        ("normal", np.inf, 0.0),
        ("Student t, 15", 15, 0.0),
        ("Student t, 8", 8, 0.0),
        ("Student t, 4", 4, 0.0),
        ("the same, 20% missing", 4, 0.2),
    ):
        default, normal = (
            each(_tail_fit, [(nu, gaps, likelihood, seed) for seed in range(40)]).mean(axis=0)
            for likelihood in (None, "normal")
        )
        yield {
            "rows": name,
            "Student t chosen": f"{default[0]:.0%}",
            "false edges": f"{default[1]:.1%} ({normal[1]:.1%})",
            "coverage": f"{default[2]:.0%} ({normal[2]:.0%})",
        }


def _ising_items(rng, graph, shares):
    """Couplings are near 1.5. The thresholds are tuned until the items have about these shares."""
    couplings = np.triu(graph * rng.uniform(1.1, 1.9, graph.shape), 1)
    couplings, thresholds, items = (
        couplings + couplings.T,
        special.logit(shares) - 1,
        np.zeros((4000, 16)),
    )
    for sweep in range(120):
        for j, threshold in enumerate(thresholds):
            items[:, j] = rng.random(len(items)) < special.expit(threshold + items @ couplings[j])
        if sweep < 100:
            thresholds += 0.3 * (
                special.logit(shares) - special.logit(items.mean(axis=0).clip(0.003, 0.9))
            )
    return items


def _cut_items(rng, graph, shares):
    rows = normal_data(np.eye(16) - 0.27 * graph, 4000, random_seed=rng)
    return standardised(rows) > stats.norm.isf(shares)


def _binary_fit(law, n, likelihood, seed):
    rng, graph = np.random.default_rng(seed), np.roll(np.eye(16, dtype=bool), 1, axis=1)
    for _ in range(6):
        graph[*rng.choice(16, 2, replace=False)] = True
    graph = graph | graph.T
    items = law(rng, graph, rng.permutation(np.linspace(0.03, 0.22, 16)))[:n]
    idata = pg.learn_graph(items, likelihood=likelihood, random_seed=seed, **_SHORT)
    pairs = np.triu_indices(16, 1)
    chances, real = pg.edge_probabilities(idata).to_numpy()[pairs], graph[pairs]
    found = chances > 0.5
    return np.sum(found & real), np.sum(found & ~real), np.sum(1 - chances[found])


def binary_items():
    """16 items that 3 to 22% of people have, with about 21 edges; 12 tables."""
    for name, law in {"Ising model": _ising_items, "cut normal scores": _cut_items}.items():
        for n, likelihood in ((500, None), (500, "copula"), (2000, None), (2000, "copula")):
            counts = each(_binary_fit, [(law, n, likelihood, seed) for seed in range(12)])
            true, false, expected = counts.mean(axis=0)
            yield {
                "items from": name,
                "rows": n,
                "likelihood": likelihood or "default",
                "true edges": f"{true:.1f}",
                "false edges, mean and worst": f"{false:.1f}, {counts[:, 1].max():.0f}",
                "false by its own account": f"{expected:.1f}",
            }


if __name__ == "__main__":
    main(ecm_choice, known_graphs, edge_calibration, heavy_tails, binary_items)
