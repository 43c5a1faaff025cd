"""The odds, draws and acceptance ratios of coefficients, cells and scores, against PyMC's logp."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from densities import (
    DIFFERENCES,
    Normal,
    assert_normal,
    assert_proportional,
    integrate,
    log_density,
    log_normal,
    metropolis_log_ratio,
    symmetric,
)
from scipy import stats
from scripted import Script, assert_accepts, assert_close, assert_holds_below, catches

import pymc_graphs as pg

pytestmark = pytest.mark.usefixtures("interpreted")

_rng = np.random.default_rng(2)
X, Y = _rng.normal(size=(12, 5)) + _rng.normal(size=(12, 1)), _rng.normal(size=12)
V1, PI = _rng.uniform(0.8, 1.5, 5), _rng.uniform(0.2, 0.7, 5)
# The coefficients are visited in their order. They enter, leave, stay out, leave, and stay in.
BEFORE, AFTER = np.array([0, 1, 0, 1, 1], bool), np.array([1, 0, 0, 0, 1], bool)
# Coefficient 3 has so wide a spike that it is integrated out even there.
V0, LOOSE = np.array([0.05, 0.04, 0.06, 0.4, 0.05]), np.arange(5) == 3
SPIKES = pytest.mark.parametrize("width", [1.0, 0.0], ids=["continuous", "point_mass"])


@cache
def regression(width):
    with pm.Model() as model:
        z = pm.Bernoulli("z", PI)
        pm.Normal("y", X @ pg.SpikeSlabCoefficients("beta", width * V0, V1, z), observed=Y)
    return log_density(model)


def coefficients(width):
    return np.array([0.3, -0.5, 0.4, 0.6, -0.2]) * np.where(BEFORE, 1.0, 0.1 * width)


def draw_block(kernels, width, logistics=None, numbers=None):
    """Draw the block. The first five logistic numbers give BEFORE, and the next five AFTER."""
    forced = dict(enumerate(np.where([*BEFORE, *AFTER], -np.inf, np.inf))) | (logistics or {})
    if not width:  # nothing is drawn against odds that are infinite
        forced |= dict.fromkeys(range(5), 0.0)
    chosen = {"draw_coefficients.random": np.arange(5), "draw_coefficients.logistic": forced}
    rng, module, x = (
        Script(chosen | (numbers or {})),
        kernels["latent.regression"],
        coefficients(width),
    )
    prior = module.Mixture((width * V0) ** -2.0, V1**-2.0, np.log(PI / (1.0 - PI)))
    return module.draw_coefficients(rng, x, X.T @ X, X.T @ (Y - X @ x), prior)


def block_law(width, x, z, also=()):
    """Integrate over the members and these others. Return the law, and which they are."""
    free = [i for i in range(5) if z[i] or (width and (LOOSE[i] or i in also))]

    def logp(values):
        moved = np.where(z | (width > 0), x, 0.0)
        moved[free] = values
        return regression(width)(moved, z)

    return integrate(logp, len(free)), free


@SPIKES
@catches("latent.regression: <<np.log(occam)>>", "latent.regression: <<-variance * slopes[a]>>")
def test_the_odds_of_each_coefficient(kernels, width):
    final = draw_block(kernels, width)
    for i in range(5):
        x, z = (
            np.where(np.arange(5) < i, *pair)
            for pair in [(final, coefficients(width)), (AFTER, BEFORE)]
        )
        spike, slab = (
            block_law(width, x, np.where(np.arange(5) == i, value, z), [i])[0]
            for value in (False, True)
        )
        in_slab = draw_block(kernels, width, {5 + i: -np.inf})
        assert_holds_below(
            lambda u, i=i, x=in_slab: np.array_equal(draw_block(kernels, width, {5 + i: u}), x),
            slab.log_integral - spike.log_integral,
        )


@SPIKES
@catches("latent.regression: <<priors[which[a]]>>")
def test_the_draw_of_the_members(kernels, width):
    law, members = block_law(width, draw_block(kernels, width), AFTER)
    site = "draw_gaussian.standard_normal"
    assert_normal(lambda x: draw_block(kernels, width, None, {site: x})[members], law)


@catches(
    "latent.regression: <<np.sqrt(new_variance)>>", "latent.regression: <<np.log(slab / spike)>>"
)
def test_a_coefficient_in_a_continuous_spike(kernels):
    x, z = coefficients(1.0), np.array([1, 0, 0, 1, 1], bool)
    joint, free = block_law(1.0, x, z, [1])
    place, site = [free.index(1)], "draw_coefficients.standard_normal"
    marginal = Normal(np.nan, joint.mean[place], joint.covariance[np.ix_(place, place)])
    assert_normal(lambda normals: draw_block(kernels, 1.0, None, {site: normals})[[1]], marginal)
    # The pass starts by drawing each indicator given its coefficient.
    odds = regression(1.0)(x, BEFORE) - regression(1.0)(x, BEFORE & (np.arange(5) != 4))
    in_slab = draw_block(kernels, 1.0)
    assert_holds_below(lambda u: np.array_equal(draw_block(kernels, 1.0, {4: u}), in_slab), odds)


PRECISIONS = np.array([1.5 * np.eye(3) + symmetric(_rng, 3, -0.5, 0.5) for _ in range(2)])
OWNERS, SCALES = np.array([0, 1, 1, 0]), _rng.uniform(0.5, 2.0, (4, 3))
CELLS, COUNTS = _rng.normal(size=(4, 3)), _rng.poisson(2.0, (4, 3))


@cache
def layer():
    with pm.Model() as model:
        taus = PRECISIONS[OWNERS] * SCALES[:, :, None] * SCALES[:, None, :]
        pm.Poisson("y", pm.math.exp(pm.MvNormal("rows", np.zeros(3), tau=taus)), observed=COUNTS)
    return log_density(model)


@pytest.mark.parametrize("columns", [range(3), range(1, 2)], ids=["by_cell", "by_row"])
@catches("latent.cells: pull = <<0.5>>", "latent.cells: (<<new - old>> if")
def test_the_acceptance_of_a_cell(kernels, columns):
    """All cells before the one that is tested pass, and so change the law of its row."""
    cells, i, j = kernels["latent.cells"], 2, columns[-1]
    law, uniforms = cells.RowLaw(PRECISIONS, OWNERS, SCALES), np.full((len(columns), 4), 0.7)
    proposed = cells.propose(uniforms, CELLS, law, np.ones((4, 3)), columns[0])
    # The proposal is symmetric: the opposite uniform numbers lead back.
    assert_close(cells.propose(1.0 - uniforms, proposed, law, np.ones((4, 3)), columns[0]), CELLS)

    def run(exponential):
        densities = [stats.poisson.logpmf(COUNTS, np.exp(rows)) for rows in (CELLS, proposed)]
        if len(columns) == 1:
            densities = [table.sum(axis=1, keepdims=True) for table in densities]
        exponentials, rows = np.full(uniforms.shape, np.inf), CELLS.copy()
        exponentials[-1, i] = exponential
        cells.accept(
            exponentials, rows, proposed, law, np.ones((4, 3)), columns[0], *densities, 0.1
        )
        return rows

    assert_close(run(np.inf), proposed)
    ratio = layer()(run(np.inf)) - layer()(run(-np.inf))
    assert_accepts(lambda e: run(e)[i, j] != CELLS[i, j], ratio)


@catches(
    "latent.cells: <<0.5 * (new * new - old * old)>>", "latent.cells: += <<entry>> * column[i]"
)
def test_the_acceptance_of_a_jump(kernels):
    """All rows have one matrix here, whose zeros are skipped."""
    cells, i, j, omega = kernels["latent.cells"], 2, 1, PRECISIONS[0].copy()
    omega[1, 2] = omega[2, 1] = 0.0
    law, normals = cells.RowLaw(omega[None], 0 * OWNERS, SCALES), np.full((3, 4), -0.4)
    means, spreads = 0.5 * CELLS + 0.1, 1.0 / SCALES

    def run(exponential):
        exponentials, rows = np.full((3, 4), np.inf), CELLS.copy()
        exponentials[j, i], exponentials[2] = exponential, -np.inf
        proposed = cells.jump(normals, CELLS, means, spreads, 0, exponentials)
        densities = [stats.poisson.logpmf(COUNTS, np.exp(x)) for x in (CELLS, proposed)]
        cells.accept(exponentials, rows, proposed, law, np.ones((4, 3)), 0, *densities, 0.0)
        return rows

    with pm.Model() as model:
        scaled = pm.MvNormal("scaled", tau=omega, shape=(4, 3))
        pm.Poisson("y", pm.math.exp(scaled / SCALES), observed=COUNTS)

    def log_weight(rows):
        return log_density(model)(rows * SCALES) - stats.norm.logpdf(rows, means, spreads).sum()

    ratio = log_weight(run(np.inf)) - log_weight(run(-np.inf))
    assert_accepts(lambda e: run(e)[i, j] != CELLS[i, j], ratio)


# The last column has ties and a missing cell.
TABLE = np.c_[_rng.normal(size=(7, 2)), [2.0, 0.0, np.nan, 1.0, 0.0, 3.0, 1.0]]
MEAN, LENGTH = 0.4 * _rng.normal(size=(7, 3)), 5.5
ANCHORS = pytest.mark.parametrize("anchored", [False, True], ids=["free", "anchored"])


@cache
def normal_scores():
    with pm.Model() as model:
        pm.MvNormal("scores", MEAN, tau=PRECISIONS[0])
    return log_density(model)


class LastColumn:
    """The last column of scores as a sweep finds it, with the log ratios of later moves on it."""

    def __init__(self, kernels, anchored):
        self.copula, self.anchored, self.ratios = kernels["latent.scores"], anchored, []
        scores = self.copula.Scores(np.random.default_rng(0), TABLE, anchored)
        calls = kernels.watch(
            "latent.scores", "_draw_cells", lambda *a: (scores.values.T.copy(), a)
        )
        self.rng = Script({"_move_column.gamma": LENGTH})
        scores.sweep(self.rng, PRECISIONS[0], MEAN.T)
        self.scores, (_, _, self.law, self.order, self.ends) = calls[-1]
        self.z = self.scores[:, -1].copy()
        self.copula.accepts = lambda rng, log_ratio: self.ratios.append(log_ratio) or True

    def logp(self, z):
        """An anchored column has the scores' density on its sphere, and a chi length."""
        if not self.anchored:
            return normal_scores()(np.c_[self.scores[:, :-1], z])
        n, length = len(z), np.linalg.norm(z)
        on_sphere = normal_scores()(np.c_[self.scores[:, :-1], z * np.sqrt(n) / length])
        return on_sphere + stats.chi.logpdf(length, n) - (n - 1) * np.log(length)

    def check(self, move, guess):
        expected = metropolis_log_ratio(move, move, self.z, [0.7], [guess], self.logp)
        assert_close(self.ratios[0], expected, DIFFERENCES)


@ANCHORS
@catches("latent.scores: change + <<gaps * step>>", "latent.scores: <<-omega[j, k]>>")
def test_the_stretch(kernels, anchored):
    column = LastColumn(kernels, anchored)
    column.copula._STRETCHES = 1

    def move(z, normal):
        rng = Script({"_stretch.random": [1.5 / 7, 0.5 / 7], "_stretch.standard_normal": normal[0]})
        z = z.copy()
        column.copula._stretch(rng, z, column.law, np.empty(7))
        assert np.array_equal(np.argsort(z), np.argsort(column.z))
        return z, log_normal(normal)

    column.check(move, -0.5)


@ANCHORS
@catches("latent.scores: standard_normal() / <<np.sqrt(precision)>>")
def test_the_shift(kernels, anchored):
    column = LastColumn(kernels, anchored)

    def move(z, normal):
        rng, z = Script({"_draw_shift.standard_normal": normal[0]}), z.copy()
        column.copula._draw_shift(rng, z, column.law)
        return z, log_normal(normal)

    column.check(move, 0.0)


def check_the_cells(kernels, anchored):
    column, calls = LastColumn(kernels, anchored), []

    def run(share):
        def truncated_normal(rng, low, high):
            calls.append((low, high, stats.truncnorm.ppf(share, low, high)))
            return calls[-1][-1]

        column.copula.truncated_normal, z = truncated_normal, column.z.copy()
        calls.clear()
        column.ratios.clear()
        column.copula._draw_cells(None, z, column.law, column.order, column.ends)
        return z, np.array(calls)

    (other, other_steps), (new, steps), z = run(0.2), run(0.6), column.z.copy()
    for place, i in enumerate(column.order):
        # A score is linear in its truncated normal number, whose bounds do not depend on it.
        *bounds, step = steps[place]
        spread = (new[i] - other[i]) / (step - other_steps[place, -1])
        below, above = z[TABLE[:, -1] < TABLE[i, -1]], z[TABLE[:, -1] > TABLE[i, -1]]
        allowed = below.max(initial=-np.inf), above.min(initial=np.inf)
        assert_close(new[i] + spread * (np.array(bounds) - step), allowed)
        ratio = log_normal(step + (z[i] - new[i]) / spread) - log_normal(step) - column.logp(z)
        z[i] = new[i]
        assert_close(column.ratios[place], ratio + column.logp(z))
    return column


@catches("latent.scores: spread = <<1.0 / np.sqrt(precision)>>")
def test_the_draws_of_free_scores(kernels):
    check_the_cells(kernels, False)


@catches(
    "latent.scores: <<np.sqrt(factor)>>",
    "latent.scores: factor + <<sums.squares>>",
    "latent.scores: rng.gamma(<<0.5 * n>>",
)
def test_the_moves_of_anchored_scores(kernels):
    column = check_the_cells(kernels, True)
    assert_close(column.z @ column.z, LENGTH)
    assert_proportional(column.rng.gamma_density("_move_column.gamma"), stats.chi2(7).logpdf)


@catches("latent.scores: > <<-log_ratio>>")
def test_the_copula_accepts_by_the_ratio(kernels):
    def accepts(exponential, log_ratio=-0.8):
        rng = Script({"accepts.standard_exponential": exponential})
        return kernels["latent.scores"].accepts(rng, log_ratio)

    assert_accepts(accepts, -0.8)
    assert accepts(0.0, 0.1)
