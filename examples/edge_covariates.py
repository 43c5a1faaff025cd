"""
Are nearby sites more likely to be linked?
==========================================

The prior probability of an edge can be a model of its own. Here it is a logistic regression on the
distance between 25 simulated sites, and is learned together with the network.

They are: the slope is clearly negative, and within its error of the value that made the data.
"""

import networkx as nx
import numpy as np
import pymc as pm
from common import make_parser, sampling, save
from scipy.spatial.distance import cdist
from scipy.special import expit

import pymc_graphs as pg


def main():
    options = make_parser(__doc__).parse_args()
    rng, p = np.random.default_rng(0), 25
    sites = rng.random((p, 2))
    distance = cdist(sites, sites)
    edges = np.triu(rng.random((p, p)) < expit(2 - 12 * distance), 1)
    truth = nx.laplacian_matrix(nx.from_numpy_array(edges | edges.T)).toarray() + np.eye(p)
    data = pg.simulate.normal_data(truth, 500, random_seed=rng)

    with pm.Model():
        intercept, slope = pm.Normal("intercept", 0, 3), pm.Normal("slope", 0, 10)
        graph = pg.BernoulliGraph("graph", p, pi=pm.math.sigmoid(intercept + slope * distance))
        omega = pg.GWishart("omega", graph, D=np.diag(data.var(axis=0)))
        pm.MvNormal("y", tau=omega, observed=data)
        idata = pg.sample(**sampling(40 if options.quick else 1000))

    for name, value in (("intercept", 2), ("slope", -12)):
        found = idata["posterior"][name]
        print(
            f"{name}: {found.mean().item():.1f} +- {found.std().item():.1f}; simulated with {value}"
        )
    print(
        f"Matthews correlation {pg.simulate.graph_scores(pg.select_graph(idata), truth)['mcc']:.2f}"
    )
    save(pg.plot_graph(idata, pos=dict(enumerate(sites))), options.output, "sites.png")


if __name__ == "__main__":
    main()
