"""The papers' tables, with their figures in brackets beside ours. Untimed, so on all cores."""

import itertools
from fractions import Fraction

from common import QUIET, each, main, reference_data, standardised  # isort: skip

import numpy as np
import pymc as pm
from scipy.linalg import block_diag
from sklearn.covariance import GraphicalLassoCV

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix, stein_loss

ONE_CHAIN = QUIET | {"chains": 1, "cores": 1}

# Wang (2012), tables 1 and 2 at p = 30. For the lasso and then the adaptive lasso: Stein's loss,
# and specificity / sensitivity / Matthews correlation in percent.
WANG_2012 = {
    "ar1": ((3.82, "74/100/38"), (3.39, "96/100/77")),
    "ar2": ((4.99, "71/33/5"), (4.59, "90/43/33")),
    "block": ((2.63, "68/42/10"), (2.80, "93/34/34")),
    "star": ((2.07, "80/28/4"), (1.93, "94/14/7")),
    "circle": ((4.10, "58/100/30"), (3.72, "95/100/76")),
    "full": ((15.23, None), (15.37, None)),
}
# Wang (2015), table 2: true / false positives at v1 / v0 of 10, 50 and 100, for each v0 and pi.
WANG_2015 = {
    0.02: {"2/11": "7/0, 7/0, 7/0", "4/11": "8/1, 7/0, 7/0", "1/2": "9/5, 7/0, 7/0"},
    0.05: {"2/11": "7/0, 7/0, 6/0", "4/11": "7/0, 7/0, 7/0", "1/2": "7/0, 7/0, 7/0"},
    0.1: {"2/11": "5/0, 3/0, 3/0", "4/11": "6/0, 5/0, 4/0", "1/2": "7/0, 5/0, 5/0"},
}
# Wang (2015): for each v0, the pi that gives an inclusion probability of 2/149 at p = 150.
WANG_2015_PI = {0.02: 0.018, 0.05: 0.027, 0.1: 0.048}
# Li and McCormick (2019), table 1 of the preprint: three norms of the error, and the F1 score.
LI_MCCORMICK = {
    ("Gaussian", 100, "ar1"): (0.16, 0.26, 0.84, 1.00),
    ("Gaussian", 100, "ar2"): (0.33, 0.68, 1.94, 0.87),
    ("Gaussian", 100, "random"): (0.30, 1.06, 2.98, 0.53),
    ("Gaussian", 100, "cluster"): (0.30, 0.68, 2.00, 0.56),
    ("Gaussian", 500, "ar1"): (0.06, 0.11, 0.37, 1.00),
    ("Gaussian", 500, "ar2"): (0.09, 0.16, 0.55, 1.00),
    ("Gaussian", 500, "random"): (0.14, 0.40, 1.19, 0.73),
    ("Gaussian", 500, "cluster"): (0.14, 0.28, 0.83, 0.77),
    ("mixed", 100, "ar1"): (0.40, 0.61, 1.38, 0.96),
    ("mixed", 100, "ar2"): (0.49, 1.09, 2.78, 0.76),
    ("mixed", 100, "random"): (0.41, 1.33, 3.96, 0.44),
    ("mixed", 100, "cluster"): (0.40, 0.94, 2.56, 0.50),
    ("mixed", 500, "ar1"): (0.09, 0.17, 0.54, 1.00),
    ("mixed", 500, "ar2"): (0.18, 0.31, 0.78, 0.99),
    ("mixed", 500, "random"): (0.23, 0.68, 1.86, 0.64),
    ("mixed", 500, "cluster"): (0.20, 0.46, 1.13, 0.71),
}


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
    """tables 1 and 2 for 50 rows of 30 nodes, over 20 data sets: median loss, mean scores."""
    for prior, is_adaptive in (("lasso", False), ("adaptive lasso", True)):
        for family, published in WANG_2012.items():
            runs = each(_lasso_fit, [(family, 30, 50, is_adaptive, seed) for seed in range(20)])
            their_loss, their_scores = published[is_adaptive]
            scores = "{:.0f}/{:.0f}/{:.0f}".format(*100 * runs[:, 1:].mean(axis=0))
            yield {
                "prior": prior,
                "graph": family,
                "Stein's loss": f"{np.median(runs[:, 0]):.2f} ({their_loss:.2f})",
                "scores of the graph": f"{scores} ({their_scores})" if their_scores else "",
            }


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
    for v0, published in WANG_2015.items():
        row = {"`v0`": v0}
        for pi, theirs in published.items():
            cases = itertools.product([v0], (10, 50, 100), [float(Fraction(pi))], range(3))
            medians = np.median(each(_covariance_fit, cases).reshape(3, 3, 2), axis=1)
            ours = ", ".join(f"{true:.0f}/{false:.0f}" for true, false in medians)
            row[f"`pi` = {pi}"] = f"{ours} ({theirs})"
        yield row


def wang_2015_pi():
    """the pi that gives an inclusion probability of 2/149 at p = 150 and v1 = 50 v0."""
    for v0, theirs in WANG_2015_PI.items():
        ours = pg.calibrate_pi(2 / 149, 150, v0, 50 * v0, random_seed=0)
        yield {"`v0`": v0, "`pi`": f"{ours:.3f} ({theirs})"}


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
    columns = "largest error", "spectral norm", "Frobenius norm", "F1"
    for (data, n, family), published in LI_MCCORMICK.items():
        means = each(_ecm_fit, [(data == "mixed", n, family, seed) for seed in range(4)]).mean(
            axis=0
        )
        cells = {
            name: f"{ours:.2f} ({theirs:.2f})"
            for name, ours, theirs in zip(columns, means, published, strict=True)
        }
        yield {"data": data, "rows": n, "graph": family} | cells


def _trail_errors(rows, groups, seed):
    rng, (n, p) = np.random.default_rng(seed), rows.shape
    days, columns = rng.permutation(n) < n // 2, rng.permutation(p) < p // 2
    table, options = (
        np.where(np.outer(days, columns), np.nan, rows),
        {"progressbar": False, "b": 10, "likelihood": "normal"},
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
    """squared error on log(1 + count), with half the columns hidden on half the days; 6 masks."""
    counts = reference_data("burke_gilman_2014.csv", index_col=0).fillna(0)
    case = np.log1p(counts.to_numpy()), [name[:-3] for name in counts]
    errors = each(_trail_errors, [(*case, seed) for seed in range(6)])
    names = ("`ecm_cv`", "`ecm_cv` with `groups`", "`GraphicalLassoCV`", "sample covariance")
    for name, column in zip(names, errors.T, strict=True):
        yield {
            "method": name,
            "mean squared error": column.mean(),
            "its standard deviation": f"{column.std(ddof=1):.3f}",
        }


if __name__ == "__main__":
    main(wang_2012, wang_2015, wang_2015_pi, li_mccormick, burke_gilman)
