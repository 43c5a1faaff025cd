"""Every kind of larger model against importance sampling, and on a graph that it must find."""

from functools import cache

import exact
import numpy as np
import pytest
from any_model import CASES, build
from support import MILD_ROWS, chain_precision, sample, values

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental"),
    pytest.mark.filterwarnings("ignore:.*xtensor module is experimental"),
]
PRIORS = {
    "spike_slab": lambda: pg.SpikeSlabPrecision("matrix", 3, 0.1),
    "lasso": lambda: pg.GraphicalLasso("matrix", 3),
    "covariance": lambda: pg.SpikeSlabCovariance("matrix", 3, 0.1, lam=2),
    "learned": lambda: pg.GWishart("matrix", pg.BernoulliGraph("graph", 3, 0.5), D=2 * np.eye(3)),
}
# The quick run has three priors. The slow one has every pair.
QUICK = {("bound", "lasso")}


@cache
def prior_draws(prior, times=1):
    """Return independent draws. Repeated ones would understate a reference's error."""
    rng = np.random.default_rng(0)
    if prior == "learned":
        return exact.three_node_gwishart(30_000 * times) / 2
    if prior == "lasso":
        return exact.restrict(rng, rng.laplace(size=(900_000 * times, 3)), 1.0)[0]
    lam, count = (
        (2.0 if prior == "covariance" else 1.0),
        1_500_000 if prior == "covariance" else 600_000,
    )
    return exact.spike_slab_prior(count * times, 3, 0.1, 1.0, 0.5, lam)[0]


def features(matrices):
    """Add to the usual features which entries are zero, for the graph."""
    zeros = matrices[..., *np.triu_indices(3, 1)] == 0
    return np.concatenate([exact.matrix_features(matrices), zeros], axis=-1)


def largest_z(case, prior, draws=2500):
    idata = sample(draws, tune=300, model=build(PRIORS[prior], case, MILD_ROWS))
    matrices = prior_draws(prior)
    pair = (matrices, np.linalg.inv(matrices))[:: 1 if prior == "covariance" else -1]
    weights, others = CASES[case].reference(np.random.default_rng(1), *pair, MILD_ROWS)
    found = [values(idata, name).reshape(2, draws, -1) for name in others]
    reference = exact.weighted_mean(np.hstack([features(matrices), *others.values()]), weights)
    return exact.z_scores(np.dstack([features(values(idata, "matrix")), *found]), reference).max()


def pairs(cases, priors, every, quick=()):
    """Give each case to each prior. The slow tests take the priors in turn, once in ``every``."""
    for i, case in enumerate(cases):
        for j, prior in enumerate(priors):
            mark = pytest.mark.slow if i % every == j else pytest.mark.exhaustive
            yield pytest.param(case, prior, marks=[] if (case, prior) in quick else [mark])


@pytest.mark.sampled(slow=10)
@pytest.mark.parametrize(("case", "prior"), list(pairs(CASES, PRIORS, len(PRIORS), QUICK)))
def test_against_importance_sampling(case, prior):
    assert largest_z(case, prior) < exact.LIMIT


def simulate(case):
    """Return 800 rows of a chain of 8 nodes, as the case's model would make them."""
    rng = np.random.default_rng(1)
    rows, noise = normal_data(chain_precision(), 800, random_seed=0), rng.normal(size=(800, 8))
    if case in ("measurement error", "random error", "error and gaps", "no gradient"):
        return rows + 0.5 * noise
    if case == "mixture":
        return np.where(
            rng.random((800, 1)) < 0.7, rows, 2**0.5 * rows + 2 * (-1.0) ** np.arange(8)
        )
    return rows + {"non-centred": 0.7 * noise, "hidden factor": 0.5 * noise[:, :1]}.get(case, 0)


@pytest.mark.sampled(slow=3)
@pytest.mark.parametrize(
    ("case", "prior"),
    list(pairs([k for k in CASES if k != "bounded by an entry"], ["spike_slab", "learned"], 8)),
)
def test_each_model_finds_its_graph(case, prior):
    def declare():
        if prior == "learned":
            return pg.GWishart("matrix", pg.BernoulliGraph("graph", 8))
        return pg.SpikeSlabPrecision("matrix", 8)

    idata = sample(500, tune=500, chains=1, model=build(declare, case, simulate(case)))
    assert graph_scores(pg.select_graph(idata), chain_precision())["mcc"] == 1


@pytest.mark.sampled(quick=2)
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("case", [name for name, case in CASES.items() if case.conjugate])
def test_a_conjugate_term_in_another_spelling_is_always_accepted(case):
    with build(PRIORS["spike_slab"], case, MILD_ROWS) as model:
        step = pg.PrecisionGibbs()
    point = model.initial_point()
    for _ in range(6):
        point, (stats,) = step.step(point)
        assert stats["matrix_acceptance"] > 0.999
