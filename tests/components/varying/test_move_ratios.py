"""Each move of individuals and of a series, directly against PyMC's logp.

A Gibbs draw that is affine in its standard normals must leave ``logp + |normals|^2 / 2`` constant.
"""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from components.varying.people import diary
from densities import integrate
from exact import assert_matches, weighted_mean
from planted import plant
from scipy import stats
from scripted import Mismatch, Script, assert_accepts, assert_close, catches
from support import ROWS

import pymc_graphs as pg
from pymc_graphs.analysis.check import Factors
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.components.series.moves import (
    Means,
    Products,
    SeriesRows,
    _routes,
    _slopes_given_means,
)
from pymc_graphs.components.series.term import lag_classes
from pymc_graphs.components.varying.moves import ScaleMoves
from pymc_graphs.components.varying.term import wishart_log_density
from pymc_graphs.kernels.latent import series, varying
from pymc_graphs.kernels.latent.missing import find_patterns
from pymc_graphs.kernels.latent.scores import Scores, sweep_linked
from pymc_graphs.kernels.latent.varying import Scatters
from pymc_graphs.study.designs.covariates import _declare_contrasts

pytestmark = pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
GENERATOR, RATIOS = np.random.default_rng, "lagged_spread_ratio_log__"


class Run:
    """A model's step after a few draws, and PyMC's logp."""

    def __init__(self, model):
        with model:
            self.step = pg.PrecisionGibbs(rng=1)
        self.point, self._factors = read_plan(model).start, Factors(model)
        self._terms = [rv for rv in model.basic_RVs if "no_pointwise" not in rv.name]
        for _ in range(4):
            self.point, _ = self.step.step(self.point)
        driver = self.step.updaters[0]
        self.chain, self.individuals = driver.chain, driver.moves[0]

    def logp(self, point):
        return self._factors(self._terms, point).sum()

    def series(self):
        """Return the move of the series and the strata's laws, at the point ``moved``, a copy."""
        (stack,), self.moved = self.individuals._stacks, dict(self.point)
        (move,) = (move for move in stack.moves if isinstance(move, SeriesRows))
        chain = move.begin(stack.chain.entering(self.moved, True, None).begun())
        return move, move._laws(chain.precision(0))


def diary_run(likelihood):
    table, _ = diary(people=4, rows=9, p=3, gaps=0.1)
    table = table.assign(x=GENERATOR(0).normal(size=36), arm=table["id"] % 2)
    design = {"subject": "id", "time": "t", "lags": 2, "by": "arm", "covariates": "x"}
    with pytest.MonkeyPatch.context() as monkeypatch:
        # Without a choice between spike and slab, the draw of the slopes is affine.
        plant(monkeypatch, _declare_contrasts, "slab, 0.5", "slab, 1.0")
        model = pg.graph_model(table, "lasso", likelihood=likelihood, **design)
    assert {"trend", "trend_contrast", "beta_contrast"} <= set(model.named_vars)
    return Run(model)


@pytest.fixture(scope="module")
def run():
    return diary_run("normal")


def assert_constant(numbers):
    assert_close(np.array(numbers) - numbers[0], 0.0, 1e-7)


def products_of(move, laws):
    return move._products(laws, np.ones(len(move._table)))


def check_means(run):
    totals = []
    for seed in range(3):
        move, laws = run.series()
        move._means.draw(GENERATOR(seed), run.moved, move._now, laws, products_of(move, laws))
        normals = GENERATOR(seed).normal(size=move._now.slopes.size + move._now.means.size)
        totals.append(run.logp(run.moved) + normals @ normals / 2)
    assert_constant(totals)


def test_the_means_and_slopes_are_one_exact_draw(run):
    check_means(run)


@pytest.mark.parametrize("right", ["between.T @ gaps", "pull @ cross", "loading @ laws.precisions"])
def test_a_slip_in_the_means_is_caught(run, monkeypatch, right):
    plant(monkeypatch, Means.draw, right, f"1.001 * {right}")
    with pytest.raises(Mismatch):
        check_means(run)


@pytest.mark.parametrize(
    ("function", "right"),
    [
        (_routes, "-lags"),
        (_slopes_given_means, "other.carry(weighted)"),
        (Products.error_map, "(slopes[self.trends] @"),
        (Means.draw, "route.carry(pushed)"),
    ],
)
def test_a_slip_in_the_trends_is_caught(run, monkeypatch, function, right):
    plant(monkeypatch, function, right, f"1.001 * {right}")
    with pytest.raises(Mismatch):
        check_means(run)


def regressions_of(run):
    """Products that were taken before the means moved have other origins, as in a chain."""
    move, laws = run.series()
    products = products_of(move, laws._replace(means=laws.means + 0.3))
    regressions, point = move._lags._regressions(move._now, laws, products), run.moved
    centres = point["lagged"] + np.tensordot(
        move._layout.contrasts[:, 1:], point["lagged_contrast"], 1
    )
    regressions.deviations[:] = (point["lagged_subject"] - centres).reshape(4, 6, 3)
    return move, regressions, centres, point


@catches(
    "latent.series: -= <<dot(slopes[c, a], slopes[c, b], k)>>",
    "latent.series: -= <<dot(slopes[c, a], slopes[c, k], k)>>",
    "latent.series: -= <<changes[c, b]>> * collapsed",
)
def test_the_lags_of_a_response_are_drawn_with_the_deviations_integrated_out(kernels, run):
    lags, totals = kernels["latent.series"], []
    for seed in range(3):
        move, regressions, centres, point = regressions_of(run)
        widths = move._term.lags.prior(point)["dispersion"].reshape(-1, 6, 3)[0, :, 1]
        collapsed = lags.collapse(regressions, widths, 1)
        change = np.zeros((6, 3))
        change[:, 1] = 0.1 * GENERATOR(9 + seed).normal(size=6)
        lags.draw_deviations(
            GENERATOR(seed), regressions, widths, 1, collapsed, np.tile(change[:, 1], (4, 1))
        )
        own = centres + (change + regressions.deviations).reshape(centres.shape)
        moved = point | {"lagged": point["lagged"] + change.reshape(2, 3, 3), "lagged_subject": own}
        logp = run._factors([rv for rv in run._terms if rv.name != "lagged"], moved).sum()
        claimed = (collapsed.gradients - collapsed.curvatures @ change[:, 1] / 2).sum(0) @ change[
            :, 1
        ]
        totals.append(logp - claimed + np.sum(GENERATOR(seed).normal(size=24) ** 2) / 2)
    assert_constant(totals)


@catches(
    "latent.series: (np.vdot(pushed, scores) + <<curvature * spread>>)",
    "latent.series: + <<limit**-2.0>>",
)
def test_the_spread_of_the_lags_given_the_ratios(kernels, run):
    lags, totals = kernels["latent.series"], []
    for normal in (0.0, 0.5, 1.5):
        move, regressions, centres, point = regressions_of(run)
        units = lag_classes(move._layout.lag_units, 2)[3]
        units *= np.exp(point[RATIOS]).reshape(6, 3)
        logs = point["lagged_spread_log__"].copy()
        lags.spread_given_squares = lambda *arguments: np.exp(
            run.point["lagged_spread_log__"][1, 1]
        )
        lags.truncated_normal = lambda rng, low, high, normal=normal: normal
        logs[1, 1] = np.log(lags.draw_lag_spread(None, regressions, units, 0.2))
        own = centres + regressions.deviations.reshape(centres.shape)
        logp = run.logp(point | {"lagged_subject": own, "lagged_spread_log__": logs})
        # The Jacobians of the 24 deviations, and of the logarithm.
        totals.append(logp + (24 - 1) * logs[1, 1] + normal**2 / 2)
    assert_constant(totals)


@pytest.mark.sampled(quick=4)
@catches(
    "latent.series: += <<np.log(growth)>>",
    "latent.series: -= <<weight * row[b] * gradient>>",
    "latent.series: -= <<weight * row[b] * row[d]>>",
)
def test_the_width_of_a_lag_moves_with_the_deviations_integrated_out(kernels, run):
    """The first two lags have moved when the third is tested."""
    lags, j = kernels["latent.series"], 1

    def move(exponential):
        series_move, regressions, _, point = regressions_of(run)
        widths = series_move._term.lags.prior(point)["dispersion"].reshape(6, 3)[:, j].copy()
        logs, tried = point[RATIOS].reshape(6, 3)[:, j].copy(), [0, 6, 12]
        normals, exponentials = np.zeros(36), np.full(36, -np.inf)
        normals[tried], exponentials[tried] = (0.7, 0.9, 1.2), (np.inf, np.inf, exponential)
        numbers = {"standard_normal": list(normals), "standard_exponential": list(exponentials)}
        rng = Script({f"move_ratios.{name}": v for name, v in (numbers | {"random": 0.3}).items()})
        lags.move_ratios(rng, lags.collapse(regressions, widths, j), widths, logs, 0.5)
        return logs

    def marginal(logs):
        all_logs = run.point[RATIOS].copy()
        all_logs.reshape(6, 3)[:, j] = logs

        def logp(values):
            own = run.point["lagged_subject"].copy()
            own.reshape(4, 6, 3)[..., j] = values
            moved = run.point | {RATIOS: all_logs, "lagged_subject": own}
            return run._factors(run._terms, moved).sum()

        # The subjects are independent, so one subject's integral is taken at a time.
        old = run.point["lagged_subject"].reshape(4, 6, 3)[..., j]
        parts = (lambda x, s=s: logp(old + np.outer(np.arange(4) == s, x)) for s in range(4))
        return sum(integrate(part, 6).log_integral for part in parts) - 3 * logp(old)

    log_ratio = marginal(move(np.inf)) - marginal(move(-np.inf))
    assert_accepts(lambda e: move(e)[2] != move(-np.inf)[2], log_ratio, 1e-7)


@catches("latent.series: = <<shift>> - 0.5 * (shared")
def test_the_trade_between_the_spread_and_its_ratios(kernels, run):
    point, key = run.point, "lagged_spread_log__"
    logs, shared = point[RATIOS][0].diagonal(), np.exp(point[key][0, 0])

    def move(exponential):
        numbers = {
            "trade_spread.standard_normal": -4.0,
            "trade_spread.standard_exponential": exponential,
        }
        return kernels["latent.series"].trade_spread(Script(numbers), logs, 0.5, shared, 0.2)

    shift, moved = move(np.inf), {name: point[name].copy() for name in (RATIOS, key)}
    moved[RATIOS][0] -= shift * np.eye(3)
    moved[key][0, 0] += shift
    forth, back = stats.norm.logpdf(
        [shift, -shift], [logs.mean(), logs.mean() - shift], 0.5 / 3**0.5
    )
    log_ratio = run.logp(point | moved) - run.logp(point) + back - forth
    assert_accepts(lambda exponential: move(exponential) != 0, log_ratio, 1e-8)


@catches(
    "latent.missing: -= <<dot(pull, errors[t], p)>>",
    "latent.missing: = <<weight * laws.precisions[c, cells[a], cells[b]]>>",
    "latent.series: <<-laws.lags[c, (step - 1) * p + j, k]>>",
)
def test_the_gaps_of_a_row_heed_the_rows_that_follow(kernels, run):
    move, _ = run.series()
    for i in np.flatnonzero(move._latent.any(axis=1)):
        totals = []
        for seed in range(3):
            move, laws = run.series()
            gaps = move._latent & (np.arange(36) == i)[:, None]
            errors = move._strata.errors(move._table, move._now.slopes, laws)
            arrays = move._table, errors, find_patterns(gaps), np.ones(36), move._strata.links, laws
            kernels["latent.missing"].draw_gaps(GENERATOR(seed), *arrays)
            run.moved |= move._cells(run.moved)
            normals = GENERATOR(seed).normal(size=gaps.sum())
            totals.append(run.logp(run.moved) + normals @ normals / 2)
            assert_close(errors, move._strata.errors(move._table, move._now.slopes, laws))
        assert_constant(totals)


@pytest.fixture(scope="module")
def copula():
    return diary_run("copula")


@catches(
    "latent.scores: [i, slot] += <<products[c, a, b]>>",
    "latent.scores: + <<2.0 * coupled>>",
    "latent.scores: change + <<gaps * step>>",
)
def test_the_scores_are_proposed_and_judged_by_the_model(kernels, copula):
    """Standardised, a column has the model's density. Its mean and length are auxiliary."""
    scores, (move, laws) = kernels["latent.scores"], copula.series()
    rows, margin, table = move._layout.margins[1], move.state.margins[1], move._table

    def logp(z):
        moved = table.copy()
        moved[rows, 1] = z
        return copula.logp(copula.moved | {"y_copula_scores__": moved})

    def extended(z):
        return logp((z - z.mean()) / z.std()) - z @ z / 2

    errors, z = move._strata.errors(table, move._now.slopes, laws), table[rows, 1]
    imprints = np.empty((len(laws.means), 3, 3))
    column = scores._column_law(z, 1, rows, errors, move._strata.links, laws, imprints)
    z = 1.1 * z + 0.2
    seen = []
    scores.accepts = lambda rng, log_ratio: seen.append((z.copy(), log_ratio)) or True
    scores._draw_cells(GENERATOR(0), z, column, margin.order[1], margin.ends[1])
    cells = len(seen)
    scores._stretch(GENERATOR(0), z, column, np.empty(len(z)))
    afters = [*(before for before, _ in seen[1:]), z]
    for turn, ((before, log_ratio), after) in enumerate(zip(seen, afters, strict=True)):
        if turn < cells:  # the proposal is the unanchored conditional
            correction = logp(before) - logp(after)
        else:
            correction = np.log(np.diff(np.sort(after)) / np.diff(np.sort(before))).sum()
        assert_close(log_ratio, extended(after) - extended(before) + correction, 1e-7)


def test_the_scores_keep_their_order_and_stay_standardised(copula):
    move, laws = copula.series()
    move._draw_latents(GENERATOR(0), laws)
    for rows in move._layout.margins:
        assert np.mean(move._table[rows] ** 2, axis=0) == pytest.approx(np.ones(3))
        assert np.mean(move._table[rows], axis=0) == pytest.approx(np.zeros(3))
        for scores, cells in zip(move._table[rows].T, move._layout.ranked[rows].T, strict=True):
            assert np.all((scores[:, None] < scores) | ~(cells[:, None] < cells))


def test_linked_scores_against_importance_sampling():
    """Five rows in one chain, with a tie and a gap. Standardised normals are uniform."""
    ranks, rng = np.array([[0, 2], [1, 1], [1, 0], [np.nan, 1], [2, 0]]), GENERATOR(0)
    lags, omega = np.array([[0.5, -0.3], [0.2, 0.1]]), np.array([[1.0, -0.4], [-0.4, 0.9]])
    links = series.Links(
        np.array([[-1, 0, 1, 2, 3]]), np.array([[1, 2, 3, 4, -1]]), np.zeros(5, int)
    )
    laws = series.Laws(np.full((1, 2), 0.3), lags[None], omega[None])
    columns = []
    for column in ranks.T:
        z = stats.zscore(rng.normal(size=(600_000, 5)), axis=1)
        columns.append(
            z[np.all((z[:, :, None] < z[:, None]) | ~(column[:, None] < column), (1, 2))]
        )
    tables = np.stack([z[: min(map(len, columns))] for z in columns], axis=-1)
    errors = tables - 0.3
    errors[:, 1:] -= errors[:, :-1] @ lags
    weights = -np.sum(errors @ omega * errors, axis=(1, 2)) / 2
    scores, draws = Scores(rng, ranks, anchored=True), []
    table = stats.zscore(scores.values.T).copy()
    errors = series.find_errors(table, 0 * table, links, laws)
    for _ in range(20_000):
        sweep_linked(rng, table, errors, np.arange(5), scores.order, scores.ends, links, laws)
        draws.append(table.flatten())
    assert_close(errors, series.find_errors(table, 0 * table, links, laws))
    assert_matches(np.array([draws]), weighted_mean(tables.reshape(-1, 10), weights))


@pytest.fixture(scope="module")
def hierarchy():
    with pm.Model() as model:
        d = pm.LogNormal("d", 0.1, pm.HalfNormal("spread", 0.5, shape=3), shape=(2, 3))
        centre = pg.GraphicalLasso("omega", 3) / (d[:, :, None] * d[:, None, :])
        own = pg.VaryingPrecision("own", centre, 3 + pm.Gamma("excess", 2, 0.2))
        pm.MvNormal("y", cov=pt.linalg.inv(own)[[0, 0, 1, 1, 1, 1, 1, 1]], observed=ROWS)
    return Run(model)


def marginal(run, point):
    """Return PyMC's logp less the individuals' conjugate posterior: Chib's identity."""
    (stack,) = run.individuals._stacks
    values = stack.term.inputs(point)
    centres = stack.term.frames(values, run.chain.sampler.read(point, 0)).centres()
    total = run.logp(point)
    for own, centre, nu, rows in zip(
        values["data"], centres, stack.term.wishart_nu(values), np.split(ROWS, [2]), strict=True
    ):
        scale = np.linalg.inv(nu * np.linalg.inv(centre) + rows.T @ rows)
        total -= stats.wishart.logpdf(own, nu + len(rows), scale)
    return total


@catches(
    "latent.varying: - <<0.5 * fits>>)", "latent.varying: - <<0.5 * p * counts.sum() * np.log(nu)>>"
)
def test_nu_has_the_density_with_the_individuals_integrated_out(kernels, hierarchy):
    (stack,), (scalar,), point = (
        hierarchy.individuals._stacks,
        hierarchy.individuals._nus,
        hierarchy.point,
    )
    stack.read(hierarchy.point, hierarchy.chain.precision(0))
    spectra = varying.spectra(stack.roots, stack.frames.centres())
    density = kernels["latent.varying"].collapsed_log_density
    curve = scalar.posterior(point, [lambda nu: density(nu, stack.counts, spectra)])
    logs = np.array([-1.0, 2.0, 5.0])
    assert_constant([marginal(hierarchy, point | {scalar.key: x}) - curve(x) for x in logs])


@catches("latent.varying: factor[k, k] += <<nu[m]>>")
def test_the_weights_are_wishart_and_make_the_centre_conjugate(kernels, hierarchy):
    """The marginal times the weights' density must be the conjugate term, for any centre."""
    (stack,), point, totals = hierarchy.individuals._stacks, hierarchy.point, []
    module, bartlett = kernels["latent.varying"], np.tril(GENERATOR(0).uniform(1, 2, (3, 3)))
    freedoms = kernels.watch("latent.varying", "wishart_root", lambda rng, df, p: df)
    stack.read(hierarchy.point, hierarchy.chain.precision(0))
    roots, counts, nu, centres = stack.roots, stack.counts, stack.nu, stack.frames.centres()
    module.draw_weighted(GENERATOR(0), counts, roots, centres, nu)
    assert_close(freedoms, nu + counts)
    module.wishart_root = lambda rng, df, p: bartlett
    halves = np.linalg.solve(
        np.linalg.cholesky(nu[0] * np.eye(3) + roots.mT @ centres @ roots).mT, bartlett
    )
    weights, weighted = halves @ halves.mT, module.draw_weighted(None, counts, roots, centres, nu)
    for seed in range(3):
        key = "omega_cholesky__"
        moved = point | {key: point[key] + 0.2 * GENERATOR(seed).normal(size=6)}
        omega = hierarchy.chain.sampler.read(moved, 0)
        centres = stack.frames._replace(matrices=omega[None]).centres()
        total = (
            marginal(hierarchy, moved)
            - hierarchy._factors([hierarchy.chain.plan.priors[0]], moved).sum()
        )
        for m, rate in enumerate(nu[0] * np.eye(3) + roots.mT @ centres @ roots):
            total += stats.wishart.logpdf(weights[m], nu[m] + counts[m], np.linalg.inv(rate))
        totals.append(
            total - (counts @ np.linalg.slogdet(centres)[1] - np.vdot(weighted, centres)) / 2
        )
    assert_constant(totals)


def scale_moves(run):
    (stack,), point = run.individuals._stacks, dict(run.point)
    stack.read(point, run.chain.precision(0))
    weighted = Scatters(stack.counts, stack.roots @ stack.roots.mT)
    priors = stack.term.own_scales.variables

    def logp(point):
        """PyMC's priors, and normal rows whose scatter is the weighted one."""
        centres = stack.term.frames(stack.term.inputs(point), run.chain.precision(0)).centres()
        fit = weighted.counts @ np.linalg.slogdet(centres)[1] - np.vdot(weighted.scatters, centres)
        return run._factors(priors, point).sum() + fit / 2

    return ScaleMoves(stack.term.own_scales, point, stack.frames), weighted, point, logp


@catches(
    "latent.varying: <<count * step>>",
    "latent.varying: + <<cross>>)",
    "latent.varying: (excess[m, j] + <<0.5 * step>>)",
)
def test_the_ratio_of_a_scale(kernels, hierarchy):
    def move(exponential):
        moves, weighted, point, logp = scale_moves(hierarchy)
        numbers = {"sweep_scales.standard_normal": [-1.5] + [0.0] * 11}
        rng = Script(numbers | {"sweep_scales.standard_exponential": exponential})
        kernels["latent.varying"].sweep_scales(
            rng, weighted, moves._frames, moves._excess, moves._widths
        )
        point |= moves.values(point)
        return logp(point) - logp(hierarchy.point)

    log_ratio = move(np.inf)
    assert log_ratio < -0.01
    assert_accepts(lambda exponential: abs(move(exponential)) > 1e-9, log_ratio, 1e-8)


@catches("latent.varying: <<0.5 * (spreads[j] ** 2 - new**2)>>")
def test_the_ratio_of_a_spread_that_takes_its_scales_along(kernels, hierarchy):
    def move(exponential):
        moves, weighted, point, logp = scale_moves(hierarchy)
        old = point["spread_log__"]
        numbers = {"stretch_scales.standard_normal": [2.0] + [0.0] * 5}
        rng, spreads = (
            Script(numbers | {"stretch_scales.standard_exponential": exponential}),
            np.exp(old),
        )
        arrays = weighted, moves._frames, moves._excess, spreads, np.full(3, 0.5)
        kernels["latent.varying"].stretch_scales(rng, *arrays)
        point |= moves.values(point)
        point["spread_log__"] = np.log(spreads)
        # The Jacobians of the two scales, and of the logarithm.
        jacobian = (2 - 1) * np.sum(point["spread_log__"] - old)
        return logp(point) - logp(hierarchy.point) + jacobian, spreads[0], moves._excess

    log_ratio, spread, _ = move(np.inf)
    assert log_ratio < -0.01
    assert_accepts(lambda exponential: move(exponential)[1] == spread, log_ratio, 1e-8)


def assert_that_the_prior_proposes_the_shift(run):
    """Then the individuals' centres stay, and only the matrix's prior is left to judge it."""
    (stack,), totals = run.individuals._stacks, []
    for normals in GENERATOR(0).normal(size=(3, 3)):
        moves, _, point, _ = scale_moves(run)
        omega, centres, asked = run.chain.precision(0), stack.frames.centres(), []
        rng = SimpleNamespace(normal=lambda mean, width, normals=normals: mean + width * normals)
        moves.shift(rng, SimpleNamespace(propose=asked.append, settle=lambda *_: True))
        point |= moves.values(point)
        factors = np.exp(-np.sum(asked, axis=0))
        moved = stack.term.frames(stack.term.inputs(point), omega * np.outer(factors, factors))
        assert_close(moved.centres(), centres)
        prior = run._factors(stack.term.own_scales.variables, point).sum()
        totals.append(prior + normals @ normals / 2)
    assert_constant(totals)


def test_the_shift_of_all_scales_of_a_node(hierarchy, monkeypatch):
    assert_that_the_prior_proposes_the_shift(hierarchy)
    plant(monkeypatch, ScaleMoves.shift, "precisions**-0.5", "1.001 * precisions**-0.5")
    with pytest.raises(Mismatch):
        assert_that_the_prior_proposes_the_shift(hierarchy)


def test_the_centred_density_that_the_check_uses_is_the_wishart():
    own = stats.wishart.rvs(6, np.eye(3), 2, random_state=0)
    exact = [
        stats.wishart.logpdf(own.T, nu, s * np.eye(3) / nu).sum() for nu, s in ((5, 1), (9, 2))
    ]
    ours = [wishart_log_density(nu, own, s * np.eye(3)) for nu, s in ((5, 1), (9, 2))]
    assert_close(ours[1] - ours[0], exact[1] - exact[0])
