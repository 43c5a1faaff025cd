"""The papers' tables and the accuracy of the defaults. Untimed, so on all cores."""

import itertools

from common import QUIET, dataset, each, main, reference_data, standardised  # isort: skip

import numpy as np
import pymc as pm
from scipy.linalg import block_diag
from sklearn.covariance import GraphicalLassoCV

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix, stein_loss

ONE_CHAIN = QUIET | {"chains": 1, "cores": 1}


def _lasso_fit(family, p, n, adaptive, seed):
    truth = precision_matrix(family, p)
    rows = normal_data(truth, n, random_seed=seed)
    with pm.Model():
        if adaptive:
            omega = pg.AdaptiveGraphicalLasso("omega", p)
        else:
            omega = pg.GraphicalLasso("omega", p, lam=pm.Gamma("lam", 1, 0.01))
        pg.ScatterMatrix("S", n, tau=omega, observed=rows.T @ rows)
        idata = pg.sample(
            1000, tune=500, max_memory=400 * 25 * p * p, random_seed=seed, **ONE_CHAIN
        )
    scores = graph_scores(pg.select_graph(idata, rule="shrinkage", data=rows), truth)
    loss = stein_loss(pg.stein_estimate(idata), np.linalg.inv(truth))
    return loss, scores["specificity"], scores["sensitivity"], scores["mcc"]


def wang_2012():
    """tables 1 and 2: the median Stein's loss, and mean percentages under the thresholding rule."""
    for (p, n, count), adaptive in itertools.product([(30, 50, 20), (100, 200, 4)], (False, True)):
        for family in ("ar1", "ar2", "block", "star", "circle", "full"):
            runs = each(_lasso_fit, [(family, p, n, adaptive, seed) for seed in range(count)])
            scores = "{:.0f} / {:.0f} / {:.0f}".format(*100 * runs[:, 1:].mean(axis=0))
            label = {"p": p, "prior": "adaptive" if adaptive else "lasso", "model": family}
            yield label | {"loss": f"{np.median(runs[:, 0]):.2f}", "SP / SE / MCC": scores}


def _exchange_rate_covariance():
    sigma = np.diag(
        [0.239, 1.554, 0.362, 0.199, 0.349, 0.295, 0.715, 0.164, 0.518, 0.379, 0.159, 0.207]
    )
    i = np.array([1, 1, 3, 4, 5, 6, 6, 8, 8, 8, 9, 9, 10]) - 1
    j = np.array([2, 8, 4, 5, 12, 7, 8, 9, 10, 11, 10, 11, 11]) - 1
    entries = np.array([117, 31, 2, 94, -36, -229, 2, 112, -28, -8, -193, -90, 167]) / 1000
    sigma[i, j] = sigma[j, i] = entries
    return sigma


def _covariance_fit(v0, h, pi, seed):
    truth = _exchange_rate_covariance()
    rows = standardised(normal_data(np.linalg.inv(truth), 250, random_seed=seed))
    with pm.Model():
        pm.MvNormal("y", cov=pg.SpikeSlabCovariance("sigma", 12, v0, h * v0, pi), observed=rows)
        scores = graph_scores(
            pg.select_graph(pm.sample(1500, tune=500, random_seed=seed, **ONE_CHAIN)), truth
        )
    return scores["true_positives"], scores["false_positives"]


def wang_2015():
    """table 2: median true / false positives over three data sets, for h = 10, 50 and 100."""
    for v0 in (0.02, 0.05, 0.1):
        row = {"v0": v0}
        for label, pi in (("2/11", 2 / 11), ("4/11", 4 / 11), ("0.5", 0.5)):
            runs = each(_covariance_fit, itertools.product([v0], (10, 50, 100), [pi], range(3)))
            row[f"pi = {label}"] = ", ".join(
                f"{a:.0f}/{b:.0f}" for a, b in np.median(runs.reshape(3, 3, 2), axis=1)
            )
        yield row


def calibration():
    """the pi that gives an inclusion probability of 2/149 at p = 150 and h = 50."""
    for v0 in (0.02, 0.05, 0.1):
        yield {"v0": v0, "pi": pg.calibrate_pi(2 / 149, 150, v0, 50 * v0, random_seed=0)}


def _unit_diagonal(matrix):
    root = np.sqrt(np.diagonal(matrix))
    return np.asarray(matrix) / np.outer(root, root)


def _ecm_fit(mixed, n, family, seed):
    rng = np.random.default_rng(seed)
    if family in ("ar1", "ar2"):
        truth = precision_matrix(family, 50)
    else:
        sizes = [50] if family == "random" else [25, 25]
        edges = block_diag(*(np.triu(rng.random((k, k)) < 0.2, 1) for k in sizes))
        truth = pm.draw(pg.GWishart.dist(edges | edges.T), random_seed=seed)
    rows = standardised(normal_data(truth, n, random_seed=rng))
    if mixed:
        forms = [np.exp, lambda x: np.digitize(x, [-1.0, -0.3, 0.3, 1.0]), lambda x: x > 0]
        rows = np.column_stack([forms[rng.integers(3)](column) for column in rows.T])
    options = {"likelihood": "copula" if mixed else "normal", "tol": 5e-3, "random_seed": seed}
    path = pg.ecm_path(rows, np.geomspace(0.01, 1, 40), progressbar=False, **options)
    mode = path.modes[
        (path.summary["n_edges"] - np.count_nonzero(np.triu(truth, 1))).abs().argmin()
    ]
    error = _unit_diagonal(mode.precision) - _unit_diagonal(truth)
    norms = np.abs(error).max(), np.linalg.norm(error, 2), np.linalg.norm(error)
    return *norms, graph_scores(pg.select_graph(mode), truth)["f1"]


def li_mccormick():
    """the preprint's table 1, over four data sets."""
    for case in itertools.product((False, True), (100, 500), ("ar1", "ar2", "random", "cluster")):
        means = each(_ecm_fit, [(*case, seed) for seed in range(4)]).mean(axis=0)
        label = {"data": "mixed" if case[0] else "Gaussian", "n": case[1], "graph": case[2]}
        yield label | {
            "max / spectral / Frobenius": "{:.2f} / {:.2f} / {:.2f}".format(*means),
            "F1": f"{means[3]:.2f}",
        }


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
    for *case, count in (
        ("weak", 14, 468, "normal", 20),
        ("weak", 14, 468, "copula", 5),
        ("ar2", 30, 200, "normal", 5),
        ("circle", 30, 200, "normal", 5),
        ("random", 100, 200, "normal", 3),
        ("ar1", 100, 60, "normal", 3),
        ("noise", 14, 468, "normal", 20),
    ):
        means = each(_choice_fit, [(*case, seed) for seed in range(count)]).mean(axis=0)
        cells = ["{:.2f} ({:.1f})".format(*pair) for pair in means]
        label = "{}, p = {}, n = {}, {}".format(*case)
        yield {"data": label} | dict(zip(_CRITERIA, cells, strict=True))
    for label, read in (
        ("log Sachs", lambda: np.log(pg.datasets.load_sachs())),
        ("bfi", lambda: reference_data("bfi.csv").loc[:, "A1":"O5"].dropna()),
    ):
        [counts] = each(lambda rows: [len(g.edges) for g in _chosen_graphs(rows)], [(read(),)])
        yield {"data": label} | dict(zip(_CRITERIA, (f"({k})" for k in counts), strict=True))


def _trail_errors(rows, groups, seed):
    rng, (n, p) = np.random.default_rng(seed), rows.shape
    days, columns = rng.permutation(n) < n // 2, rng.permutation(p) < p // 2
    table, options = (
        np.where(np.outer(days, columns), np.nan, rows),
        {"progressbar": False, "b": 10},
    )
    table -= (centre := np.nanmean(table, axis=0))
    filled = [
        pg.ecm_cv(table, np.geomspace(0.05, 1.6, 6), standardize=False, groups=g, **options).imputed
        for g in (None, groups)
    ]
    guesses = [frame.to_numpy()[np.ix_(days, columns)] for frame in filled]
    for covariance in (GraphicalLassoCV().fit(table[~days]).covariance_, np.cov(table[~days].T)):
        slopes = np.linalg.lstsq(
            covariance[np.ix_(~columns, ~columns)], covariance[np.ix_(~columns, columns)]
        )[0]
        guesses.append(table[np.ix_(days, ~columns)] @ slopes)
    return [np.mean((guess - (rows - centre)[np.ix_(days, columns)]) ** 2) for guess in guesses]


def burke_gilman():
    """squared error on log(1 + count), with half the columns hidden on half the days; 20 masks."""
    counts = reference_data("burke_gilman_2014.csv", index_col=0).fillna(0)
    case = np.log1p(counts.to_numpy()), [name[:-3] for name in counts]
    errors = each(_trail_errors, [(*case, seed) for seed in range(20)])
    names = ("ecm_cv, exchangeable", "ecm_cv, grouped", "GraphicalLassoCV", "sample covariance")
    for name, column in zip(names, errors.T, strict=True):
        yield {"method": name, "mean": column.mean(), "standard deviation": column.std(ddof=1)}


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


def defaults():
    """learn_graph on raw data at p = 100 and n = 200; means over five data sets."""
    for family in ("circle", "ar2", "random", "noise"):
        means = each(_default_fit, [(family, seed) for seed in range(5)]).mean(axis=0)
        yield {"graph": family} | dict(
            zip(("MCC", "edges", "MCC of GraphicalLassoCV"), means, strict=True)
        )


# Nodes, rows, the share of pairs that are linked, and their mean absolute partial correlation.
_GRAPHS = {
    "weak": (14, 468, 0.3, 0.12),
    "strong": (14, 468, 0.15, 0.3),
    "sparse": (30, 468, 0.05, 0.15),
    "dense": (14, 468, 0.6, 0.1),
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
            yield {"prior": prior, "graph": graph} | cells | {"MCC": round(mcc.mean(), 2)}


if __name__ == "__main__":
    main(
        wang_2012,
        wang_2015,
        calibration,
        li_mccormick,
        ecm_choice,
        burke_gilman,
        defaults,
        edge_calibration,
    )
