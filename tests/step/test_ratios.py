"""The acceptance ratio of each move outside the kernels, against PyMC's logp.

Each test also runs with slips of 0.1% planted in the move, and must then fail.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import cholesky, inv
from densities import derivative, free_entries, from_entries, log_normal, metropolis_log_ratio
from planted import plant
from scipy import stats
from scripted import Mismatch, Script, assert_accepts, assert_close, assert_holds_below
from support import MILD_ROWS

import pymc_graphs as pg
from pymc_graphs.components import shrinkage
from pymc_graphs.components.gwishart import _GWishartProposer
from pymc_graphs.components.latent_layer.moves import LatentRows, LayerScales, drift
from pymc_graphs.components.nonconjugate import Walk, _Place
from pymc_graphs.components.nonconjugate.sweep import CorrectedSweep, known_statistics
from pymc_graphs.components.regression import correction
from pymc_graphs.components.regression.correction import CorrectedMove, _log_prior
from pymc_graphs.components.row_scales import ShareScale
from pymc_graphs.kernels.latent.regression import draw_coefficients
from pymc_graphs.step.hamiltonian import hamiltonian_move
from pymc_graphs.step.sampler import Scaling

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
PATH, UNITS = np.eye(3, k=1) + np.eye(3, k=-1), np.array([0.8, 1.0, 1.3])
COUNTS = np.array([[0, 1, 2], [2, 2, 1], [0, 0, 1], [1, 2, 0]])
PRIORS = {
    "spike": lambda: pg.SpikeSlabPrecision("matrix", 3, 0.1, lam=1.4, scale=UNITS),
    "point mass": lambda: pg.SpikeSlabPrecision("matrix", 3, 0.0, pi=0.9 * PATH),
    "covariance": lambda: pg.SpikeSlabCovariance("matrix", 3, 0.1, lam=2.0, scale=UNITS),
    "G-Wishart": lambda: pg.GWishart("matrix", PATH, 4.0, np.eye(3) + 0.2),
}
STEPS = {"covariance": pg.CovarianceGibbs, "G-Wishart": pg.GWishartGibbs}


def cases(right, slips):
    """Run a test on each of the ``right`` cases, and on each slip with the case that it names."""

    def decorate(test):
        def run(case, slip, monkeypatch):
            if slip is None:
                test(case, monkeypatch)
                return
            function, expression = slip
            plant(monkeypatch, function, expression, f"(1.001 * ({expression}))")
            with pytest.raises(Mismatch):
                test(case, monkeypatch)

        listed = [pytest.param(case, None, id=str(case)) for case in right]
        listed += [
            pytest.param(case, slip, id=f"slip in {slip[1]}", marks=pytest.mark.slow)
            for case, *slip in slips
        ]
        return pytest.mark.parametrize(("case", "slip"), listed)(run)

    return decorate


def covariance_under(prior):
    matrix = PRIORS[prior]()
    return matrix if prior == "covariance" else inv(matrix)


class Run:
    """A step after some draws, with PyMC's densities of the untransformed variables."""

    def __init__(self, model, kind):
        with model:
            self.step = kind(rng=0)
        (self.updater,), self.point = self.step.updaters, model.initial_point()
        for _ in range(5):
            self.point = self.step.step(self.point)[0]
        self.step.stop_tuning()
        self.point = self.step.step(self.point)[0]
        rvs = [rv for rv in model.free_RVs if not rv.name.endswith("__seal")]
        self._names = [rv.name for rv in rvs]
        compile = {"on_unused_input": "ignore", "inputs": model.value_vars}
        self._untransform = model.compile_fn(model.replace_rvs_by_values(rvs), **compile)
        plain = pm.model.transform.conditioning.remove_value_transforms(model)
        free = [plain[name] for name in self._names]
        compile["inputs"] = [plain.rvs_to_values[rv] for rv in free]
        self.logp = plain.compile_fn(plain.logp(free + plain.observed_RVs), **compile)
        self.log_likelihood = plain.compile_fn(plain.observedlogp, **compile)

    def values(self):
        return dict(zip(self._names, self._untransform(self.point), strict=True))

    def move(self, kind):
        return next(move for move in self.updater.moves if isinstance(move, kind))

    def make(self, kind, times=1):
        """Make steps of one move, and write the chain's state to the point."""
        chain, rng = self.updater.chain, np.random.default_rng(0)
        for _ in range(times):
            chain = self.move(kind).step(rng, chain)
        chain = chain.stored()
        for move in self.updater.moves:
            chain = move.store(None, chain)
        self.point = dict(chain.point)


def accept_some(monkeypatch, pattern):
    """Decide each proposal of a `Scaling` by the pattern. Return the accepted ones' log ratios."""
    accepted, decisions, settle = [], iter(pattern), Scaling.settle

    def decide(self, rng, log_ratio):
        if passes := next(decisions):
            accepted.append(log_ratio)
        return settle(self, np.random.default_rng(0), np.inf if passes else -np.inf)

    monkeypatch.setattr(Scaling, "settle", decide)
    return accepted


def log_stretch(old, new):
    """Return the log Jacobian of a map that multiplies each free number by a constant."""
    return np.log(new[old != 0] / old[old != 0]).sum()


def test_a_scaling_is_accepted_with_the_chance_that_its_ratio_gives():
    def accepts(exponential):
        scaling = Scaling.__new__(Scaling)
        scaling.matrices, scaling.proposed, scaling._proposed_value = np.zeros(1), np.ones(1), 0.0
        scaling.settle(Script({"settle.standard_exponential": exponential}), -0.7)
        return scaling.matrices[0] == 1.0

    assert_accepts(accepts, -0.7)


@cases(
    PRIORS,
    [
        ("spike", Scaling.propose, "float(logs @ self._free)"),
        ("covariance", ShareScale.step, "proposed - value"),
        ("G-Wishart", _GWishartProposer.log_prior, "(self.b[m] - 2.0)"),
        ("spike", shrinkage._ShrinkageProposer.__init__, "held.units**2"),
    ],
)
def test_the_move_of_a_shared_scale(prior, monkeypatch):
    with pm.Model() as model:
        s = pm.LogNormal("s", 0.1, 0.4, shape=3)
        pm.MvNormal("y", cov=covariance_under(prior) * pt.outer(s, s), observed=MILD_ROWS)
        pm.Normal("other", s[0], observed=0.4)
    run = Run(model, STEPS.get(prior, pg.PrecisionGibbs))
    before, ratios = run.values(), accept_some(monkeypatch, [True, True, False, True])
    run.make(ShareScale)
    after = run.values()
    jacobian = log_stretch(np.triu(before["matrix"]), after["matrix"])
    jacobian += log_stretch(before["s"], after["s"])
    assert_close(sum(ratios), run.logp(after) - run.logp(before) + jacobian)


def layer_model(prior, spelling):
    """Latent rows with a mean, beside a conjugate term. A multinomial ties a row's cells."""
    with pm.Model() as model:
        sigma, mu = covariance_under(prior), pm.Normal("mu", 0.2, 0.5, shape=3)
        if spelling == "white":
            rows = mu + pm.Normal("u", shape=(4, 3)) @ cholesky(sigma).T
            pm.Multinomial("y", COUNTS.sum(1), pm.math.softmax(rows, axis=-1), observed=COUNTS)
        else:
            rows = mu + pm.MvNormal("u", np.zeros(3), sigma, shape=(4, 3))
            pm.Poisson("y", pt.exp(rows), observed=COUNTS)
        pm.MvNormal("seen", cov=sigma, observed=MILD_ROWS[:3])
    return model


@cases(
    [*((prior, "centred") for prior in PRIORS), ("spike", "white")],
    [
        (("spike", "centred"), LayerScales._rescale, "entries - n"),
        (("spike", "centred"), LayerScales._rescale, "moved.sum() - products.sum()"),
        (("spike", "white"), LayerScales._rescale, "after[unit] - before[unit]"),
    ],
)
def test_the_move_of_a_layers_scales(case, monkeypatch):
    run = Run(layer_model(*case), STEPS.get(case[0], pg.PrecisionGibbs))
    before, ratios = run.values(), accept_some(monkeypatch, 2 * [True, False, True])
    run.move(LayerScales).state.period = 1
    run.make(LayerScales, times=2)  # one of the two moves scales the mean as well
    after = run.values()
    assert np.any(before["mu"] != after["mu"])
    jacobian = log_stretch(np.triu(before["matrix"]), after["matrix"])
    jacobian += sum(log_stretch(before[name], after[name]) for name in ("u", "mu"))
    assert_close(sum(ratios), run.logp(after) - run.logp(before) + jacobian)


@cases(
    ["spike"],
    [("spike", drift, "np.vdot(rows, pull)"), ("spike", hamiltonian_move, "energy + value")],
)
def test_the_drift_of_a_layer(prior, monkeypatch):
    run = Run(layer_model(prior, "centred"), pg.PrecisionGibbs)
    layer, values = run.move(LatentRows), run.values()
    law = layer._law(values["matrix"])

    def move(x, momentum, uniform=0.0):
        rng = Script(
            {
                "hamiltonian_move.standard_normal": np.array(momentum),
                "hamiltonian_move.random": uniform,
            }
        )
        state = x[3:].reshape(4, 3), [x[:3]]
        rows, (mu,) = drift(rng, layer.state.drift, layer.layer.density, *state, law, 0.0)
        return np.r_[mu, rows.ravel()], log_normal(momentum)

    def logp(x):
        return run.logp(values | {"mu": x[:3], "u": x[3:].reshape(4, 3)})

    x, momentum = np.r_[values["mu"], values["u"].ravel()], [1.5, -2.0, 1.0]
    log_ratio = metropolis_log_ratio(move, move, x, momentum, np.zeros(3), logp)
    assert log_ratio < 0
    assert_holds_below(lambda u: np.any(move(x, momentum, u)[0] != x), np.exp(log_ratio), 1e-7)


def corrected_run(prior, likelihood="error"):
    with pm.Model() as model:
        sigma = covariance_under(prior)
        if likelihood == "error":
            pm.MvNormal("seen", cov=sigma, observed=MILD_ROWS[:3])
            pm.MvNormal("y", cov=sigma + 0.3 * np.eye(3), observed=MILD_ROWS)
        else:
            spreads = pt.sqrt(pt.diagonal(sigma))
            pm.MvNormal("y", cov=sigma / pt.outer(spreads, spreads), observed=MILD_ROWS)
    return Run(model, STEPS.get(prior, pg.PrecisionGibbs))


@cases(
    [*((prior, "error") for prior in PRIORS), ("spike", "correlation")],
    [
        (("spike", "error"), Walk.block, "slack - change"),
        (("covariance", "error"), Walk._settle, "trial[2] - self.value"),
        (("spike", "correlation"), _Place.stand_in, "np.log(ratios)"),
    ],
)
def test_the_correction_of_a_block(case, monkeypatch):
    """The proposal is reversible for the prior times the conjugate term that it is handed."""
    run, block, chances, is_anchored = corrected_run(*case), Walk.block, [], []

    def log_weight(matrix, total, surrogate):
        precision = np.linalg.inv(matrix) if case[0] == "covariance" else matrix
        (n,), (scatter,), (weight,) = *total, surrogate.weight
        value = run.log_likelihood({"matrix": matrix})
        value -= 0.5 * (n * np.linalg.slogdet(precision)[1] - np.sum(scatter * precision))
        is_anchored.append(weight > 0)
        if weight:  # the anchors are the mean squares of that many rows
            scales = np.linalg.inv(precision).diagonal() / weight
            value += stats.chi2.logpdf(surrogate.variances[0], weight, scale=scales).sum()
        return value

    def watched(walk, rng, proposer, total, surrogate, *cells):
        old, proposals = walk.matrices[0].copy(), []
        walk._try = lambda slots, new: proposals.append(new[0]) or Walk._try(walk, slots, new)
        chance = block(walk, rng, proposer, total, surrogate, *cells)
        for new in proposals:
            weights = [log_weight(matrix, total, surrogate) for matrix in (old, new)]
            chances.append((chance, min(1.0, np.exp(weights[1] - weights[0]))))
        del walk._try
        return chance

    monkeypatch.setattr(Walk, "block", watched)
    for _ in range(12):
        run.point = run.step.step(run.point)[0]
    assert all(is_anchored) == (case[1] == "correlation")
    assert sum(chance < 0.99 for chance, _ in chances) >= 3
    assert_close(*np.transpose(chances))


@cases(
    PRIORS,
    [
        ("point mass", Walk.nudge, "2 + free.sum()"),
        ("covariance", Walk.nudge, "trial[1][0].conjugate(*terms)"),
        ("G-Wishart", Walk.nudge, "proposer.log_prior(m, new)"),
    ],
)
def test_a_nudge(prior, monkeypatch):
    run = corrected_run(prior)
    sweep, chain, matrix = run.move(CorrectedSweep), run.updater.chain, run.values()["matrix"]
    (proposer,) = chain.sampler.proposers(np.random.default_rng(0), chain.state, matrix[None])
    kind, graph = chain.sampler.variables[0].kind, matrix != 0

    def nudge(cell, step, x, uniform=0.0):
        walk = Walk(sweep._correction.nonconjugate, [], kind, from_entries(x, graph)[None])
        rng = Script({"_settle.random": uniform})
        walk.nudge(rng, proposer, 0, known_statistics(chain), cell, step)
        return free_entries(walk.matrices[0], graph)

    for cell in [(1, 3), (0, 3), (1, 1), tuple(np.argwhere(np.tril(graph, -1))[0])]:
        old, step = free_entries(matrix, graph), 0.1
        new = nudge(cell, step, old)
        assert_close(nudge(cell, -step, new), old)
        logps = [run.logp({"matrix": from_entries(x, graph)}) for x in (old, new)]
        jacobian = np.linalg.slogdet(derivative(partial(nudge, cell, step), old))[1]
        log_ratio = logps[1] - logps[0] + jacobian
        if log_ratio > 0:
            old, step, log_ratio = new, -step, -log_ratio
        moves = partial(nudge, cell, step, old)
        assert_holds_below(lambda u, f=moves, x=old: np.any(f(u) != x), np.exp(log_ratio), 1e-7)


@cases(
    [0.1, 0.0],
    [
        (0.0, CorrectedMove._settle, "slopes @ change"),
        (0.0, CorrectedMove.sweep, "0.5 * curvature * step"),
        (0.1, _log_prior, "spike - weights[0]"),
    ],
)
def test_the_blocks_and_nudges_of_coefficients(v0, monkeypatch):
    """A block is drawn under the prior and the quadratic that it gets. A nudge is symmetric."""
    X = MILD_ROWS
    with pm.Model() as model:
        beta = pg.SpikeSlabCoefficients("beta", v0, 1.2, 0.6, shape=3)
        pm.Poisson("y", pt.exp(X @ beta), observed=COUNTS[:, :2].ravel())
        pm.Normal("linear", X[:2] @ beta, 1.5, observed=[0.3, -0.2])
    run, quadratics, chances = Run(model, pg.CoefficientGibbs), [], {"block": [], "nudge": []}
    settle = CorrectedMove._settle

    def watched_draw(rng, x, curvature, gradient, prior):
        quadratics.append((curvature.copy(), gradient.copy()))
        return draw_coefficients(rng, x, curvature, gradient, prior)

    def watched_settle(move, rng, state, x, pieces, block, values, log_ratio):
        old, new, change = {"beta": x.copy()}, {"beta": x.copy()}, values - x[block]
        new["beta"][block] = values
        if quadratics:
            kind, (curvature, gradient) = "block", quadratics.pop()
            expected = run.log_likelihood(new) - run.log_likelihood(old)
            expected -= change @ (gradient - 0.5 * curvature @ change)
        else:
            kind, expected = "nudge", run.logp(new) - run.logp(old)
        chance = settle(move, rng, state, x, pieces, block, values, log_ratio)
        chances[kind].append((chance, min(1.0, np.exp(expected))))
        return chance

    monkeypatch.setattr(correction, "draw_coefficients", watched_draw)
    monkeypatch.setattr(CorrectedMove, "_settle", watched_settle)
    for _ in range(20):
        run.point = run.step.step(run.point)[0]
    for pairs in chances.values():
        assert sum(0.01 < chance < 0.99 for chance, _ in pairs) >= 3
        assert_close(*np.transpose(pairs))
