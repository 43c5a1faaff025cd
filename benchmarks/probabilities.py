"""Whether the default's edge probabilities can be believed, and two tools that build on them."""

from functools import partial
from itertools import product

from common import QUIET, ROOT, each, main, reference_data, seconds, stock_returns  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_graphs as pg
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.priors import SpikeSlab
from pymc_graphs.kernels.numerics.variates import gamma_below
from pymc_graphs.modes.pilot import run_pilot_on_matrix
from pymc_graphs.study import priors
from pymc_graphs.study.sample_size import fit_by_default

DESIGNS = ("noise", "sparse", "dense", "strong", "clustered", "mostly positive", "exponential")
# The tables for each number of nodes.
_TABLES = {10: 40, 20: 12, 50: 4}
_BINS = {"0.1 to 0.5": (0.1, 0.5), "0.5 to 0.9": (0.5, 0.9), "above 0.9": (0.9, 1.0)}
_PRIOR_SWEEPS = 200


def network(design, p, n, rng):
    """Return a precision matrix. Unless it would be singular, most have edges of 2 to 5 errors."""
    shape, blocks = (p, p), np.arange(p) // 5
    share = {
        "noise": 0.0,
        "sparse": 2 / (p - 1),
        "dense": 0.5,
        "strong": 2 / (p - 1),
        "clustered": np.where(blocks[:, None] == blocks, 0.7, 0.5 / p),
        "mostly positive": min(0.4, 5 / (p - 1)),
        "exponential": min(0.5, 10 / (p - 1)),
    }[design]
    sizes = rng.uniform(2, 5, shape) / np.sqrt(n)
    if design == "strong":
        sizes = rng.uniform(0.25, 0.45, shape)
    elif design == "exponential":
        sizes = rng.exponential(0.08, shape)
    positive = 0.9 if design in ("clustered", "mostly positive") else 0.5
    signs = np.where(rng.random(shape) < positive, 1, -1)
    edges = np.triu((rng.random(shape) < share) * sizes * signs, 1)
    edges += edges.T
    return np.eye(p) - edges * 0.9 / max(np.linalg.eigvalsh(edges)[-1], 0.9)


class OneNormal(priors.SpikeSlabPrior):
    """The baseline: a point mass, and a normal slab whose width is learned."""

    name = "one_normal"

    def declare(self, study, network):
        law = pm.InverseGamma.dist(priors.SLAB_SHAPE, priors.SLAB_RATE)
        variance = pm.Truncated("variance", law, lower=priors.least_slab_variance(network.level.n))
        parameters = {"v0": 0, "v1": variance**0.5, "pi": priors.declare_pi(network)}
        return pg.SpikeSlabPrecision(
            network.name, **parameters, scale=network.level.scale, dims=network.dims
        )


def _fit_one_normal(rng, scatter, n):
    """Run the chain of `OneNormal` as `fit_by_default` runs that of the default."""
    scale, p = run_pilot_on_matrix(scatter / (n - 1), n, point_mass=True).scale, len(scatter)
    scatter, pairs = scatter / np.outer(scale, scale), np.triu_indices(p, 1)
    chain = MatrixChain("precision", np.diag(n / scatter.diagonal()), "auto")
    variance, pi, total = 0.1, 2 / p, 0.0
    for t in range(-50, _PRIOR_SWEEPS):
        law = SpikeSlab(p, 1.0, *map(np.array, (0.0, variance**0.5, pi)))
        chain.sweep(rng, n - 1, scatter, law, 2)
        edges = chain.matrix[pairs][chain.z[pairs]]
        pi, rate = rng.beta(1 + len(edges), 1 + len(pairs[0]) - len(edges)), edges @ edges / 2
        shape, rate = priors.SLAB_SHAPE + len(edges) / 2, priors.SLAB_RATE + rate
        variance = rate / gamma_below(rng, shape, rate / priors.least_slab_variance(n))
        total += (t >= 0) * chain.inclusion[pairs] / _PRIOR_SWEEPS
    return total


def _table(design, p, n, seed):
    rng = np.random.default_rng([DESIGNS.index(design), p, n, seed])
    truth = network(design, p, n, rng)
    sizes = np.abs(truth[np.triu_indices(p, 1)])
    # The calibration is judged where no edge is below two sampling errors.
    is_clear = sizes[sizes > 0].min(initial=1.0) >= 2 / np.sqrt(n)
    known = {"design": design, "p": p, "n": n, "real": sizes > 0, "clear": is_clear}
    return rng, pg.simulate.normal_data(truth, n, random_seed=rng), known


def _fit_both(*case):
    rng, rows, known = _table(*case)
    scatter = (len(rows) - 1) * np.cov(rows.T)
    ours, baseline = (
        fit_by_default(rng, scatter, len(rows))[0],
        _fit_one_normal(rng, scatter, len(rows)),
    )
    return known | {"ours": ours, "baseline": baseline}


def _reliability(pairs, name):
    """Say what the pairs of each range are given, and how many are real."""
    cells = {}
    for label, (low, high) in _BINS.items():
        part = pairs[(pairs[name] > low) & (pairs[name] <= high)]
        text = f"{part[name].mean():.2f} / {part['real'].mean():.2f}"
        cells[label] = text if len(part) >= 20 else ""
    return cells


def _draw_reliability(pairs):
    chosen = {"all five": pairs, "dense": pairs[pairs["design"] == "dense"]}
    figure, panels = plt.subplots(1, 2, figsize=(7, 3.5), sharey=True, layout="constrained")
    for ax, (title, part) in zip(panels, chosen.items(), strict=True):
        ax.plot([0, 1], [0, 1], color="#999999", lw=0.8)
        for name, label, style in (
            ("ours", "the default", "o-"),
            ("baseline", "one normal slab", "s--"),
        ):
            means = part.groupby(np.minimum(10 * part[name], 9).astype(int))[[name, "real"]].mean()
            ax.plot(means[name], means["real"], style, ms=4, label=label)
        ax.set(title=title, xlabel="probability given", aspect="equal")
    panels[0].set_ylabel("share of those pairs that are real")
    panels[0].legend(frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "reliability.png", dpi=100)


def calibration():
    """the default beside one normal slab, on 1,176 tables. It also draws the manual's picture."""
    sizes = product(DESIGNS, _TABLES, (150, 500, 2000))
    cases = [(design, p, n, seed) for design, p, n in sizes for seed in range(_TABLES[p])]
    pairs = pd.concat(map(pd.DataFrame, each(_fit_both, cases)), ignore_index=True)
    for name in ("ours", "baseline"):
        pairs[f"{name} error"] = (pairs[name] - pairs["real"]) ** 2
    judged = pairs[pairs["clear"] & ~pairs["design"].isin(["noise", "exponential"])]
    _draw_reliability(judged)
    for design, part in [*pairs.groupby("design", sort=False), ("all of these", pairs)]:
        cells = part.groupby(["design", "p", "n"])[["ours error", "baseline error"]].mean()
        ours, baseline = cells.to_numpy().T
        worst = np.argmax(ours - np.maximum(1.1 * baseline, baseline + 0.002))
        yield (
            {"design": design}
            | _reliability(judged[judged.index.isin(part.index)], "ours")
            | {
                "false edges in 1,000": f"{1000 * (part['ours'][~part['real']] > 0.5).mean():.1f}",
                "Brier score": f"{ours.mean():.4f} ({baseline.mean():.4f})",
                "in the worst cell": f"{ours[worst]:.4f} ({baseline[worst]:.4f})",
            }
        )


def _fit_communities(*case):
    _, rows, known = _table(*case)
    options = {"draws": 300, "tune": 150, "chains": 1, "cores": 1, "likelihood": "normal"}
    idata = pg.learn_graph(rows, communities=True, random_seed=0, **options, **QUIET)
    found = pg.edge_probabilities(idata).to_numpy()[np.triu_indices(rows.shape[1], 1)]
    return known | {"ours": found}


def with_communities():
    """communities=True on the first six tables of 20 nodes, with 500 and 2,000 rows."""
    for design in DESIGNS[:-1]:
        cases = [(design, 20, n, seed) for n in (500, 2000) for seed in range(6)]
        pairs = pd.concat(map(pd.DataFrame, each(_fit_communities, cases)))
        false = 1000 * (pairs["ours"][~pairs["real"]] > 0.5).mean()
        cells = _reliability(pairs[pairs["clear"]], "ours")
        yield {"design": design} | cells | {"false edges in 1,000": f"{false:.1f}"}


def _bfi():
    return reference_data("bfi.csv").loc[:, "A1":"O5"].dropna()


def slab_cost():
    """default calls on one core, over those under one normal slab; three seeds each."""
    priors.PRIORS[OneNormal.name] = OneNormal()
    random = pg.simulate.precision_matrix("random", 100, random_seed=0)
    dense = network("mostly positive", 100, 500, np.random.default_rng(0))
    tables = {
        "random, 200 x 100": pg.simulate.normal_data(random, 200, random_seed=0),
        "mostly positive, 500 x 100": pg.simulate.normal_data(dense, 500, random_seed=0),
        "stocks, 1,257 x 100": stock_returns().iloc[:, :100],
        "bfi, 2,436 x 25": _bfi(),
    }
    for name, table in tables.items():
        fit = partial(pg.learn_graph, table, likelihood="normal", cores=1, **QUIET)
        fit(draws=4, tune=4)
        ours, baseline = np.transpose(
            [
                [
                    seconds(partial(fit, prior, random_seed=seed))[0]
                    for prior in ("spike_slab", OneNormal.name)
                ]
                for seed in range(3)
            ]
        )
        ratios = ours / baseline
        yield {
            "table": name,
            "seconds": np.median(ours),
            "ratio": np.median(ratios),
            "at worst": ratios.max(),
        }


def _held_prior(model, idata, width, odds):
    """Return the prior of a plain refit, whose hyperparameters are held and then changed."""
    means = {
        name: idata["posterior"][name].mean(("chain", "draw")).to_numpy()
        for name in ("pi", "slab_weights")
    }
    given = model["omega"].owner.op.named_parameters(model["omega"].owner)
    fixed = {name: given[name].eval() for name in ("sizes", "signs", "scale")}
    fixed |= {
        "v1": given["v1"].eval().item() * width,
        "sizes": fixed["sizes"] * width,
        "weights": means["slab_weights"],
    }

    class Held(priors.SpikeSlabPrior):
        def declare(self, study, network):
            if network.suffix:  # the network between people keeps its prior
                return super().declare(study, network)
            pi = special.expit(special.logit(means["pi"]) + np.log(odds))
            return pg.SpikeSlabPrecision("omega", v0=0, pi=pi, dims=network.dims, **fixed)

    return Held()


def _against_refits(table, options):
    options = options | QUIET | {"cores": 1}
    spent, idata = seconds(partial(pg.learn_graph, table, random_seed=0, **options))
    cost, found = seconds(partial(pg.prior_sensitivity, idata, random_seed=0, cores=1, **QUIET))
    found = found.set_index(["source", "target"])
    model = pg.graph_model(
        table, **{k: v for k, v in options.items() if k not in (*QUIET, "cores")}
    )
    refits = [pg.edge_summary(idata).set_index(["source", "target"])]
    for width, odds in ((0.4, 1), (2.5, 1), (1, 0.4), (1, 2.5)):
        priors.PRIORS["held"] = _held_prior(model, idata, width, odds)
        refit = pg.learn_graph(table, "held", random_seed=1, draws=500, tune=100, **options)
        refits.append(pg.edge_summary(refit).set_index(["source", "target"]))
    chances, verdicts = (
        pd.concat([refit[name] for refit in refits], axis=1).loc[found.index]
        for name in ("probability", "evidence")
    )
    misses = np.abs(
        np.r_[found["lowest"] - chances.min(axis=1), found["highest"] - chances.max(axis=1)]
    )
    is_robust = verdicts.astype(str).nunique(axis=1) == 1
    return {
        "mean range": (chances.max(axis=1) - chances.min(axis=1)).mean(),
        "error of its ends": f"{np.sqrt(np.mean(misses**2)):.3f}, {misses.max():.2f}",
        "same `robust`": f"{np.mean(is_robust == found['robust']):.0%}",
        "cost in fits": cost / spent,
    }


def sensitivity():
    """prior_sensitivity beside four refits of the whole model. The error is rms, and the worst."""
    rng, answers = np.random.default_rng(0), _bfi().iloc[:400, :15]
    truth = network("mostly positive", 12, 300, rng)
    rows = pg.simulate.normal_data(truth, 300, random_seed=rng)
    people = pg.simulate.normal_data(truth, 800, random_seed=rng) + rng.normal(
        size=(40, 12)
    ).repeat(20, 0)
    large = pg.simulate.precision_matrix("random", 100, random_seed=0)
    cases = {
        "bfi, 400 x 15": (answers, {"likelihood": "normal"}),
        "the same, copula": (answers, {"likelihood": "copula"}),
        "the same, Student t, 20% missing": (
            answers.mask(rng.random(answers.shape) < 0.2),
            {"likelihood": "student_t"},
        ),
        "binary, 300 x 12": (rows > 0, {"likelihood": "copula"}),
        "counts, 300 x 12": (rng.poisson(np.exp(1.5 + rows)), {"likelihood": "poisson"}),
        "40 people, 800 x 12": (people, {"subject": np.arange(800) // 20}),
        "random, 200 x 100": (pg.simulate.normal_data(large, 200, random_seed=0), {}),
    }
    for name, result in zip(cases, each(_against_refits, list(cases.values())), strict=True):
        yield {"table": name} | result


def _found_by_a_real_fit(truth, size, seed):
    rows = pg.simulate.normal_data(truth, size, random_seed=seed)
    idata = pg.learn_graph(rows, draws=200, tune=50, chains=1, cores=1, random_seed=seed, **QUIET)
    pairs = np.triu_indices(len(truth), 1)
    return np.mean(pg.edge_probabilities(idata).to_numpy()[pairs][truth[pairs] != 0] > 0.5)


def planning():
    """plan_sample for 20 nodes and five sizes, on all cores, beside 20 calls of learn_graph."""
    truth = network("mostly positive", 20, 600, np.random.default_rng(0))
    sizes = [100, 200, 400, 800, 1600]
    spent, plan = seconds(partial(pg.plan_sample, truth, sizes, progressbar=False, random_seed=0))
    real = [
        each(_found_by_a_real_fit, [(truth, size, seed) for seed in range(20)]).mean()
        for size in sizes
    ]
    for name, values, time in (
        ("`plan_sample`", plan["sensitivity"], spent),
        ("real fits", real, np.nan),
    ):
        cells = {
            f"{size:,} rows": f"{value:.2f}" for size, value in zip(sizes, values, strict=True)
        }
        yield {"sensitivity by": name} | cells | {"seconds": time}


if __name__ == "__main__":
    main(calibration, with_communities, slab_cost, sensitivity, planning)
