"""How well the defaults of learn_graph and ecm_cv find a known graph. Untimed, so on all cores."""

from common import QUIET, dataset, each, main, reference_data, standardised  # isort: skip

import numpy as np
from sklearn.covariance import GraphicalLassoCV

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix

_CRITERIA = ("graph", "cv", "bic")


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
    """The mean probability that learn_graph gives, and the share that is real; 20 data sets."""
    for prior in ("spike_slab", "gwishart"):
        for graph in _GRAPHS:
            found, real, mcc = np.hstack(each(_edge_fit, [(prior, graph, s) for s in range(20)]))
            bins = np.digitize(found, [0.1, 0.3, 0.5, 0.7, 0.9])
            names = ("0 to 0.1", "to 0.3", "to 0.5", "to 0.7", "to 0.9", "to 1")
            cells = {
                name: f"{found[part].mean():.2f} / {real[part].mean():.2f}"
                if part.sum() >= 20
                else ""
                for name, part in zip(names, bins == np.arange(6)[:, None], strict=True)
            }
            yield {"prior": prior, "graph": graph} | cells | {"Matthews": f"{mcc.mean():.2f}"}


if __name__ == "__main__":
    main(ecm_choice, known_graphs, edge_calibration)
