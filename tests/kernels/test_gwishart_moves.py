"""The moves on a G-Wishart graph one by one, against enumeration."""

from functools import cache
from itertools import combinations

import exact
import exact_gwishart as reference
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.special import logit

import pymc_graphs as pg
from pymc_graphs.kernels.gwishart import search
from pymc_graphs.kernels.gwishart.chain import GraphChain
from pymc_graphs.kernels.gwishart.column import column_sweep
from pymc_graphs.kernels.gwishart.search import Focus, choose_focus, transport
from pymc_graphs.kernels.gwishart.state import load, make_graph, refresh

PAIRS = np.triu_indices(4, 1)
B, D, N = 4.0, toeplitz([1.0, 0.3, 0.1, 0.0]), 12
SCATTER = N * toeplitz([1.0, 0.8, 0.7, 0.75]) * np.outer([1, -2, 1, 1], [1, -2, 1, 1])
FREE, CONSTRAINED = (0.5, 0.3, 0.6, 0.5, 0.4, 0.5), (1, 0.3, 0.6, 0.5, 0, 0.5)


def every_move(p):
    moves = [(j, k, -1) for j, k in combinations(range(p), 2)]
    moves += [(j, a, b) for j in range(p) for a, b in combinations(range(p), 2) if j not in (a, b)]
    return np.array(moves)


def start(b, rate, n, scatter, pi, aux_sweeps=2):
    p, rng = len(rate), np.random.default_rng(0)
    log_odds = np.full((p, p), -np.inf)
    log_odds[np.triu_indices(p, 1)] = logit(pi)
    log_odds = np.maximum(log_odds, log_odds.T)
    chain = GraphChain(p, [b], [rate], aux_sweeps)
    load(chain.state, 0, b + n, rate + scatter, np.eye(p))
    graph = make_graph(log_odds == np.inf)
    chain.fit_matrices(rng, graph, np.arange(1))
    chain.sweep(rng, graph, log_odds)
    return rng, chain, graph, log_odds


@cache
def enumerated(pi):
    with np.errstate(divide="ignore"):
        edges, posterior = reference.enumerate_posterior(
            lambda edges: np.log(np.where(edges, pi, 1 - np.array(pi))).sum(1), [(B, D, N, SCATTER)]
        )
    return posterior @ reference.graph_features(edges)


def transport_z(pi, extra_df=0.0):
    rng, chain, graph, log_odds = start(B, D, N, SCATTER, pi)
    state, moves, draws = chain.state, every_move(4), []
    claimed = state._replace(df=state.df + extra_df)
    for _ in range(15_000):
        transport(rng, claimed, graph, log_odds, chain.exchange, moves)
        assert np.array_equal(state.omega[0][PAIRS] != 0, graph.adjacent[PAIRS])
        column_sweep(rng, state, 0, graph)
        refresh(state, 0)
        draws.append(graph.adjacent[PAIRS])
    features = reference.graph_features(np.array(draws[200:], int)[None])
    return exact.z_scores(features, (enumerated(pi), 3e-4)).max()


@pytest.mark.slow
@pytest.mark.parametrize("pi", [pytest.param(FREE, marks=pytest.mark.slow), CONSTRAINED])
def test_transport_alone_gives_the_posterior(pi):
    assert transport_z(pi) < exact.LIMIT


@pytest.mark.exhaustive
def test_enumeration_catches_a_wrong_transport():
    assert transport_z(FREE, extra_df=2.0) > exact.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("pi", [FREE, CONSTRAINED])
def test_the_estimates_of_a_focused_sweep_are_unbiased(pi):
    rng, chain, graph, log_odds = start(B, D, N, SCATTER, pi)
    focus, estimates, draws = Focus(every_move(4), np.array([0, 2]), 2), np.zeros((2, 4, 4)), []
    for _ in range(10_000):
        search.sweep(rng, chain.state, graph, log_odds, chain.exchange, focus, *estimates)
        refresh(chain.state, 0)
        draws.append([*estimates[1][PAIRS], *estimates[0][PAIRS], *graph.adjacent[PAIRS]])
    exact.assert_matches(np.array(draws)[None, 200:], (np.tile(enumerated(pi)[:6], 3), 3e-4))


@given(st.integers(0, 2**32), st.integers(5, 20))
def test_transport_keeps_the_zeros_the_symmetry_and_the_inverse(seed, p):
    rows = pg.simulate.normal_data(pg.simulate.precision_matrix("ar1", p), 30, random_seed=seed)
    rng, chain, graph, log_odds = start(3.0, np.eye(p), 30, rows.T @ rows, 0.3, 0)
    state, before = chain.state, graph.adjacent.copy()
    transport(rng, state, graph, log_odds, chain.exchange, np.tile(every_move(p), (3, 1)))
    omega, waiting = state.omega[0], state.waiting[0]
    sigma = state.sigma[0] + state.left[0, :waiting].T @ state.right[0, :waiting]
    assert p < 10 or not np.array_equal(graph.adjacent, before)
    np.testing.assert_array_equal(omega, omega.T)
    np.testing.assert_array_equal(omega != 0, graph.adjacent | np.eye(p, dtype=bool))
    np.testing.assert_allclose(omega @ sigma, np.eye(p), atol=1e-8)
    assert np.linalg.eigvalsh(omega)[0] > 0


@pytest.mark.slow
def test_the_focus_frees_the_circle_and_keeps_its_posterior():
    p, pairs = 60, np.triu_indices(60, 1)
    rows = pg.simulate.normal_data(pg.simulate.precision_matrix("circle", p), 2 * p, random_seed=0)
    rows /= rows.std(axis=0)
    found = []
    for focused in (True, False):
        rng, chain, graph, log_odds = start(3.0, np.eye(p), 2 * p, rows.T @ rows, 2 / (p - 1), 0)
        if not focused:
            chain._finder.observe = lambda *_: None
        draws = []
        for _ in range(7000):
            chain.sweep(rng, graph, log_odds)
            draws.append(chain.inclusion[pairs])
        found.append(exact.chain_mean(np.array(draws)[None, 1000:]))
    (mean, error), (plain_mean, plain_error) = found
    doubtful = (mean > 0.1) & (mean < 0.9)
    assert doubtful.sum() >= 5
    assert np.all(
        (np.abs(mean - plain_mean) < exact.LIMIT * np.hypot(error, plain_error))[doubtful]
    )
    assert np.sum(plain_error[doubtful] ** 2) > 4 * np.sum(error[doubtful] ** 2)


def test_only_correlated_nodes_are_rivals():
    variance, rate = np.zeros((12, 12)), np.eye(12)
    variance[0, [1, 2, 3]], variance[4, 5], rate[1, 2] = [0.2, 0.15, 0.1], 0.01, -0.7
    focus = choose_focus(variance + variance.T, rate[None])
    assert focus.moves.tolist() == [[0, 1, -1], [0, 2, -1], [0, 3, -1], [0, 1, 2]]
    assert (focus.nodes.tolist(), focus.rounds) == ([0, 1, 2, 3], 1)
    shared = choose_focus(variance + variance.T, np.array([rate, rate]))
    assert (len(shared.moves), shared.rounds) == (0, 3)
