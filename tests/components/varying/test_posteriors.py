"""Whole samplers against importance sampling, in which nothing is integrated out."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from components.varying.people import partial
from exact import LIMIT, assert_matches, restrict, weighted_mean, z_scores
from planted import plant
from scipy.special import gammaln
from support import MILD_ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.components.series.moves import SeriesRows
from pymc_graphs.kernels.latent import missing
from pymc_graphs.kernels.latent.varying import collapsed_log_density
from pymc_graphs.study.columns import Arguments
from pymc_graphs.study.designs import series
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.priors import SPIKE, slab_variance
from pymc_graphs.study.reading import read_study
from pymc_graphs.study.sizes import measure

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RUN = {"tune": 200, "cores": 1, "random_seed": 1, "progressbar": False}
RUN |= {"compute_convergence_checks": False}
ROWS, PERSON = 0.8 * MILD_ROWS[:, :2], np.array([0, 0, 0, 0, 1, 1, 1, 2])


def wishart(rng, nu, scale):
    """Bartlett's draws of order 2, with any leading dimensions."""
    shape = scale.shape[:-2]
    root = np.zeros(scale.shape)
    root[..., 0, 0], root[..., 1, 1] = (np.sqrt(rng.chisquare(nu - k, shape)) for k in (0, 1))
    root[..., 1, 0] = rng.normal(size=shape)
    root = np.linalg.cholesky(scale) @ root
    return root @ root.mT


def log_density(errors, precision, nu=None):
    """That of one row, whose NaN cells are left out."""
    seen = ~np.isnan(errors.reshape(-1, 2)[0])
    if not seen.all():
        precision = 1 / np.linalg.inv(precision)[:, seen][:, :, seen]
    errors = np.broadcast_to(errors[..., seen], precision.shape[:-1])
    squares, size = np.einsum("ni,nij,nj->n", errors, precision, errors), seen.sum()
    total = 0.5 * np.linalg.slogdet(precision)[1]
    if nu is None:
        return total - 0.5 * squares
    total += gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu)
    return total - (nu + size) / 2 * np.log1p(squares / nu)


def table_of(case):
    table = ROWS.copy()
    if case == "absent node":
        table[:4, 1] = np.nan
    elif case in ("t with gaps", "potential"):
        table[1, 0] = np.nan if case == "t with gaps" else table[1, 0]
    return table


def features(omega, own, excess, d, spread):
    parts = partial(omega), omega[..., 0, 1, None] != 0, np.log(omega.diagonal(0, -2, -1))
    parts += (
        partial(own)[..., 0],
        partial(own)[..., 0] ** 2,
        np.log(own[..., 0, :, :].diagonal(0, -2, -1)),
    )
    parts += np.log(excess)[..., None], np.log(d[..., 0, :]), np.log(d[..., 0, :]) ** 2, spread
    return np.concatenate(parts, axis=-1, dtype=float)


@functools.cache
def reference(case):
    rng, count = np.random.default_rng(0), 800_000
    entries = (rng.random((count, 1)) < 0.5) * rng.normal(size=(count, 1))
    if case == "gwishart":
        omega = wishart(rng, 4, np.broadcast_to(np.eye(2), (count, 2, 2)))
        apart = rng.chisquare(3, (count, 2, 1)) * np.eye(2)
        omega = np.where(entries[..., None] != 0, omega, apart)
    else:
        omega, _ = restrict(rng, entries, 1.0)
    count = len(omega)
    excess, spread = rng.gamma(2, 2, count), np.abs(0.5 * rng.normal(size=(count, 2)))
    d, nu = np.exp(0.2 + spread[:, None] * rng.normal(size=(count, 3, 2))), 2 + excess[:, None]
    own = wishart(rng, nu, omega[:, None] / d[..., None] / d[..., None, :] / nu[..., None, None])
    tails = 4.0 if case == "t with gaps" else None
    weights = sum(map(log_density, table_of(case), own.swapaxes(0, 1)[PERSON], [tails] * 8))
    if case == "potential":
        weights -= own[:, 0, 0, 0]
    return weighted_mean(features(omega, own, excess, d, spread), weights)


def posterior(case, draws, run=pg.sample):
    table = table_of(case)
    with pm.Model():
        if case == "gwishart":
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 2, 0.5))
        else:
            omega = pg.SpikeSlabPrecision("omega", 2, v0=0, v1=1, pi=0.5)
        d = pm.LogNormal("d", 0.2, pm.HalfNormal("spread", 0.5, shape=2), shape=(3, 2))
        nu = 2 + pm.Gamma("excess", 2, 0.5)
        own = pg.VaryingPrecision("own", omega / (d[:, :, None] * d[:, None, :]), nu)
        pg.VaryingPrecision("new", omega, nu)
        if case == "absent node":
            parts = [table[s == PERSON] for s in range(3)]
            scatters = np.array([part.T @ part for part in parts])
            pg.ScatterMatrix("S", np.bincount(PERSON), tau=own, observed=scatters)
        elif case == "t with gaps":
            pm.MvStudentT("y", 4, scale=pt.linalg.inv(own)[PERSON], observed=table)
        else:
            pm.MvNormal("y", cov=pt.linalg.inv(own)[PERSON], observed=table)
        if case == "potential":
            pm.Potential("extra", -own[0, 0, 0])
        idata = run(draws, **RUN)
    return features(*(values(idata, name) for name in ("omega", "own", "excess", "d", "spread")))


@pytest.mark.exhaustive
def test_individuals_under_pm_sample():
    def run(draws, **options):
        return sample(draws, tune=options["tune"])

    assert_matches(posterior("normal", 800, run), reference("normal"))


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("case", ["absent node", "t with gaps", "gwishart"])
def test_individuals(case):
    assert_matches(posterior(case, 3000), reference(case))


@pytest.mark.exhaustive
def test_individuals_that_cannot_be_integrated_out():
    assert_matches(posterior("potential", 1500), reference("potential"))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("case", "function", "right", "wrong"),
    [
        ("normal", collapsed_log_density, "(nu + counts) @", "(nu + 1.1 * counts) @"),
        ("absent node", missing.complete_scatter, "n - kept, size", "n - kept + 1, size"),
    ],
)
def test_a_slightly_wrong_move_of_individuals_is_caught(monkeypatch, case, function, right, wrong):
    plant(monkeypatch, function, right, wrong)
    assert z_scores(posterior(case, 3000), reference(case)).max() > LIMIT


# Three people with four prompts each. One gap is in a first row, and both start a lag.
# The people are much alike, or else importance sampling would be too noisy.
CELLS = np.random.default_rng(192).normal(size=(12, 2)).round(2)
CELLS[[4, 6], [1, 0]] = np.nan
DIARY = pd.DataFrame(CELLS).assign(id=np.repeat([0, 1, 2], 4), t=np.tile(range(4), 3))
NAMES = "omega", "omega_subject", "omega_first", "subject_mean", "mean", "lagged", "lagged_subject"
NAMES += "lagged_spread", "edge_spread"


def diary_features(omega, own, first, means, mean, lagged, own_lags, lag_spread, edge_spread):
    lead = omega.shape[:-2]
    parts = partial(omega), partial(own), np.log(own.diagonal(0, -2, -1)), partial(first)
    parts += np.log(first.diagonal(0, -2, -1)), means, means**2, mean, lagged, own_lags, own_lags**2
    return np.concatenate([x.reshape(*lead, -1) for x in (*parts, lag_spread, edge_spread)], -1)


@pytest.fixture
def narrow_priors(monkeypatch):
    """Importance sampling from the prior could not cope with the default widths."""
    for name in ("normal", "student_t"):
        monkeypatch.setattr(LIKELIHOODS[name], "intercept_width", 0.3)
    monkeypatch.setattr(series, "rounding_squares", lambda study: np.zeros((3, 2)))


def propose_mean(rng, rows, mean, between, first, own, lags):
    """Return a draw near a person's likely mean, and its density. Any proposal would be valid."""
    rest = np.eye(2) - lags
    total = rows[:, 1:].sum(axis=1)[:, None] - rows[:, :-1].sum(axis=1)[:, None] @ lags
    pull = mean[:, None] @ between + rows[:, :1] @ first + total @ own @ rest.mT
    precision = between + first + 3 * rest @ own @ rest.mT
    covariance = np.linalg.inv(precision)
    noise = 1.15 * (np.linalg.cholesky(covariance) @ rng.normal(size=(len(rows), 2, 1)))[..., 0]
    return (pull @ covariance)[:, 0] + noise, log_density(noise, precision / 1.15**2)


@functools.cache
def diary_reference(likelihood):
    """The priors' units are those that learn_graph measures. All else is written out here."""
    arguments = Arguments(subject="id", time="t")
    sizes, _ = measure(read_study(DIARY, "gwishart", "precision", likelihood, arguments, 1.0))
    rng, n, eye = np.random.default_rng(0), 400_000, np.eye(2)

    def network(level, has_edge):
        b = max(3.0, 1 / slab_variance(level) - 1)
        scale = np.broadcast_to(eye / ((b - 2) * level.scale**2), (n, 2, 2))
        apart = rng.chisquare(b, (n, 2, 1)) * scale
        return np.where(has_edge[:, None, None], wishart(rng, b + 1, scale), apart)

    def batch():
        omega = network(sizes.within, np.ones(n, bool))
        between = network(sizes.between, rng.random(n) < 0.5)
        mean = sizes.centre + 0.3 * sizes.spread * rng.normal(size=(n, 2))
        edge_spread, spread = rng.uniform(0, 3**-0.5, n), np.abs(0.5 * rng.normal(size=(n, 1, 2)))
        d, nu = np.exp(spread * rng.normal(size=(n, 3, 2))), edge_spread[:, None] ** -2.0
        own = wishart(
            rng, nu, omega[:, None] / d[..., None] / d[..., None, :] / nu[..., None, None]
        )
        first = wishart(rng, 2, np.broadcast_to(eye / (2 * sizes.unlagged**2), (n, 2, 2)))
        units, effect = sizes.lagged.scale, 1 - eye.astype(int)
        slab = np.where(eye, 0.5, units * np.sqrt(slab_variance(sizes.lagged)))
        in_slab = rng.random((n, 2, 2)) < rng.random((n, 2))[:, effect]
        lagged = np.where(in_slab, slab, SPIKE * np.where(eye, 1, units)) * rng.normal(
            size=(n, 2, 2)
        )
        lag_spread = np.abs(0.2 * rng.normal(size=(n, 2)))
        own_lags = (lag_spread[:, effect] * units)[:, None] * rng.normal(size=(n, 3, 2, 2))
        own_lags *= np.exp(0.5 * rng.normal(size=(n, 1, 2, 2)))
        own_lags += lagged[:, None]
        tails = rng.gamma(2, 10, n) if likelihood == "student_t" else None
        # A gap is drawn from a wide normal, and weighted by the ratio of its laws.
        noise = rng.normal(size=(n, 12, 2)) * np.isnan(CELLS)
        rows, weights = np.nan_to_num(CELLS) + 1.4 * noise, 0.5 * np.sum(noise**2, axis=(1, 2))
        means = np.empty((n, 3, 2))
        for s, part in enumerate(np.split(rows, 3, axis=1)):
            laws = between, first, own[:, s], own_lags[:, s]
            means[:, s], log_proposal = propose_mean(rng, part, mean, *laws)
            weights += log_density(means[:, s] - mean, between) - log_proposal
        for i, (s, t) in enumerate(zip(DIARY["id"], DIARY["t"], strict=True)):
            errors = rows[:, i] - means[:, s]
            if t:
                errors -= np.einsum("ni,nij->nj", rows[:, i - 1] - means[:, s], own_lags[:, s])
            weights += log_density(errors, own[:, s] if t else first, tails)
        parts = omega, own, first, means, mean, lagged, own_lags, lag_spread, edge_spread
        # Nearly all draws have next to no weight. Few of those are kept, with a larger weight.
        return diary_features(*parts), weights

    parts, level = [], None
    for _ in range(24):
        found, weights = batch()
        level = np.quantile(weights, 0.97) if level is None else level
        kept = weights > level - rng.standard_exponential(n)
        parts.append((found[kept], np.maximum(weights[kept], level)))
    return weighted_mean(*map(np.concatenate, zip(*parts, strict=True)))


def diary_posterior(likelihood):
    options = {"subject": "id", "time": "t", "pi": 1.0, "draws": 1500} | RUN
    idata = pg.learn_graph(DIARY, "gwishart", likelihood=likelihood, **options)
    return diary_features(*(values(idata, name) for name in NAMES))


@pytest.mark.exhaustive
@pytest.mark.usefixtures("narrow_priors")
@pytest.mark.parametrize("likelihood", ["normal", "student_t"])
def test_a_diary_with_gaps(likelihood):
    assert_matches(diary_posterior(likelihood), diary_reference(likelihood))


@pytest.mark.exhaustive
@pytest.mark.usefixtures("narrow_priors")
def test_one_row_too_many_in_a_diary_is_caught(monkeypatch):
    plant(monkeypatch, SeriesRows._draw_first, "[nu + strata", "[nu + 1 + strata")
    assert z_scores(diary_posterior("normal"), diary_reference("normal")).max() > LIMIT
