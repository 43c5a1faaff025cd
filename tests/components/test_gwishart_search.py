"""Learning the graph under the G-Wishart, against enumeration and published tables."""

import exact
import exact_gwishart as reference
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.linalg import toeplitz
from scipy.special import betaln
from support import ROWS, labelled_model, reference_data, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate

PAIRS = np.triu_indices(4, 1)
FAR = toeplitz([1.0, 0.7, 0.3, 0.2]) * np.outer([1, 2, 1, 0.5], [1, 2, 1, 0.5])
CYCLE_SCATTER = 6 * np.linalg.inv(toeplitz([1.0, 0.4, 0.0, 0.4]))


def symmetric(upper):
    matrix = np.zeros((6, 6))
    matrix[np.triu_indices(6)] = upper
    return matrix + np.triu(matrix, 1).T


def four_node_z(matrices, pi=(0.5,) * 6, draws=6000, **step):
    pi, matrix = np.array(pi), np.zeros((4, 4))
    matrix[PAIRS] = pi
    with pm.Model():
        graph = pg.BernoulliGraph("graph", 4, matrix + matrix.T)
        for m, (b, D, n, S) in enumerate(matrices):
            pg.ScatterMatrix(f"S{m}", n, tau=pg.GWishart(f"omega{m}", graph, b, D), observed=S)
        idata = sample(draws, gwishart_gibbs=step)
    found = values(idata, "graph")[..., *PAIRS]
    np.testing.assert_array_equal(values(idata, "omega0")[..., *PAIRS] != 0, found)
    np.testing.assert_allclose(pg.edge_probabilities(idata).to_numpy()[PAIRS], found.mean((0, 1)))
    with np.errstate(divide="ignore"):
        edges, posterior = reference.enumerate_posterior(
            lambda edges: np.log(np.where(edges, pi, 1 - pi)).sum(1), matrices
        )
    expected = posterior @ reference.graph_features(edges), 3e-4
    return exact.z_scores(reference.graph_features(found), expected).max()


@pytest.mark.slow
def test_enumeration_with_d_far_from_diagonal():
    assert four_node_z([(4, FAR, 6, CYCLE_SCATTER)], sweeps=2) < exact.LIMIT


@pytest.mark.exhaustive
def test_enumeration_tells_the_exchange_step_from_the_closed_form():
    case = [(10, np.linalg.inv(toeplitz([1, 0.45, 0, 0.45])), 0, np.zeros((4, 4)))]
    assert four_node_z(case, sweeps=3) < exact.LIMIT
    assert four_node_z(case, sweeps=3, normalizer="approximate") > exact.LIMIT


@pytest.mark.slow
def test_enumeration_with_a_thinned_auxiliary_chain():
    rate = np.diag([20.0, 10, 40, 20])
    assert four_node_z([(20, rate, 30, 5 * CYCLE_SCATTER)], draws=4000) < exact.LIMIT


@pytest.mark.slow
def test_shared_graph_with_forced_and_forbidden_edges():
    matrices = [(3, np.diag([1.0, 2, 3, 1]), 6, CYCLE_SCATTER), (5, FAR, 2, np.eye(4))]
    assert four_node_z(matrices, pi=(1, 0.3, 0.7, 0.6, 0, 0.5)) < exact.LIMIT


@pytest.mark.slow
def test_random_pi():
    with pm.Model():
        graph = pg.BernoulliGraph("graph", 4, pm.Beta("pi", 2, 3))
        pg.ScatterMatrix("S", 6, tau=pg.GWishart("omega", graph), observed=CYCLE_SCATTER)
        idata = sample(3000, tune=300)
    edges, posterior = reference.enumerate_posterior(
        lambda edges: betaln(2 + edges.sum(1), 9 - edges.sum(1)), [(3, np.eye(4), 6, CYCLE_SCATTER)]
    )
    draws = np.dstack([values(idata, "graph")[..., *PAIRS], values(idata, "pi")])
    exact.assert_matches(draws, (posterior @ np.column_stack([edges, (2 + edges.sum(1)) / 11]), 0))


@pytest.mark.exhaustive
def test_six_node_example_of_wang_and_li():
    circle = toeplitz([1, 0.5, 0, 0, 0, 0.4])
    with pm.Model():
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 6, 0.5))
        pg.ScatterMatrix("S", 18, tau=omega, observed=18 * np.linalg.inv(circle))
        idata = sample(30_000, gwishart_gibbs={"sweeps": 2})
    # fmt: off
    probability = symmetric([0, .969, .106, .085, .113, .850, 0, .980, .098, .081, .115,
                             0, .982, .098, .086, 0, .980, .106, 0, .970, 0])
    sigma = symmetric([5.211, -4.953, 4.746, -4.544, 4.338, -4.131, 6.461, -5.897, 5.378, -4.863,
                       4.345, 7.072, -6.204, 5.372, -4.547, 7.074, -5.890, 4.748, 6.452, -4.951,
                       5.214])
    omega = symmetric([1.139, .569, -.011, .006, -.013, .403, 1.175, .574, -.008, .005, -.014,
                       1.176, .574, -.008, .006, 1.175, .573, -.011, 1.175, .569, 1.138])
    # fmt: on
    draws = values(idata, "omega")
    np.testing.assert_allclose(pg.edge_probabilities(idata), probability, atol=0.01)
    np.testing.assert_allclose(np.linalg.inv(draws).mean((0, 1)), sigma, rtol=0.01)
    # The entries near zero are published to one or two digits.
    np.testing.assert_allclose(draws.mean((0, 1)), omega, rtol=0.01, atol=0.002)


@pytest.mark.parametrize(("normalizer", "expected"), [("exchange", 0.3), ("approximate", 0.317)])
@pytest.mark.slow
def test_prior_inclusion_without_data(normalizer, expected):
    with pm.Model():
        pg.GWishart("omega", pg.BernoulliGraph("graph", 20, 0.3))
        idata = sample(400, tune=30, gwishart_gibbs={"normalizer": normalizer})
    assert pg.edge_summary(idata)["probability"].mean() == pytest.approx(expected, abs=0.005)


@pytest.mark.exhaustive
def test_a_thinned_auxiliary_chain_still_removes_the_bias():
    found = {}
    for normalizer in ("exchange", "approximate"):
        with pm.Model():
            pg.GWishart("omega", pg.BernoulliGraph("graph", 30, 0.5), b=20)
            idata = sample(1000, tune=30, gwishart_gibbs={"normalizer": normalizer})
        shares = values(idata, "graph_n_edges", "sample_stats")[..., None] / 435
        found[normalizer] = exact.z_scores(shares, (0.5, 0)).max()
    assert found["exchange"] < exact.LIMIT < found["approximate"]


@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=pytest.mark.exhaustive if k else pytest.mark.slow) for k in range(5)],
)
def test_hundred_node_circle(seed):
    circle = toeplitz([1, 0.5, *np.zeros(97), 0.4])
    with pm.Model():
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 100))
        pm.MvNormal("y", tau=omega, observed=pg.simulate.normal_data(circle, 150, random_seed=seed))
        found = pg.edge_probabilities(sample(1000, tune=1000, var_names=["graph"])).to_numpy()
    assert found[np.triu(circle, 1) != 0].min() > 0.95
    assert found[circle == 0].max() < 0.2


@pytest.mark.slow
def test_marks_give_the_butterfly():
    marks = pd.read_csv(reference_data("marks.csv"))
    butterfly = nx.Graph(pd.read_csv(reference_data("marks_edges.csv")).to_numpy().tolist())
    with labelled_model(marks.columns):
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", pi=0.5, dims=("node", "node_")))
        pm.MvNormal("y", tau=omega, observed=(marks - marks.mean()) / marks.std())
        found = pg.select_graph(sample(1000))
    assert pg.simulate.graph_scores(found, butterfly)["mcc"] == 1


@pytest.mark.usefixtures("interpreted")
class TestModels:
    def build(self):
        graph = pg.BernoulliGraph("graph", 3)
        omega = pg.GWishart("omega", graph)
        pm.MvNormal("y", tau=omega, observed=ROWS)
        return graph, omega

    def test_graph_logp_and_draws(self):
        pi = np.array([[0, 0.2, 1], [0.2, 0, 0], [1, 0, 0]])
        graph, value = pg.BernoulliGraph.dist(3, pi), (pi > 0).astype(int)
        assert evaluate(pm.logp(graph, value)) == pytest.approx(np.log(0.2))
        for bad in (np.triu(value), value + np.eye(3, dtype=int), 0 * value):
            assert evaluate(pm.logp(graph, bad)) == -np.inf
        with pm.Model():
            pg.BernoulliGraph("graph", 3, pi)
            chain = values(sample(1000), "graph")
        for draws in (pm.draw(graph, 2000, random_seed=0)[None], chain):
            exact.assert_matches(draws.reshape(*draws.shape[:2], 9), (pi.ravel(), 0))

    def test_forward_draws_follow_their_graph(self):
        with pm.Model():
            graphs, omegas = pm.draw(list(self.build()), 20, random_seed=0)
        np.testing.assert_array_equal(omegas != 0, graphs + np.eye(3))

    @pytest.mark.parametrize("named", [0, 1])
    def test_naming_one_variable_claims_both(self, named):
        with pm.Model():
            step = pg.GWishartGibbs([self.build()[named]])
            assert [v.name for v in step.vars] == ["graph", "omega"]
            assert values(sample(step=step), "graph_n_flips", "sample_stats").any()

    def test_another_step_on_the_graph_is_refused(self):
        with pm.Model():
            graph, omega = self.build()
            with pytest.raises(ValueError, match=r"\['graph'\] must be sampled by GWishartGibbs"):
                sample(step=pm.Metropolis([graph]))
            with pytest.raises(ValueError, match="only GWishartGibbs may move"):
                sample(step=[pm.Metropolis([graph]), pm.Metropolis([omega])])

    def test_other_dependents_of_the_graph_are_refused(self):
        with pm.Model():
            pm.Potential("penalty", -1.0 * self.build()[0].sum())
            with pytest.raises(ValueError, match="'penalty' depends on it"):
                sample()

    @pytest.mark.parametrize("known", [False, True])
    def test_a_column_that_others_determine_draws_a_warning_before_sampling(self, known):
        rows = np.random.default_rng(0).normal(size=(100, 3))[:, [0, 1, 2, 0]] * 200

        def build(**options):
            with pm.Model():
                graph = np.ones((4, 4)) if known else pg.BernoulliGraph("graph", 4)
                omega = pg.GWishart("omega", graph, initval=start if known else None, **options)
                pm.MvNormal("y", tau=omega, observed=rows)
                pg.GWishartGibbs(method="column" if known else "auto")

        start = 100 * np.linalg.inv(rows.T @ rows + np.eye(4))
        with pytest.warns(UserWarning, match="other columns almost determine column [03]"):
            build()
        start = None
        build(D=np.diag(rows.var(axis=0)))  # any warning here is an error

    def test_bad_starts(self):
        with pm.Model():
            self.build()
            with pytest.raises(ValueError, match="where the graph has no edge"):
                sample(initvals={"omega": np.eye(3) + 0.1})
            with pytest.raises(ValueError, match="must be symmetric"):
                sample(initvals={"graph": np.tri(3, k=-1, dtype=np.int8)})
            with pytest.raises(ValueError, match="known graphs only"):
                pg.GWishartGibbs(method="clique")
