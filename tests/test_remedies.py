"""Following a message's advice must work. The audit's and the likelihoods' have their own tests.

Each case is run as the user wrote it, and again mended as its message says. Warnings are errors.
"""

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import COVARIANCE, ROWS, labelled_model, learn, sample, values

import pymc_graphs as pg

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
TABLE = pd.DataFrame(pg.simulate.normal_data(np.linalg.inv(COVARIANCE), 60, random_seed=0))
CYCLE = nx.to_numpy_array(nx.cycle_graph(4))
QUICK = {"tune": 5, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
CASES = {}


def offers(advice):
    def register(case):
        CASES[case.__name__] = advice, case
        return case

    return register


def run(**kwargs):
    return values(sample(5, tune=5, **kwargs), "omega")


def lasso(**kwargs):
    pm.MvNormal("y", tau=pg.GraphicalLasso("omega", 3, **kwargs), observed=ROWS)


@offers("multiply it by a random scalar or diagonal in the likelihood")
def random_rate(mended):
    size = pm.LogNormal("size")
    omega = pg.GWishart("omega", CYCLE, D=np.eye(4) * (1 if mended else size))
    pm.MvNormal("y", tau=omega * size, observed=np.column_stack([ROWS, ROWS[::-1, 0]]))
    return run()


@offers("Use pg.sample_prior_predictive")
def tilted_prior(mended):
    pg.SpikeSlabPrecision("omega", 3, pi=pm.Beta("pi", 1, 1))
    return values((pg if mended else pm).sample_prior_predictive(2), "omega", "prior")


@offers("Give it a prior of its own")
def two_copulas(mended):
    omega = pg.GraphicalLasso("omega", 3)
    pg.GaussianCopula("a", omega, ROWS)
    pg.GaussianCopula("b", pg.GraphicalLasso("other", 3) if mended else omega, ROWS)
    return run()


@offers("Pass it as it is")
def rescaled_copula(mended):
    omega = pg.GraphicalLasso("omega", 3)
    pg.GaussianCopula("y", omega if mended else 2 * omega, ROWS)
    return run()


@offers("Leave out the step argument")
def wrong_step(mended):
    lasso()
    return run(step=None if mended else pg.CovarianceGibbs())


@offers("Leave it out for a random graph")
def method_of_a_random_graph(mended):
    pg.GWishart("omega", pg.BernoulliGraph("graph", 3))
    return run(gwishart_gibbs={} if mended else {"method": "clique"})


@offers("Put what you know about edges into the graph's pi, and compute summaries")
def dependent_of_a_graph(mended):
    graph = pg.BernoulliGraph("graph", 3, pi=0.1)
    pg.GWishart("omega", graph)
    (pm.Deterministic if mended else pm.Potential)("size", -1.0 * graph.sum())
    return run()


@offers(r"can read them from a matrix on the graph, as pt\.neq")
def potential_on_a_graph(mended):
    graph = pg.BernoulliGraph("graph", 3, pi=0.5)
    omega = pg.GWishart("omega", graph)
    pm.Potential("size", -1.0 * (pt.neq(omega, 0) if mended else graph).sum())
    return run()


@offers("Select one first")
def data_for_a_batch(mended):
    omega = pg.GraphicalLasso("omega", shape=(2, 3, 3))
    pm.MvNormal("y", tau=omega[1], observed=ROWS)
    idata = sample(5)
    return pg.edge_summary(idata.sel(**{"omega_dim_0": 1}) if mended else idata, data=ROWS)[
        "shrinkage"
    ]


@offers("Use the whole data")
def minibatch(mended):
    rows = ROWS if mended else pm.Minibatch(ROWS, batch_size=2)
    pm.MvNormal(
        "y", tau=pg.GraphicalLasso("omega", 3), observed=rows, total_size=None if mended else 8
    )
    return run()


@offers("pass that variable as a parameter instead")
def closure(mended):
    omega = pg.GraphicalLasso("omega", 3)

    def logp(value, tau):
        return pm.logp(pm.MvNormal.dist(np.zeros(3), tau=tau if mended else omega), value)

    tau = omega if mended else np.eye(3)
    pm.CustomDist("y", tau, logp=logp, signature="(p,p)->(p)", observed=ROWS)
    return values(pg.sample(5, **QUICK), "omega")


@offers("Latent rows must not be confined to a subspace")
def confined_rows(mended):
    sigma = pg.CovarianceLasso("omega", 3)
    confined = {} if mended else {"transform": pm.distributions.transforms.ZeroSumTransform([-1])}
    u = pm.MvNormal("u", np.zeros(3), sigma, shape=ROWS.shape, **confined)
    pm.Normal("y", u - u.mean(axis=1, keepdims=True), observed=ROWS)
    return run()


@offers("Keep its scales away from 0, in their priors and in initvals")
def scale_of_zero(mended):
    size = pm.Normal("size", 1.0, 0.1)
    pm.MvNormal("y", tau=pg.GraphicalLasso("omega", 3) * size**2, observed=ROWS)
    start = pm.modelcontext(None).initial_point() | {"size": np.array(1.0 if mended else 0.0)}
    return pg.PrecisionGibbs().step(start)[0]["size"]


@offers("Build the model again")
def data_listed_twice(mended):
    y = pm.MvNormal("y", tau=pg.GraphicalLasso("omega", 3), observed=ROWS)
    if not mended:
        pm.modelcontext(None).observed_RVs.append(y)
    return values(pg.sample(5, **QUICK), "omega")


@offers("Add it to var_names")
def missing_record(mended):
    pg.SpikeSlabPrecision("omega", 3, pi=pm.Data("pi", 0.3))
    return pg.edge_probabilities(sample(5, var_names=["omega", *["omega__pi"] * mended]))


@offers("store less with var_names")
def little_memory(mended):
    lasso()
    pm.Deterministic("large", pm.modelcontext(None)["omega"][0, 0] * np.ones(1000))
    idata = pg.sample(50, max_memory=1e4, var_names=["omega"] if mended else None, **QUICK)
    return values(idata, "omega")


@offers("is not supported here. Use pm.sample")
def other_backend(mended):
    lasso()
    trace = pm.backends.NDArray()
    return values((pm if mended else pg).sample(5, trace=trace, chains=1, **QUICK), "omega")


@offers("select_graph with rule='interval' or rule='shrinkage'")
def no_indicators(mended):
    lasso()
    idata = sample()
    rules = ("interval", "shrinkage") if mended else ("probability",)
    return [len(pg.select_graph(idata, rule=rule).edges) for rule in rules]


@offers("Name one of its matrices in var_name")
def only_a_graph(mended):
    graph = pg.BernoulliGraph("graph", 3)
    for name in "ab":
        pg.GWishart(name, graph)
    return pg.stein_estimate(sample(5), "a" if mended else "graph")


@offers("Pass mean")
def unknown_mean(mended):
    lasso()
    return pg.predict(sample(5), TABLE[[0]], mean=0 if mended else None)["mean"]


@offers("Summarise the whole trace, and select from the result")
def cut_trace(mended):
    with labelled_model("abc"):
        pg.SpikeSlabPrecision("omega", dims=("node", "node_"))
        idata, part = sample(5), {"node": ["a", "b"], "node_": ["a", "b"]}
    if mended:
        return pg.edge_probabilities(idata).sel(part)
    return pg.edge_probabilities(idata.sel(**part))


@offers("Pass exposure: that of the new rows")
def prediction_without_exposure(mended):
    counts = np.exp(TABLE + 2).round()
    idata = learn(counts, likelihood="poisson", exposure=np.full(60, 2.0), draws=5, **QUICK)
    return pg.predict(idata, counts[[0]], exposure=2.0 if mended else None)["mean"]


@offers("give learn_graph the number of rows as n")
def covariance_without_n(mended):
    return pg.edge_probabilities(learn(TABLE.cov(), n=60 if mended else None))


@offers("or use ScatterMatrix")
def covariance_as_rows(mended):
    if not mended:
        return learn(TABLE.cov())
    pg.ScatterMatrix("S", 59, tau=pg.GraphicalLasso("omega", 3), observed=59 * TABLE.cov())
    return run()


@offers("Call its to_undirected")
def directed_graph(mended):
    graph = nx.DiGraph([(0, 1), (1, 2)])
    return pm.draw(pg.GWishart.dist(graph.to_undirected() if mended else graph))


@offers("pass weights != 0")
def weighted_graph(mended):
    return pm.draw(pg.GWishart.dist(CYCLE / 2 != 0 if mended else CYCLE / 2))


@offers("for a large b use method='laplace'")
def noisy_constant(mended):
    rate = 500 * np.linalg.inv(pg.simulate.precision_matrix("circle", 8))
    method = "laplace" if mended else "monte_carlo"
    graph = nx.cycle_graph(8)
    return pg.gwishart_log_normalizer(
        graph, 500, rate, method=method, draws=30, random_seed=0
    ).value


@offers("Call its sort_index")
def dates_out_of_order(mended):
    table = TABLE.set_index(pd.date_range("2020", periods=60))[::-1]
    found = pg.rolling_graphs(table.sort_index() if mended else table, 60, draws=8, **QUICK)
    return found["probability"]


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("name", CASES)
def test_remedy(name):
    advice, case = CASES[name]
    with pm.Model(), pytest.raises((ValueError, UserWarning), match=advice):
        case(False)
    with pm.Model():
        assert np.isfinite(np.asarray(case(True))).all()
