"""Tempering and the moves of a short history, against enumeration and importance sampling."""

from contextlib import contextmanager

import exact
import numpy as np
import pymc as pm
import pytest
from exact_gwishart import enumerate_posterior, four_node_graphs, graph_features
from planted import plant
from scipy.special import expit, logit, logsumexp
from scripted import Script, assert_accepts, assert_close
from step.test_ratios import Run, cases
from support import MILD_ROWS, ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.components.missing_cells import ShortHistory, _OwnCoefficients
from pymc_graphs.step.tempering import Ladder

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
PAIRS = np.triu_indices(4, 1)
FOUR = np.random.default_rng(4).normal(size=(14, 4)) @ (np.eye(4) + 0.5 * np.eye(4, k=1))


@pytest.mark.slow
def test_a_tempered_graph_against_enumeration():
    with pm.Model():
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 4, 0.3))
        pm.MvNormal("y", tau=omega, observed=FOUR)
        graphs = values(sample(1500, step=pg.GWishartGibbs(tempering=3)), "graph")
    edges, chances = enumerate_posterior(
        lambda edges: logit(0.3) * edges.sum(-1), [(3, np.eye(4), len(FOUR), FOUR.T @ FOUR)]
    )
    exact.assert_matches(graph_features(graphs[..., *PAIRS]), (chances @ graph_features(edges), 0))


@pytest.mark.exhaustive
def test_enumeration_catches_levels_that_get_another_bonus_than_their_ratio_says(monkeypatch):
    plant(monkeypatch, Ladder.climb, "level * self.levels.step", "1.5 * level * self.levels.step")
    with pytest.raises(AssertionError, match="z = "):
        test_a_tempered_graph_against_enumeration()


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize(("v0", "corrected"), [(0.0, False), (0.1, True)])
def test_a_tempered_spike_and_slab_against_importance_sampling(v0, corrected):
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 3, v0, pi=0.3)
        pm.MvNormal("y", tau=omega + 0.2 * np.eye(3) if corrected else omega, observed=ROWS)
        draws = values(sample(800, step=pg.PrecisionGibbs(tempering=3)), "omega")
    prior = exact.spike_slab_prior(600_000, 3, v0, 1.0, 0.3)[0]
    weights = exact.normal_loglik(prior + 0.2 * corrected * np.eye(3), ROWS)
    reference = exact.weighted_mean(exact.matrix_features(prior), weights)
    exact.assert_matches(exact.matrix_features(draws), reference)


@cases(
    ["point mass", "G-Wishart"],
    [("point mass", Ladder.climb, "level * self.levels.step"), ("G-Wishart", Ladder.climb, "0.5")],
)
def test_a_step_of_the_ladder_has_the_ratio_of_the_levels_densities(prior, monkeypatch):
    """The levels' weights are arbitrary, so they are taken from a graph without edges."""
    with pm.Model() as model:
        if prior == "G-Wishart":
            omega, kind = pg.GWishart("omega", pg.BernoulliGraph("graph", 3, 0.9)), pg.GWishartGibbs
        else:
            omega, kind = pg.SpikeSlabPrecision("omega", 3, 0.0, pi=0.9), pg.PrecisionGibbs
        pm.MvNormal("y", tau=omega, observed=MILD_ROWS)
    run = Run(model, lambda rng: kind(tempering=2, rng=rng))
    chain, ladder = run.updater.chain, run.updater.chain.ladder
    ladder._visits[:], bonuses = 1000, []
    count = np.count_nonzero(np.triu(run.values()["omega"], 1))
    assert count > 0

    def note_the_odds():
        state = chain.state
        odds = (
            state.log_odds[0]
            if prior == "G-Wishart"
            else np.log(state.matrices[0].law._mixture.odds)
        )
        bonuses.append(odds[0, -1] - logit(0.9))

    def climbs(exponential):
        bonuses.clear()
        rng = Script({"climb.standard_exponential": [exponential, np.inf, np.inf]})
        chain.climb(rng, note_the_odds)
        return bool(bonuses)

    assert climbs(np.inf)
    log_ratio = ladder.levels.log_ratio
    assert_accepts(climbs, count * bonuses[0] + log_ratio(0, 1, 0.0))
    assert log_ratio(1, -1, count) == pytest.approx(-log_ratio(0, 1, count))


def test_a_ladder_comes_down_though_the_edges_drift():
    """Each level's mean is learned while the graph still fills up."""
    rows = pg.simulate.normal_data(pg.simulate.precision_matrix("random", 40), 200, random_seed=0)
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 40, 0.0, pi=0.1, initval=np.eye(40))
        pm.MvNormal("y", tau=omega, observed=rows / rows.std(axis=0))
        step = pg.PrecisionGibbs(tempering=5)
        sample(1, tune=100, chains=1, step=step)
    assert 100 < step.updaters[0].chain.ladder._visits.sum() < 2000


class IndependentEdges:
    """A sampler of 100 pairs, which redraws a fifth of them in a sweep."""

    def __init__(self, rng):
        self.rng, self.log_odds, self.present, self.sweeps = rng, 0.0, np.arange(100) < 50, 0

    def has_free_edges(self, state):
        return True

    def edges(self, state):
        return np.tile(self.present, 2)

    def sweep(self):
        self.sweeps += 1
        self.present[self.rng.permutation(100)[:20]] = self.rng.random(20) < expit(self.log_odds)

    @contextmanager
    def favouring_edges(self, state, bonus):
        self.log_odds += bonus
        yield
        self.log_odds -= bonus


@pytest.mark.parametrize("log_odds", [-0.5, 0.5])
def test_a_ladder_that_tuning_misled_neither_sticks_at_the_top_nor_stays_at_the_foot(log_odds):
    rng = np.random.default_rng(0)
    ladder, sampler, counts, used = Ladder(4), IndependentEdges(rng), [], set()
    for draw in range(-200, 4000):
        if draw == 0:
            sampler.log_odds, sampler.sweeps = log_odds, 0
        sampler.sweep()
        ladder.climb(rng, sampler, None, draw < 0, sampler.sweep)
        if draw >= 0:
            counts.append(sampler.present.sum())
            used.add(ladder.levels.step)
    assert 3 < sampler.sweeps / 4000 < 12
    assert len(used) < 12
    exact.assert_matches(np.reshape(counts[400:], (1, -1, 1)), (100 * expit([log_odds]), 0))


def test_tempering_needs_uncertain_edges():
    with pm.Model():
        pm.MvNormal("y", tau=pg.GraphicalLasso("omega", 3), observed=ROWS)
        with pytest.raises(ValueError, match="'omega' has no uncertain edges"):
            pg.PrecisionGibbs(tempering=3)
        with pytest.raises(ValueError, match="tempering"):
            pg.PrecisionGibbs(tempering=0)
        assert pg.PrecisionGibbs(tempering=1).tempering == 1


def four_node_prior(count):
    """Return W_G(3, I) draws for each graph, with weights: Atay-Kayis and Massam (2005)."""
    rng, matrices, weights = np.random.default_rng(0), [], []
    for graph in four_node_graphs()[1]:
        root, penalty = np.zeros((count, 4, 4)), np.zeros(count)
        for i in range(4):
            root[:, i, i] = np.sqrt(rng.chisquare(3 + graph[i, i:].sum(), count))
            for k in range(i + 1, 4):
                if graph[i, k]:
                    root[:, i, k] = rng.normal(size=count)
                else:
                    root[:, i, k] = -(root[:, :i, i] * root[:, :i, k]).sum(1) / root[:, i, i]
                    penalty -= 0.5 * root[:, i, k] ** 2
        matrices.append(root.swapaxes(1, 2) @ root * (graph + np.eye(4)))
        weights.append(penalty - logsumexp(penalty))
    return np.concatenate(matrices), np.concatenate(weights)


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("v0", "tempering", "nu"), [(0.1, None, None), (0.0, 1, None), (0.1, 1, 3.0)]
)
def test_a_young_fund_against_a_sum_over_all_graphs(v0, tempering, nu):
    rows, market = 0.6 * FOUR[:9], np.linspace(-0.5, 1.5, 9)
    rows[:6, 0] = np.nan
    with pm.Model():
        beta = pg.SpikeSlabCoefficients("beta", v0, 0.8)
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 4))
        mean = market[:, None] * beta * np.eye(4)[0]
        if nu is None:
            pm.MvNormal("y", mean, tau=omega, observed=rows)
        else:
            pm.MvStudentT("y", nu, mu=mean, tau=omega, observed=rows)
        # If the coefficients moved last, they would hide much of a fault in the graph's step.
        steps = [pg.CoefficientGibbs(), pg.GWishartGibbs(tempering=tempering)]
        idata = sample(1500, step=steps)
    prior, weights = four_node_prior(15_000)
    rng = np.random.default_rng(1)
    betas = rng.normal(size=len(prior)) * rng.choice([v0, 0.8], len(prior))
    errors = rows[6:] - betas[:, None, None] * market[6:, None] * np.eye(4)[0]
    marginal = np.linalg.inv(np.linalg.inv(prior)[:, 1:, 1:])
    for part, omega in ((errors, prior), (rows[:6, 1:], marginal)):
        squares = np.sum(part @ omega * part, axis=-1)
        losses = squares if nu is None else (nu + part.shape[-1]) * np.log1p(squares / nu)
        weights += 0.5 * np.sum(np.linalg.slogdet(omega)[1][:, None] - losses, axis=1)

    def features(matrices, betas):
        others = np.stack([betas, betas**2, betas * matrices[..., 0, 1]], -1)
        edges = graph_features((matrices[..., *PAIRS] != 0).astype(int))
        return np.concatenate([edges, exact.matrix_features(matrices), others], -1)

    draws = features(values(idata, "omega"), values(idata, "beta"))
    exact.assert_matches(draws, exact.weighted_mean(features(prior, betas), weights))


@pytest.mark.exhaustive
def test_that_sum_catches_a_prior_that_is_too_tight(monkeypatch):
    plant(
        monkeypatch,
        _OwnCoefficients.choose,
        "precisions[places]",
        "2 * precisions[places]",
    )
    with pytest.raises(AssertionError, match="z = "):
        test_a_young_fund_against_a_sum_over_all_graphs(0.1, None, None)


@cases(["Student t"], [("Student t", ShortHistory.step, "spreads[~lacks, None]")])
def test_a_young_fund_is_normal_given_its_rows_spreads(law, monkeypatch):
    rows, market, spreads = FOUR.copy(), np.linspace(-0.5, 1.5, 14), np.geomspace(0.4, 3.0, 14)
    rows[:9, 0] = np.nan
    with pm.Model() as model:
        mean = market[:, None] * pg.SpikeSlabCoefficients("beta", 0.1, 0.8) * np.eye(4)[0]
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 4))
        pm.MvStudentT("y", 3.0, mu=mean, tau=omega, observed=rows)
    run, seen = Run(model, pg.GWishartGibbs), []
    move = run.move(ShortHistory)
    move.begin(run.updater.chain)
    errors = move._rows / spreads[:, None]
    monkeypatch.setattr(move, "_draw_spreads", lambda rng, precision: spreads)
    monkeypatch.setattr(move, "_sweep", lambda rng, chain, unseen: seen.append(unseen))
    move.step(np.random.default_rng(0), run.updater.chain)
    ((_, _, scatter, (gram, cross, _, _)),), design = seen, (market / spreads)[9:, None]
    assert_close(scatter, errors[:9].T @ errors[:9])
    assert_close(gram, design.T @ design)
    assert_close(cross, errors[9:].T @ design)


def test_the_hand_written_fund_gets_the_sampler_of_sparse_sur():
    rows, market = FOUR.copy(), np.linspace(-1.0, 1.0, len(FOUR))[:, None]
    rows[:9, 0] = np.nan
    with pm.Model() as by_hand:
        alpha = pg.SpikeSlabCoefficients("alpha", v0=0.025, v1=0.5, shape=4)
        beta = pg.SpikeSlabCoefficients("beta", v0=5, v1=10, pi=1, shape=(1, 4))
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 4))
        pm.MvNormal("y", mu=alpha + market @ beta, tau=omega, observed=rows)
    for model in (by_hand, pg.sparse_sur(rows, market)):
        run = Run(model, pg.GWishartGibbs)
        places, design, _ = run.move(ShortHistory)._coefficients.choose(
            np.random.default_rng(0), model.initial_point(), rows.shape, 0
        )
        assert list(places) == [0, 4]
        np.testing.assert_allclose(design, np.column_stack([np.ones(len(rows)), market]))
        assert len(run.updater.chain.ladder) == 4


def young_column(tempering=None, gaps=6, p=3):
    rows = np.array(MILD_ROWS if p == 3 else np.random.default_rng(0).normal(size=(8, p)))
    rows[:gaps, 0] = np.nan
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", p, 0.0, pi=0.3), observed=rows)
        return model, pg.PrecisionGibbs(tempering=tempering)


@pytest.mark.parametrize(
    ("arguments", "is_tempered"),
    [({}, True), ({"gaps": 3}, False), ({"p": 31}, False), ({"tempering": 1}, False)],
)
def test_a_mostly_missing_column_of_a_small_graph_is_tempered_unasked(arguments, is_tempered):
    model, step = young_column(**arguments)
    step.step(model.initial_point())
    assert step.updaters[0].chain.ladder._visits.any() == is_tempered


@pytest.mark.slow
def test_cells_that_are_redrawn_at_each_level_against_importance_sampling():
    model, step = young_column()
    with model:
        draws = values(sample(1500, step=step), "omega")
    prior = exact.spike_slab_prior(600_000, 3, 0.0, 1.0, 0.3)[0]
    marginal = np.linalg.inv(np.linalg.inv(prior)[:, 1:, 1:])
    weights = exact.normal_loglik(prior, MILD_ROWS[6:])
    weights += exact.normal_loglik(marginal, MILD_ROWS[:6, 1:])

    def features(matrices):
        edges = matrices[..., *np.triu_indices(3, 1)] != 0
        return np.concatenate([exact.matrix_features(matrices), edges], -1)

    exact.assert_matches(features(draws), exact.weighted_mean(features(prior), weights))
