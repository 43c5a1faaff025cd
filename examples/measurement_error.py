"""
Can a model undo measurement error?
===================================

Eight simulated traits form a chain, and each is measured with a reliability of 0.7. The error
weakens the real edges and opens false ones between nodes two steps apart.

Adding its variance to the covariance gives the network of the traits themselves: the real edges
regain their size, and the false ones go.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser, sampling, save

import pymc_graphs as pg

RELIABILITY = 0.7


def main():
    options = make_parser(__doc__).parse_args()
    rng, p, n = np.random.default_rng(0), 8, 5000
    truth = np.eye(p) - 0.45 * (np.eye(p, k=1) + np.eye(p, k=-1))
    traits = pg.simulate.normal_data(truth, n, random_seed=rng)
    scores = traits + rng.normal(size=(n, p)) * traits.std(axis=0) * (1 / RELIABILITY - 1) ** 0.5
    errors = {"ignored": None, "modelled": np.diag((1 - RELIABILITY) * scores.var(axis=0))}

    graphs = {}
    for name, error in errors.items():
        with pm.Model():
            covariance = pt.linalg.inv(pg.GWishart("omega", pg.BernoulliGraph("graph", p)))
            covariance = covariance if error is None else covariance + error
            pg.ScatterMatrix("S", n, cov=covariance, observed=scores.T @ scores)
            idata = pg.sample(**sampling(100 if options.quick else 1000))
        graph = graphs[f"Error {name}"] = pg.select_graph(idata)
        edges = pg.edge_summary(idata)
        real = edges.loc[edges["target"] == edges["source"] + 1, "partial_correlation"]
        false = pg.simulate.graph_scores(graph, truth)["false_positives"]
        print(f"Error {name}: real edges of {real.mean():.2f} (truly 0.45), {false:.0f} false ones")
    save(pg.plot_graph(graphs), options.output, "measurement_error.png")


if __name__ == "__main__":
    main()
