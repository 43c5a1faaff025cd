"""
Can a small group borrow its network from larger ones?
======================================================

Three simulated groups of 400, 150 and 40 rows share a chain of weak links, but one link is absent
in the second. Each edge gets one prior probability for all groups, which the model learns.

Alone, the small group shows only a few of its nine edges. With the others it shows nearly all,
and the one real difference still stands out. ``learn_graph(table, by=...)`` builds such a model.
"""

import numpy as np
import pymc as pm
from common import make_parser, sampling, save

import pymc_graphs as pg

P, SIZES = 10, {"large": 400, "medium": 150, "small": 40}


def fit(tables, draws):
    rows, columns = np.triu_indices(P, 1)
    pair = np.zeros((P, P), int)
    pair[rows, columns] = pair[columns, rows] = range(len(rows))
    with pm.Model(coords={"group": list(tables), "node": range(P), "node_": range(P)}):
        # With most of its mass near 0 and 1, this puts an edge in all groups or in none.
        chance = pm.Beta("chance", 0.1, 0.4, shape=len(rows))
        dims = ("group", "node", "node_")
        omega = pg.SpikeSlabPrecision("omega", v0=0, v1=0.4, pi=chance[pair], dims=dims)
        for g, (name, table) in enumerate(tables.items()):
            pm.MvNormal(f"y_{name}", tau=omega[g], observed=table)
        return pg.sample(**sampling(draws))


def main():
    options = make_parser(__doc__).parse_args()
    rng, draws = np.random.default_rng(0), 40 if options.quick else 2000
    truths = {name: np.eye(P) - 0.35 * (np.eye(P, k=1) + np.eye(P, k=-1)) for name in SIZES}
    truths["medium"][4, 5] = truths["medium"][5, 4] = 0.0
    tables = {k: pg.simulate.normal_data(truths[k], n, random_seed=rng) for k, n in SIZES.items()}

    idata = fit(tables, draws)
    graphs = pg.select_graph(idata)
    graphs["small, alone"] = pg.select_graph(fit({"small": tables["small"]}, draws))["small"]
    for name, graph in graphs.items():
        scores = pg.simulate.graph_scores(graph, truths[name.split(",")[0]])
        print(f"{name}: {scores['true_positives']:.0f} real, {scores['false_positives']:.0f} false")
    differences = pg.compare_graphs(idata.sel(group="large"), idata.sel(group="medium"))
    print(differences.iloc[:3, :5].round(2).to_string(index=False))
    save(pg.plot_graph(graphs), options.output, "groups.png")


if __name__ == "__main__":
    main()
