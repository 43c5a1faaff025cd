"""`Partition` and its step, against the enumeration of all labellings of four nodes."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from exact import LIMIT, assert_matches, normal_loglik, restrict, weighted_mean, z_scores
from hypothesis import given
from hypothesis import strategies as st
from planted import plant
from scipy.special import logsumexp
from scripted import Script, assert_accepts, assert_close, catches
from support import chain_precision, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.components.hyperparameters import Hyperparameter
from pymc_graphs.components.partition import PartitionBlock, _PartitionUpdater
from pymc_graphs.kernels.latent import partitions

LABELLINGS = np.array(list(itertools.product(range(4), repeat=4)))
GRAPH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
PAIRS = np.triu_indices(4, 1)
RUN = {"tune": 100, "cores": 1, "random_seed": 1, "progressbar": False}


def log_prior(labels):
    return evaluate(pm.logp(pg.Partition.dist(np.shape(labels)[-1]), np.asarray(labels)))


def features(labels):
    together = labels[..., PAIRS[0]] == labels[..., PAIRS[1]]
    parts = together, together.all(-1, keepdims=True), ~together.any(-1, keepdims=True), labels
    return np.concatenate(parts, axis=-1, dtype=float)


def enumerated(log_likelihoods):
    logs = log_prior(LABELLINGS) + log_likelihoods
    return np.exp(logs - logsumexp(logs)) @ features(LABELLINGS), 0.0


def test_the_density_sums_to_one_and_is_that_of_the_draws():
    assert logsumexp(log_prior(LABELLINGS)) == pytest.approx(0.0, abs=1e-9)
    assert log_prior([0, 1, 4, 0]) == log_prior([0, -1, 0, 0]) == -np.inf
    draws = pm.draw(pg.Partition.dist(4, size=10_000), random_seed=0)
    assert_matches(features(draws)[None], enumerated(0.0))
    assert np.exp(log_prior(np.zeros(200, int))) * 200 == pytest.approx(0.5, abs=0.001)


@given(st.lists(st.integers(0, 5), min_size=6, max_size=6), st.permutations(range(6)))
def test_the_density_ignores_the_order_of_nodes_and_of_labels(labels, order):
    labels, order = np.array(labels), np.array(order)
    assert np.ptp(log_prior([labels, labels[order], order[labels]])) < 1e-9


@pytest.mark.parametrize("arguments", [{}, {"p": 4, "dims": "node"}, {"p": 3, "shape": (2, 3)}])
def test_bad_sizes(arguments):
    with pm.Model(coords={"node": range(3)}), pytest.raises(ValueError, match="is one vector"):
        pg.Partition("z", **arguments)


def edges_log_likelihood(pi):
    return np.log(np.where(GRAPH[PAIRS], pi[..., *PAIRS], 1 - pi[..., *PAIRS])).sum(-1)


def by_pair(z, where=pt.where, equal=pt.eq):
    return where(equal(z[..., :, None], z[..., None, :]), 0.85, 0.1)


def by_label(z, where=pt.where, equal=pt.eq):
    """Each label has a density of its own, so that the labels are not exchangeable."""
    return where(equal(z[..., :, None], z[..., None, :]), 0.95 - 0.2 * z[..., None], 0.1)


def labels_under(pi, draws):
    with pm.Model() as model:
        pg.BernoulliGraph("graph", 4, pi(pg.Partition("z", 4)), observed=GRAPH)
        idata = sample(draws)
    assert read_plan(model).blocks_of(PartitionBlock)[0].is_pairwise == (pi is by_pair)
    return features(values(idata, "z"))


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("pi", [by_pair, by_label])
def test_the_step_against_enumeration(pi):
    exact = enumerated(edges_log_likelihood(pi(LABELLINGS, np.where, np.equal)))
    assert_matches(labels_under(pi, 2000), exact)


@pytest.mark.exhaustive
def test_a_slightly_wrong_correction_is_caught(monkeypatch):
    plant(monkeypatch, _PartitionUpdater._corrected_sweep, "- change >", "- 0.9 * change >")
    exact = enumerated(edges_log_likelihood(by_label(LABELLINGS, np.where, np.equal)))
    assert z_scores(labels_under(by_label, 6000), exact).max() > LIMIT


GAINS = np.random.default_rng(0).normal(size=(5, 5))
GAINS = np.tril(GAINS, -1) + np.tril(GAINS, -1).T
BY_COUNT = partitions.log_weights_by_count(5)


def log_posterior(labels):
    return log_prior(labels) + np.vdot(GAINS, labels[:, None] == labels) / 2


@catches(
    "latent.partitions: - across - <<log_proposal>>",
    "latent.partitions: -= <<math.lgamma(placed + EVENNESS)>>",
)
def test_the_ratios_of_a_split_and_of_its_merge(kernels):
    """The chance of each side is found from the logistic number at which the choice switches."""
    merged, move = np.array([2, 2, 2, 2, 0]), kernels["latent.partitions"].split_or_merge

    def run(start, logistics, exponential):
        numbers = {
            "random": np.arange(5) / 5,
            "logistic": logistics,
            "standard_exponential": exponential,
        }
        labels, rng = start.copy(), Script({f"split_or_merge.{k}": v for k, v in numbers.items()})
        return labels, move(rng, labels, GAINS, BY_COUNT)

    split, change = run(merged, [-50.0, 50.0], np.inf)
    assert list(split == split[1]) == [False, True, True, False, False]
    # Node 2 joins node 1, and node 3 then stays with node 0. Three labels are free.
    odds = GAINS[2, 1] - GAINS[2, 0], GAINS[3, 0] - GAINS[3, 1:3].sum() + np.log(4 / 5)
    log_proposal = -np.logaddexp(0, np.negative(odds)).sum() - np.log(3)
    log_ratio = log_posterior(split) - log_posterior(merged) - log_proposal
    assert_close(
        change, log_posterior(split) - log_prior(split) - log_posterior(merged) + log_prior(merged)
    )
    for start, ratio in ((merged, log_ratio), (split, -log_ratio)):
        assert_accepts(lambda e, z=start: np.any(run(z, [-50.0, 50.0], e)[0] != z), ratio)


@catches(
    "latent.partitions: (sizes[label] + <<EVENNESS>>)",
    "latent.partitions: <<math.lgamma(1.0 + EVENNESS)>>",
)
def test_the_odds_of_a_label(kernels):
    joined, alone = np.array([1, 1, 1, 3, 3]), np.array([0, 1, 1, 3, 3])

    def leaves(log_number):
        numbers = {"redraw_label.standard_exponential": [np.exp(log_number), 1.0, 1e99]}
        labels = joined.copy()
        kernels["latent.partitions"].redraw_label(Script(numbers), labels, GAINS, BY_COUNT, 0)
        return labels[0] != 1

    log_odds = log_posterior(alone) + np.log(3) - log_posterior(joined)
    assert_accepts(lambda number: not leaves(number), -log_odds)


ROWS = pg.simulate.normal_data(chain_precision(4), 6, random_seed=1)


def tilted_reference():
    """Only the definite matrices are kept, which tilts the labels and the hyperparameters."""
    rng, count = np.random.default_rng(0), 1_500_000
    labels = LABELLINGS[rng.choice(256, count, p=np.exp(log_prior(LABELLINGS)))]
    together = labels[:, PAIRS[0]] == labels[:, PAIRS[1]]
    pi, variance = rng.beta([3, 1], [1, 2], (count, 2)), [2, 0.2] / rng.gamma(3, 1, (count, 2))
    is_edge = rng.random(together.shape) < np.where(together, pi[:, :1], pi[:, 1:])
    widths = np.sqrt(np.where(together, variance[:, :1], variance[:, 1:]))
    omega, kept = restrict(rng, is_edge * widths * rng.normal(size=widths.shape), 1.0)
    found = np.hstack([features(labels), pi, np.log(variance), is_edge])[kept]
    return weighted_mean(found, normal_loglik(omega, ROWS))


@pytest.mark.slow
def test_labels_in_a_whole_model_with_its_tilt():
    with pm.Model() as model:
        z = pg.Partition("z", 4)
        together = pt.eq(z[:, None], z)
        pi = pt.where(together, pm.Beta("a", 3, 1), pm.Beta("b", 1, 2))
        variance = pt.where(together, pm.InverseGamma("c", 3, 2), pm.InverseGamma("d", 3, 0.2))
        omega = pg.SpikeSlabPrecision("omega", 4, v0=0, v1=pt.sqrt(variance), pi=pi)
        pm.MvNormal("y", tau=omega, observed=ROWS)
        idata = pg.sample(2500, **RUN)
    assert len(read_plan(model).blocks_of(Hyperparameter)) == 4
    a, b, c, d = (values(idata, name)[..., None] for name in "abcd")
    parts = (
        features(values(idata, "z")),
        a,
        b,
        np.log(c),
        np.log(d),
        values(idata, "omega")[..., *PAIRS] != 0,
    )
    reference = tilted_reference()
    assert_matches(np.concatenate(parts, axis=-1), reference)
    assert reference[0][6] < enumerated(0.0)[0][6] - 0.05


@pytest.mark.slow
def test_under_the_gwishart_there_is_no_tilt():
    with pm.Model():
        pg.GWishart("omega", pg.BernoulliGraph("graph", 4, by_pair(pg.Partition("z", 4))))
        idata = pg.sample(4000, **RUN)
    assert_matches(features(values(idata, "z")), enumerated(0.0))
