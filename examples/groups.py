"""Learn a graph for each of several simulated groups, which share a prior on each edge."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import make_parser, save

import pymc_graphs as pg


def main():
    options = make_parser(__doc__).parse_args()
    p, sizes = 10, {"large": 400, "medium": 150, "small": 40}
    truths = {name: pg.simulate.precision_matrix("ar1", p) for name in sizes}
    truths["medium"][4, 5] = truths["medium"][5, 4] = 0.0  # the one real difference

    rows, columns = np.triu_indices(p, 1)
    with pm.Model():
        # A U-shaped prior: an edge tends to be in all groups or in none.
        chance = pm.Beta("chance", 0.5, 1.5, shape=len(rows))
        upper = pt.zeros((p, p))[rows, columns].set(chance)
        for seed, (name, n) in enumerate(sizes.items()):
            graph = pg.BernoulliGraph(f"graph_{name}", p, pi=upper + upper.T)
            data = pg.simulate.normal_data(truths[name], n, random_seed=seed)
            pm.MvNormal(f"y_{name}", tau=pg.GWishart(f"omega_{name}", graph), observed=data)
        draws = 20 if options.quick else 1000
        idata = pg.sample(draws, tune=draws, random_seed=1)

    for name in sizes:
        scores = pg.simulate.graph_scores(pg.select_graph(idata, f"graph_{name}"), truths[name])
        print(f"{name}: Matthews correlation {scores['mcc']:.2f}")
    print(pg.compare_graphs(idata, var_names=("omega_large", "omega_medium")).head().round(2))
    save(pg.plot_graph(idata, "omega_small"), options.output, "small_group.png")


if __name__ == "__main__":
    main()
