"""Fit a mixture of two simulated populations, each with its own graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser

import pymc_graphs as pg


def main():
    options = make_parser(__doc__).parse_args()
    p, n = 5, 10 if options.quick else 80
    truths = {"linked": pg.simulate.precision_matrix("ar1", p), "independent": np.eye(p)}
    centres = np.array([[-1.5], [1.5]]) * (-1) ** np.arange(p)
    parts = zip(centres, truths.values(), strict=True)
    data = np.vstack([m + pg.simulate.normal_data(omega, n, random_seed=0) for m, omega in parts])

    with pm.Model():
        member = pm.Bernoulli("member", 0.5, shape=len(data))
        # Different prior means keep the two components from swapping names.
        means = pm.Normal("means", np.sign(centres), 1)
        # Invert first and index afterwards: PyMC's logp is wrong for a stack passed as tau.
        covariances = pt.stack([pt.linalg.inv(pg.SpikeSlabPrecision(name, p)) for name in truths])
        pm.MvNormal("y", mu=means[member], cov=covariances[member], observed=data)
        draws = 10 if options.quick else 300
        idata = pg.sample(draws, tune=draws, random_seed=1)

    for name in truths:
        print(name, sorted(pg.select_graph(idata, name).edges))
    found = idata["posterior"]["member"].mean(("chain", "draw")).to_numpy() > 0.5
    print(f"{np.mean(found == np.repeat([0, 1], n)):.0%} of the rows are in the right component")


if __name__ == "__main__":
    main()
