"""Pictures of what each prior favours, from chains that see no data."""

import arviz as az
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pymc as pm
from scipy.stats import norm

import pymc_graphs as pg

P = 10
RUN = {"chains": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
LINES = [("#222222", "-"), ("#009E73", "--"), ("#CC79A7", "-.")]
# For each page, some settings. The network is a draw under the first.
PRIORS = {
    "spike-and-slab": {
        "v0=0.02, v1=1": lambda: pg.SpikeSlabPrecision("omega", P, pi=0.4),
        "v0=0, v1=1": lambda: pg.SpikeSlabPrecision("omega", P, v0=0, pi=0.4),
        "v0=0, v1=0.2": lambda: pg.SpikeSlabPrecision("omega", P, v0=0, v1=0.2, pi=0.4),
    },
    "g-wishart": {
        f"b={b}": lambda b=b: pg.GWishart("omega", pg.BernoulliGraph("graph", P, 0.25), b)
        for b in (3, 30)
    },
    "lasso": {
        f"lam={lam}": lambda lam=lam: pg.GraphicalLasso("omega", P, lam=lam) for lam in (1, 100)
    },
    "adaptive-lasso": {
        f"r={r}, s={s}": lambda r=r, s=s: pg.AdaptiveGraphicalLasso("omega", P, r=r, s=s)
        for r, s in ((0.01, 1e-6), (1, 0.1))
    },
    "horseshoe": {
        f"tau={tau}": lambda tau=tau: pg.GraphicalHorseshoe("omega", P, tau=tau) for tau in (0.1, 1)
    },
}


def _axes(count):
    _, axes = plt.subplots(1, count, figsize=(4.5 * count, 3.8), layout="constrained")
    for ax in np.ravel(axes):
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def matrix_prior(settings):
    sizes, network = _axes(2)
    for i, (name, declare) in enumerate(settings.items()):
        with pm.Model():
            declare()
            draws = pg.partial_correlations(pg.sample(4000, tune=200, **RUN)).to_numpy()[0]
        pairs, bins = draws[:, *np.triu_indices(P, 1)], np.linspace(-1, 1, 52)
        shares = np.histogram(pairs, bins)[0] / pairs.size
        sizes.stairs(shares, bins, label=name, color=LINES[i][0], ls=LINES[i][1], lw=1.3)
        if i == 0:
            drawn = nx.from_numpy_array(draws[-1] - np.eye(P), edge_attr="partial_correlation")
            pg.plot_graph(drawn, pos=nx.circular_layout(drawn), ax=network)
            network.set_title(f"One draw, with {name}", fontsize=10)
    sizes.set(yscale="log", ylim=(1e-4, 1), xlabel="partial correlation", ylabel="share of pairs")
    sizes.legend(frameon=False, fontsize=8, loc="upper left")
    return sizes.figure


def coefficients():
    density, chance = _axes(2)
    x = np.linspace(-1, 1, 801)
    for (colour, dashes), v0 in zip(LINES, (0.02, 0.1), strict=False):
        spike, slab = 0.5 * norm.pdf(x, scale=v0), 0.5 * norm.pdf(x, scale=0.5)
        density.plot(x, spike + slab, color=colour, ls=dashes, label=f"v0={v0}, v1=0.5")
        chance.plot(x, slab / (spike + slab), color=colour, ls=dashes)
    density.set(yscale="log", xlabel="coefficient", ylabel="density")
    chance.set(xlabel="coefficient", ylabel="probability that it is from the slab")
    density.legend(frameon=False, fontsize=8, loc="upper left")
    return density.figure


def tilt():
    """Also prints the means that the manual quotes."""
    ax = _axes(1)
    ax.axhline(1, color="grey", lw=1, label="Beta(1, 1), as written")
    for (colour, dashes), (p, v1) in zip(LINES, ((20, 0.4), (20, 1), (5, 0.4)), strict=True):
        with pm.Model():
            pg.SpikeSlabPrecision("omega", p, v1=v1, pi=pm.Beta("pi", 1, 1))
            pi = pg.sample(20_000, var_names=["pi"], **RUN)["posterior"]["pi"].to_numpy()
        name = f"p = {p}, v1 = {v1}"
        print(f"{name}: pi has the mean {pi.mean():.3f} +- {pi.std() / az.ess(pi) ** 0.5:.3f}")
        heights, bins = np.histogram(pi, np.linspace(0, 1, 41), density=True)
        ax.stairs(heights, bins, color=colour, ls=dashes, lw=1.3, label=f"in effect, {name}")
    ax.set(xlabel="pi", ylabel="prior density")
    ax.legend(frameon=False, fontsize=8)
    return ax.figure


def main(folder):
    figures = {name: matrix_prior(settings) for name, settings in PRIORS.items()}
    for name, figure in (figures | {"coefficients": coefficients(), "tilt": tilt()}).items():
        figure.savefig(folder / f"prior-{name}.png", dpi=100)
