"""People and studies that differ: false alarms, coverage, power, prediction and time."""

from functools import partial

from common import QUIET, each, main, reference_data, seconds  # isort: skip

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_graphs as pg

DIARY = {"subject": "id", "time": ["day", "beep"]}
SIMULATED = {"subject": "id", "time": "t", "trend": False}
SHORT = {"draws": 250, "tune": 80, "chains": 1, "cores": 1} | QUIET
CHAIN = np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
LAGS = 0.3 * np.eye(6) + 0.15 * np.eye(6, k=2)


def _diary(name):
    return reference_data(f"diary_{name}.csv").drop(columns="group", errors="ignore")


def _partial(omega):
    root = np.sqrt(omega.diagonal(0, -2, -1))
    return -(omega / root[..., None] / root[..., None, :])[..., *np.triu_indices(len(root.T), 1)]


def _draws(idata, name):
    return idata["posterior"][name].to_numpy().reshape(-1, *idata["posterior"][name].shape[2:])


def _table(rng, lags, covariances, occasions):
    noise = rng.normal(size=(occasions + 50, *lags.shape[:2]))
    rows = np.einsum("sij,tsj->tsi", np.linalg.cholesky(covariances), noise)
    for t in range(1, len(rows)):
        rows[t] += np.einsum("si,sij->sj", rows[t - 1], lags)
    rows = rows[50:] + rng.normal(size=lags.shape[:2])
    person, time = np.divmod(np.arange(rows[..., 0].size), occasions)
    return pd.DataFrame(rows.swapaxes(0, 1).reshape(len(time), -1)).assign(id=person, t=time)


def _people(seed, count=60, occasions=60, added=0.0):
    """Edges vary by 0.15, lags by 0.06 and scales by 30%. Odd people get one edge ``added``."""
    rng, centres = np.random.default_rng(seed), np.array([CHAIN] * count)
    centres[1::2, 0, 3] = centres[1::2, 3, 0] = -added
    own = np.array([stats.wishart.rvs(45, centre / 45, random_state=rng) for centre in centres])
    scales, lags = np.exp(0.3 * rng.normal(size=(count, 6))), rng.normal(LAGS, 0.06, (count, 6, 6))
    covariances = np.linalg.inv(own) * scales[:, None] * scales[:, :, None]
    return _table(rng, lags, covariances, occasions)


def _verdicts(idata):
    names = "omega", "lagged_group"
    return [pg.compare_graphs(idata, var_names=v, measure="network")["differ"].any() for v in names]


def _split(name, seed):
    table = _diary(name)
    people = np.random.default_rng(seed).permutation(table["id"].unique())
    arm = table["id"].isin(people[::2]).to_numpy()
    idata = pg.learn_graph(table, by=arm, **DIARY, **SHORT, random_seed=seed)
    corrected, verdicts = _alarms(idata), _verdicts(idata)
    statistics = idata["sample_stats"]
    for key in [key for key in statistics.coords if key.endswith(("influence", "variance_ratio"))]:
        del statistics.coords[key]
    return *verdicts, *corrected, *_alarms(idata)


def _alarms(idata):
    """Return the shares of differences in centrality whose intervals exclude 0."""
    tables = [
        pg.compare_graphs(idata, var_names=name, measure=measure)
        for name, measure in (
            ("omega", "network"),
            ("omega", "strength"),
            ("lagged_group", "out_strength"),
        )
    ]
    return [np.mean((table["lower"] > 0) | (table["upper"] < 0)) for table in tables]


def splits():
    """how often 40 random halves of the people are said to differ."""
    heads = "global strength", "a node's strength", "its out-strength"
    for name in ("mindfulness", "students"):
        edges, lags, *shares = each(_split, [(name, seed) for seed in range(40)]).mean(axis=0)
        cells = (f"{new:.1%} ({old:.1%})" for new, old in zip(shares[:3], shares[3:], strict=True))
        verdicts = {"networks differ": f"{edges:.1%}", "lags differ": f"{lags:.1%}"}
        yield {"diary": name} | verdicts | dict(zip(heads, cells, strict=True))


def _coverage(seed, added):
    table = _people(seed, added=added)
    idata = pg.learn_graph(table, by=table["id"] % 2, **SIMULATED, **SHORT, random_seed=seed)
    shares = []
    for draws, truth in (
        (_partial(_draws(idata, "omega")[:, 0]), _partial(CHAIN)),
        (_draws(idata, "lagged")[:, 0], LAGS),
    ):
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        shares.append(np.mean(((low <= truth) & (truth <= high))[truth != 0]))
    first, fourth = idata["posterior"]["node"].to_numpy()[[0, 3]]
    edge = pg.compare_graphs(idata).set_index(["source", "target"]).loc[first, fourth]
    return *shares, _verdicts(idata)[0], edge["upper"] < 0


def coverage():
    """95% intervals of true edges, and power, in 12 tables of 30 + 30 people with 60 rows."""
    heads = "edges covered", "lags covered", "networks differ", "the edge differs"
    for added in (0.0, 0.1, 0.2):
        shares = each(_coverage, [(seed + int(1000 * added), added) for seed in range(12)])
        yield {"one edge differs by": added} | dict(zip(heads, shares.mean(axis=0), strict=True))


def _correlation(covariance):
    root = np.sqrt(covariance.diagonal())
    return covariance / np.outer(root, root)


def _alone(errors):
    """Return the correlations that learn_graph finds in one person's errors."""
    estimate, varied = np.eye(errors.shape[1]), np.flatnonzero(errors.std(axis=0) > 1e-9)
    options = SHORT | {"likelihood": "normal", "draws": 60, "tune": 20}
    idata = pg.learn_graph(errors[:, varied], **options, random_seed=0)
    estimate[np.ix_(varied, varied)] = _correlation(np.linalg.inv(_draws(idata, "omega").mean(0)))
    return estimate


def _held_out(name, likelihood):
    """Fit alternate days. All three networks get the same errors, in each person's own units."""
    if name == "simulated":
        table = _people(0, occasions=120).rename(columns={"t": "beep"})
        table["day"] = table["beep"] // 10
    else:
        table = _diary(name).drop_duplicates(["id", "day", "beep"], keep=False)
    options = DIARY | {"likelihood": likelihood, "trend": False}
    fit = partial(pg.learn_graph, table[table["day"] % 2 == 0], **options)
    idata, pooled = fit(**SHORT, random_seed=0), fit(varying=False, **SHORT, random_seed=0)
    common = _correlation(np.linalg.inv(_draws(pooled, "omega").mean(axis=0)))
    nu = _draws(idata, "nu").mean() if likelihood == "student_t" else np.inf
    cells = table.set_index(["id", "day", "beep"]).dropna()
    earlier = cells.rename(lambda beep: beep + 1, level="beep")
    cells, earlier = cells.align(earlier, "inner")
    parts = (_draws(idata, v).mean(0) for v in ("subject_mean", "lagged_subject", "omega_subject"))
    scores, errors_of_edges = [], []
    for person, mean, lags, own in zip(idata["posterior"]["id"].to_numpy(), *parts, strict=True):
        rows = cells.index.get_level_values("id") == person
        errors = (cells[rows] - mean - (earlier[rows] - mean).to_numpy() @ lags[0]).to_numpy()
        errors = errors / np.sqrt(np.linalg.inv(own).diagonal())
        is_new = cells.index[rows].get_level_values("day") % 2 == 1
        if min(is_new.sum(), np.sum(~is_new)) < 10:
            continue
        shapes = _correlation(np.linalg.inv(own)), common, _alone(errors[~is_new])
        laws = (stats.multivariate_t(shape=shape, df=nu) for shape in shapes)
        scores.append([law.logpdf(errors[is_new]).mean() for law in laws])
        if is_new.sum() >= 3 * len(own):
            found = _partial(np.linalg.inv(np.cov(errors[is_new].T)))
            errors_of_edges.append(np.mean((_partial(np.linalg.inv(shapes)) - found) ** 2, axis=1))
    gains = np.array(scores)[:, :1] - np.array(scores)[:, 1:]
    sizes = np.sqrt(np.mean(errors_of_edges, axis=0)) if errors_of_edges else np.full(3, np.nan)
    return *gains.mean(axis=0), *stats.sem(gains), *np.mean(gains > 0, axis=0), *sizes


def held_out():
    """the log density of a held-out prompt under one's own network, less that under another."""
    cases = [("simulated", "normal")]
    cases += [
        (name, law) for name in ("mindfulness", "students") for law in ("normal", "student_t")
    ]
    for (name, law), row in zip(cases, each(_held_out, cases), strict=True):
        yield {"table": name, "likelihood": law} | {
            "over the pooled": f"{row[0]:.2f} ± {row[2]:.2f}, ahead for {row[4]:.0%}",
            "over one's own alone": f"{row[1]:.2f} ± {row[3]:.2f}, ahead for {row[5]:.0%}",
            "error of edges: own, pooled, alone": ", ".join(f"{x:.3f}" for x in row[6:] if x > 0),
        }


def _most_central(seed, count, occasions):
    """The design of Siepe and others (2025). Its first node is the population's most central."""
    rng, off = np.random.default_rng(seed), 1 - np.eye(6)
    lags, covariance = 0.075 * off + 0.35 * np.eye(6), 0.15 * off + np.eye(6)
    lags[0], lags[:, 0], lags[0, 0] = 0.105, 0.105, 0.41
    lags[[1, 2, 2, 3, 4], [3, 4, 5, 5, 5]] = 0.0
    covariance[0, 1:] = covariance[1:, 0] = 0.1875
    covariance[[1, 4, 4, 5], [4, 1, 5, 4]] = 0.0
    own = rng.normal(lags, 0.075, (5 * count, 6, 6)) * (lags != 0)
    strengths = np.sort(np.sum(np.abs(own) * off, axis=2), axis=1)
    is_stable = np.abs(np.linalg.eigvals(own)).max(axis=1) ** 2 < 0.95
    own = own[is_stable & (strengths[:, -2] < 0.95 * strengths[:, -1])][:count]
    noise = np.triu(rng.normal(0, 0.075, (count, 6, 6)), 1) * (covariance != 0)
    table = _table(rng, own, covariance + noise + noise.mT, occasions)
    fit = partial(pg.learn_graph, table, **SIMULATED, **SHORT, random_seed=seed)
    spent, idata = seconds(fit)
    means = pg.centrality(idata, "lagged_subject", measure="out_strength")["mean"].unstack()
    truth = np.sum(np.abs(own) * off, axis=2).argmax(axis=1)
    return np.mean(means.idxmax(axis=1).astype(int) == truth), np.mean(truth == 0), spent


def central_node():
    """how often a person's node of the largest out-strength is found, in 4 tables."""
    for count, occasions in ((75, 60), (75, 120), (200, 60), (200, 120)):
        found = each(_most_central, [(seed, count, occasions) for seed in range(4)]).mean(axis=0)
        heads = "found", "by always naming the first", "seconds on one core"
        yield {"people": count, "occasions": occasions} | dict(zip(heads, found, strict=True))


def default_calls():
    """default calls on two cores, with warm caches."""
    matrices = reference_data("ptsd_correlations.csv").set_index("node").groupby("study")
    studies = {k: part.drop(columns=["study", "n"]) for k, part in matrices}
    calls = {name: {"data": _diary(name)} | DIARY for name in ("mindfulness", "students")}
    calls["four PTSD studies"] = {"data": studies, "n": matrices["n"].first()}
    warnings.simplefilter("ignore", pg.DataWarning)
    for name, arguments in calls.items():
        pg.learn_graph(**arguments, **SHORT | {"draws": 4, "tune": 4})
        spent, idata = seconds(partial(pg.learn_graph, **arguments, **QUIET, random_seed=1))
        edges, attributes = pg.edge_summary(idata), idata["posterior"].attrs
        most = edges.nlargest(1, "subject_sd").iloc[0]
        yield {
            "table": name,
            "seconds": spent,
            "error": attributes["edge_mcse"],
            "edges": f"{np.sum(edges['probability'] > 0.5)} of {len(edges)}",
            "edge_spread": _draws(idata, "edge_spread").mean(),
            "differs most": f"{most['source']} and {most['target']}, by {most['subject_sd']:.2f}",
        }


if __name__ == "__main__":
    main(default_calls, splits, coverage, held_out, central_node)
