"""The G-Wishart on a known graph: constants, draws, density and Gibbs steps."""

import exact
import exact_gwishart as reference
import networkx as nx
import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.linalg import toeplitz
from support import COVARIANCE, ROWS, labelled_model, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.kernels.gwishart.cliques import maximal_cliques
from pymc_graphs.kernels.gwishart.law import Law, Structure, prime_components
from pymc_graphs.kernels.gwishart.ratio import log_matern

CYCLE = nx.to_numpy_array(nx.cycle_graph(4))
CHAIN = nx.to_numpy_array(nx.path_graph(3))
FAR = toeplitz([1.0, 0.7, 0.3, 0.2]) * np.outer([1, 2, 1, 0.5], [1, 2, 1, 0.5])


def random_case(p, density, seed):
    root = np.random.default_rng(seed).normal(size=(p, 2 * p))
    return nx.to_numpy_array(nx.gnp_random_graph(p, density, seed)), root @ root.T / p


def assert_covariance_identity(draws, adjacency, b, D):
    """E[sigma] = D / (b - 2) on the edges and the diagonal, and omega is 0 elsewhere."""
    free = (adjacency + np.eye(len(D))) != 0
    assert np.all(draws[..., ~free] == 0.0)
    free = np.triu(free)
    exact.assert_matches(np.linalg.inv(draws)[..., free], (D[free] / (b - 2), 0.0))


@given(st.integers(2, 9), st.floats(0.1, 0.9), st.integers(0, 10_000))
def test_components_are_prime_and_cover_the_graph(p, density, seed):
    adjacent = random_case(p, density, seed)[0] != 0
    parts, graph = prime_components(adjacent), nx.from_numpy_array(adjacent)
    assert sorted(node for part in parts for node in part.nodes[part.shared :]) == list(range(p))
    assert all(any({a, b} <= set(part.nodes) for part in parts) for a, b in graph.edges)
    assert all(part.complete for part in parts) == nx.is_chordal(graph)
    for nodes, shared, _ in parts:
        assert adjacent[np.ix_(nodes[:shared], nodes[:shared])].sum() == shared * (shared - 1)
        piece = graph.subgraph(nodes)
        for clique in nx.enumerate_all_cliques(piece):
            rest = piece.subgraph(set(nodes) - set(clique))
            assert not rest or nx.is_connected(rest)


@given(st.integers(2, 12), st.floats(0.1, 0.9), st.integers(0, 10_000))
def test_maximal_cliques(p, density, seed):
    adjacent = random_case(p, density, seed)[0] != 0
    nodes, starts = maximal_cliques(adjacent, 1000)
    expected = sorted(map(sorted, nx.find_cliques(nx.from_numpy_array(adjacent))))
    assert [part.tolist() for part in np.split(nodes, starts[1:-1])] == expected
    assert maximal_cliques(adjacent, len(expected) - 1) is None


@given(st.integers(2, 8), st.floats(0.1, 0.9), st.integers(0, 10_000))
def test_constant_of_a_decomposable_graph(p, density, seed):
    adjacency, D = random_case(p, density, seed)
    chordal = nx.complete_to_chordal_graph(nx.from_numpy_array(adjacency))[0]
    adjacency = nx.to_numpy_array(chordal, weight=None)
    found = pg.gwishart_log_normalizer(adjacency, 3.5, D)
    assert found == pytest.approx((reference.chordal_constant(adjacency, 3.5, D), 0.0))


@pytest.mark.slow
@pytest.mark.parametrize("b", [3, 40])
def test_constant_of_a_cycle_inside_a_larger_graph(b):
    adjacency, D = np.zeros((5, 5)), np.eye(5)
    adjacency[:4, :4], D[:4, :4] = CYCLE, FAR
    adjacency[4, :2] = adjacency[:2, 4] = 1
    value, error = pg.gwishart_log_normalizer(adjacency, b, D, draws=50_000, random_seed=0)
    triangle = reference.complete_constant(b, D[np.ix_([0, 1, 4], [0, 1, 4])])
    expected = reference.cycle_constant(CYCLE, b, FAR) + triangle
    expected -= reference.complete_constant(b, D[:2, :2])
    assert 0 < error < 0.005
    assert value == pytest.approx(expected, abs=4 * np.hypot(error, 0.002))


def test_standard_error_is_the_spread_over_seeds():
    runs = np.array(
        [pg.gwishart_log_normalizer(CYCLE, draws=500, random_seed=s) for s in range(99)]
    )
    assert runs[:, 0].std() == pytest.approx(runs[:, 1].mean(), rel=0.25)


def test_laplace_error_falls_as_one_over_b():
    gaps = []
    for b in (100, 400):
        value, error = pg.gwishart_log_normalizer(CYCLE, b, FAR, random_seed=0, draws=1_000_000)
        gaps.append(value - pg.gwishart_log_normalizer(CYCLE, b, FAR, method="laplace").value)
    assert 20 * error < gaps[1] < 0.05
    assert gaps[1] == pytest.approx(gaps[0] / 4, abs=4 * error)


def test_the_hundred_node_circle_does_not_underflow():
    omega = pg.simulate.precision_matrix("circle", 100)
    rows = pg.simulate.normal_data(omega, 150, random_seed=0)
    found = pg.graph_log_marginal_likelihood(omega != 0, rows.T @ rows, 150, random_seed=0)
    assert found.standard_error < 0.05


@pytest.mark.slow
def test_marginal_likelihood_is_the_mean_likelihood():
    draws = pm.draw(pg.GWishart.dist(CHAIN, 5, 3 * COVARIANCE, size=40_000), random_seed=0)
    likelihood = np.exp(exact.normal_loglik(draws, ROWS[:3]) - 4.5 * np.log(2 * np.pi))
    found = pg.graph_log_marginal_likelihood(CHAIN, ROWS[:3].T @ ROWS[:3], 3, 5, 3 * COVARIANCE)
    assert np.exp(found.value) == pytest.approx(likelihood.mean(), abs=4 * likelihood.std() / 200)


def test_an_unreliable_estimate_warns():
    with pytest.warns(UserWarning, match="effective draws"):
        pg.gwishart_log_normalizer(random_case(40, 0.3, 0)[0], draws=200, random_seed=0)


@pytest.mark.parametrize("order", [1.01, 1.5, 8.0, 50.0])
@pytest.mark.parametrize("x", [1e-3, 0.7, 12.0, 400.0])
def test_matern(order, x):
    expected = (
        np.log(2 * special.kve(order, x)) - x + order * np.log(x / 2) - special.gammaln(order)
    )
    assert log_matern(order, -x) == pytest.approx(expected, abs=1e-8)


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("route", ["draw_exactly", "draw_by_chain"])
def test_prior_draws(route):
    adjacency, D = random_case(9, 0.35, 3)
    law, rng = Law(Structure(adjacency), 9.0, D), np.random.default_rng(0)
    assert law.structure.incomplete
    count = 8000 if route == "draw_exactly" else 300
    draws = np.array([getattr(law, route)(rng) for _ in range(count)])
    assert_covariance_identity(draws[None], adjacency, 9.0, D)


def test_draws_fall_back_to_the_chain():
    adjacency = random_case(40, 0.3, 0)[0]
    assert Law(Structure(adjacency), 3.0, np.eye(40)).draw_exactly(np.random.default_rng(0)) is None
    draws = pm.draw(pg.GWishart.dist(adjacency, size=25), random_seed=0)
    # tr(D omega) is chi-squared, by the law's behaviour under rescaling.
    exact.assert_same_law(np.trace(draws, axis1=1, axis2=2), stats.chi2(120 + adjacency.sum()).cdf)


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "column", "edgewise", "clique"])
@pytest.mark.parametrize("family", ["circle", "random", "two_clique"])
def test_table_1_of_wang_and_li(family, method):
    omega = pg.simulate.precision_matrix(family, 10, edge_probability=0.3, random_seed=1)
    adjacency, scatter = (omega != 0) & ~np.eye(10, dtype=bool), 100 * np.linalg.inv(omega)
    with pm.Model():
        pg.ScatterMatrix("S", 100, tau=pg.GWishart("omega", adjacency), observed=scatter)
        idata = sample(3000, tune=300, gwishart_gibbs={"method": method})
    assert_covariance_identity(values(idata, "omega"), adjacency, 103, np.eye(10) + scatter)


@pytest.mark.exhaustive
def test_random_b_and_d_on_a_decomposable_graph():
    with pm.Model():
        b, size = pm.Uniform("b", 2.5, 8), pm.LogNormal("size")
        pm.MvNormal("y", tau=pg.GWishart("omega", CHAIN, b, size * COVARIANCE), observed=ROWS)
        idata = sample(2000, tune=300)
    grid = np.stack(np.meshgrid(2.5 + 5.5 * (np.arange(20) + 0.5) / 20, np.linspace(-4, 4, 30)), -1)
    grid = grid.reshape(-1, 2)
    logs = [
        reference.chordal_constant(CHAIN, b + 8, np.exp(t) * COVARIANCE + ROWS.T @ ROWS)
        - reference.chordal_constant(CHAIN, b, np.exp(t) * COVARIANCE)
        - t**2 / 2
        for b, t in grid
    ]
    draws = np.stack([values(idata, "b"), np.log(values(idata, "size"))], -1)
    exact.assert_matches(draws, (special.softmax(logs) @ grid, 0.002))


@pytest.mark.usefixtures("interpreted")
class TestDistribution:
    def test_logp_on_the_complete_graph(self):
        found = evaluate(pm.logp(pg.GWishart.dist(np.ones((4, 4)), 3.5, FAR), np.eye(4) + 0.2))
        assert found == pytest.approx(
            stats.wishart(6.5, np.linalg.inv(FAR)).logpdf(np.eye(4) + 0.2)
        )

    def test_logp_is_normalised_for_random_b_and_d(self):
        with pm.Model() as model:
            b, size = pm.Uniform("b", 3, 8, default_transform=None), pm.Flat("size")
            omega = pg.GWishart("omega", CHAIN, b, size * COVARIANCE)
        point = {"b": 4.5, "size": 2.0, "omega_free__": np.array([1.0, 0, 1, 0, 1])}
        expected = -COVARIANCE.trace() - reference.chordal_constant(CHAIN, 4.5, 2 * COVARIANCE)
        assert model.compile_logp([omega])(point) == pytest.approx(expected)

    def test_logp_off_the_graph(self):
        assert evaluate(pm.logp(pg.GWishart.dist(CYCLE), np.eye(4) + 0.2)) == -np.inf

    def test_labelled_graph_follows_the_dims(self):
        with labelled_model("abc"):
            pg.GWishart("omega", nx.Graph([("c", "a"), ("a", "b")]), dims=("node", "node_"))
            idata = sample(5)
        assert sorted(pg.select_graph(idata).edges) == [("a", "b"), ("a", "c")]

    def test_graph_in_data_may_change(self):
        with pm.Model():
            pg.GWishart("omega", pm.Data("graph", CHAIN))
            pm.set_data({"graph": 1 - CHAIN})
            assert list(pg.select_graph(sample(5)).edges) == [(0, 2)]

    @pytest.mark.parametrize(
        ("kwargs", "message"),
        [
            ({"b": 2}, "b must be finite and greater than 2"),
            ({"D": np.ones((3, 3)) - np.eye(3)}, "D must be positive definite"),
            ({"D": np.eye(2)}, "D must be a 3 x 3"),
            ({"graph": np.triu(CHAIN)}, "graph must be symmetric"),
            ({"graph": CHAIN / 2}, "only 0 and 1"),
            ({"graph": np.ones((2, 3))}, "graph must be a square"),
            ({"graph": nx.DiGraph(CHAIN)}, "undirected"),
            ({"graph": nx.path_graph("abx"), "dims": ("node", "node_")}, r"lacks \['c'\]"),
            ({"graph": CYCLE, "dims": ("node", "node_")}, "p is 4, but dims"),
            ({"initval": COVARIANCE}, r"initval must be 0 at \[0, 2\]"),
        ],
    )
    def test_bad_arguments(self, kwargs, message):
        with labelled_model("abc"), pytest.raises(ValueError, match=message):
            pg.GWishart("omega", **({"graph": CHAIN} | kwargs))

    def test_random_parameters_need_a_known_constant(self):
        with pm.Model():
            size, graph = pm.HalfNormal("size"), pg.BernoulliGraph("graph", 4)
            for arguments in ((CYCLE, 3 + size), (CYCLE, 3, size * FAR), (graph, 3 + size)):
                with pytest.raises(ValueError, match="only on a constant, decomposable graph"):
                    pg.GWishart("omega", *arguments)
            with pytest.raises(ValueError, match="BernoulliGraph itself"):
                pg.GWishart("omega", 1 - graph)

    def test_warning_when_d_swamps_the_data(self):
        with pm.Model():
            pm.MvNormal("y", tau=pg.GWishart("omega", CHAIN), observed=ROWS / 100)
            with pytest.warns(UserWarning, match="scale with D="):
                pg.GWishartGibbs()
