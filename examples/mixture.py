"""
Can two populations be told apart without labels?
=================================================

Simulated rows come from two populations. In one the variables form a chain, and in the other they
are independent. The model has a mean and a graph for each, and a hidden label for each row.

It sorts the rows, and finds the chain in the component that has it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser, sampling, save

import pymc_graphs as pg


def main():
    options = make_parser(__doc__).parse_args()
    rng, p, n = np.random.default_rng(1), 5, 10 if options.quick else 80
    truths = {"linked": pg.simulate.precision_matrix("ar1", p), "independent": np.eye(p)}
    centres = np.array([[-1.5], [1.5]]) * (-1) ** np.arange(p)
    parts = zip(centres, truths.values(), strict=True)
    data = np.vstack([m + pg.simulate.normal_data(omega, n, random_seed=rng) for m, omega in parts])

    with pm.Model():
        member = pm.Bernoulli("member", 0.5, shape=len(data))
        # Different prior means keep the two components from swapping names.
        means = pm.Normal("means", np.sign(centres), 1)
        # Invert first and index afterwards: PyMC's logp is wrong for a stack passed as tau.
        covariances = pt.stack([pt.linalg.inv(pg.SpikeSlabPrecision(name, p)) for name in truths])
        pm.MvNormal("y", mu=means[member], cov=covariances[member], observed=data)
        idata = pg.sample(**sampling(14 if options.quick else 200))

    graphs = {name: pg.select_graph(idata, name) for name in truths}
    for name, graph in graphs.items():
        print(name, sorted(graph.edges))
    found = idata["posterior"]["member"].mean(("chain", "draw")).to_numpy() > 0.5
    print(f"{np.mean(found == np.repeat([0, 1], n)):.0%} of the rows are in the right component")
    save(pg.plot_graph(graphs), options.output, "mixture.png")


if __name__ == "__main__":
    main()
