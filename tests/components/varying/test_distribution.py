"""`VaryingPrecision` and stacks of `ScatterMatrix`: densities, draws, errors and reading."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import COVARIANCE, ROWS, labelled_model

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.kernels.latent.varying import draw_weighted, draw_wisharts, scatter_roots
from pymc_graphs.kernels.numerics.linalg import pack_stack, unpack_stack

pytestmark = pytest.mark.usefixtures("interpreted")
CENTRE = np.linalg.inv(COVARIANCE)
PERSON = np.repeat([0, 1], 4)


def test_the_density_is_the_wishart_and_the_draws_have_its_moments():
    law, reference = pg.VaryingPrecision.dist(CENTRE, 7.5), stats.wishart(7.5, CENTRE / 7.5)
    assert evaluate(pm.logp(law, COVARIANCE)) == pytest.approx(reference.logpdf(COVARIANCE))
    assert evaluate(pm.logp(law, -COVARIANCE)) == -np.inf
    draws = pm.draw(pg.VaryingPrecision.dist(CENTRE, 7.5, size=4000), random_seed=0)
    assert np.abs((draws.mean(0) - CENTRE) / np.sqrt(reference.var() / 4000)).max() < 4
    assert draws.var(0) == pytest.approx(reference.var(), rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nu": 2}, "nu must be finite and above 2"),
        ({"centre": -CENTRE}, "centre must be positive definite"),
        ({"centre": np.ones(3)}, "centre must be a matrix"),
        ({"centre": np.array([CENTRE] * 3)}, r"centre must broadcast to \(2, 3, 3\)"),
        ({"shape": (2, 4, 4)}, "p is 3, but dims or shape give"),
    ],
)
def test_bad_arguments(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pg.VaryingPrecision("own", **{"centre": CENTRE, "nu": 9, "shape": (2, 3, 3)} | arguments)


def test_the_nodes_keep_the_order_of_the_centre():
    with labelled_model("abc") as model:
        model.add_coords({"other": list("cba"), "other_": list("cba")})
        omega = pg.GraphicalLasso("omega", dims=("node", "node_"))
        with pytest.raises(ValueError, match="same order as its centre"):
            pg.VaryingPrecision("own", omega, 9, dims=("other", "other_"))


def test_a_stack_of_scatter_matrices_has_the_density_of_the_cells_that_were_measured():
    scatters = np.array([ROWS[:5].T @ ROWS[:5], ROWS[5:].T @ ROWS[5:]])
    scatters[1, 0] = scatters[1, :, 0] = np.nan
    with pm.Model() as model:
        pg.ScatterMatrix("S", [5, 3], tau=np.array([CENTRE, 2 * CENTRE]), observed=scatters)
    first = stats.multivariate_normal(cov=COVARIANCE).logpdf(ROWS[:5]).sum()
    second = stats.multivariate_normal(cov=COVARIANCE[1:, 1:] / 2).logpdf(ROWS[5:, 1:]).sum()
    assert evaluate(model.logp(sum=False)[0]) == pytest.approx([first, second])
    scatters[0, 0, 1] = np.nan
    with pm.Model(), pytest.raises(ValueError, match="at 0, holds infinite or NaN"):
        pg.ScatterMatrix("S", [5, 3], tau=CENTRE, observed=scatters)
    with pm.Model(), pytest.raises(ValueError, match="one for each entry of n"):
        pg.ScatterMatrix("S", [5, 3, 1], tau=CENTRE, observed=scatters)


def _own(centre, nu=9):
    return pg.VaryingPrecision("own", centre, nu, shape=(2, 3, 3))


def _rows(own, **kwargs):
    return pm.MvNormal("y", cov=pt.linalg.inv(own)[PERSON], observed=ROWS, **kwargs)


def a_potential_on_the_individuals(omega):
    _rows(own := _own(omega))
    pm.Potential("extra", -own.sum())


def a_mean_that_sees_the_centre(omega):
    _rows(_own(omega), mu=omega[0])


def a_mean_that_the_centre_moves(omega):
    _rows(_own(omega), mu=pm.MvNormal("u", tau=omega, shape=(2, 3))[PERSON])


def a_centre_that_is_a_sum(omega):
    _rows(_own(omega + np.eye(3)))


def a_nu_that_sees_the_centre(omega):
    _rows(_own(omega, 9 + omega[0, 0]))


@pytest.mark.parametrize(
    "declare",
    [
        a_potential_on_the_individuals,
        a_mean_that_sees_the_centre,
        a_mean_that_the_centre_moves,
        a_centre_that_is_a_sum,
        a_nu_that_sees_the_centre,
    ],
)
def test_individuals_that_something_else_needs_are_not_integrated_out(declare):
    with pm.Model() as model:
        declare(pg.GraphicalLasso("omega", 3))
    (graph,) = read_plan(model).graphs
    assert model["own"] in graph.nonconjugate
    assert model["own"] not in graph.variables


@pytest.mark.parametrize("has_other_user", [False, True])
def test_scales_and_nu_move_with_the_centre_unless_others_use_them(has_other_user):
    with pm.Model() as model:
        spread, excess = pm.HalfNormal("spread", shape=3), pm.Gamma("excess", 2, 0.1)
        d = pm.LogNormal("d", 0, spread, shape=(2, 3))
        _rows(_own(pg.GraphicalLasso("omega", 3) * d[:, None] * d[:, :, None], 4 + excess))
        if has_other_user:
            pm.Normal("outcome", d.sum() + excess, observed=1.0)
    (graph,) = read_plan(model).graphs
    moved = {"omega", "own"} | (set() if has_other_user else {"d", "spread", "excess"})
    assert {rv.name for rv in graph.variables} == moved
    assert not graph.nonconjugate


def test_a_nu_that_starts_too_low_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="nu of 'own' must be finite and above 2"):
        _rows(_own(pg.GraphicalLasso("omega", 3), pm.Exponential("nu", 1)))
        pg.sample(5, tune=5, cores=1, progressbar=False)


@given(st.integers(0, 2**30), st.integers(0, 6))
def test_roots_draws_and_packing_keep_their_invariants(seed, count):
    rng = np.random.default_rng(seed)
    rows, units = rng.normal(size=(2, count, 3)), np.exp(3 * rng.normal(size=3))
    scatters, counts, nu = rows.mT @ rows, np.full(2, 1.0 * count), np.full(2, 4.0)
    roots, centres, outer = (
        scatter_roots(scatters),
        np.array([CENTRE] * 2),
        np.outer(units, units),
    )
    assert roots @ roots.mT == pytest.approx(scatters, abs=1e-6)
    plain, scaled = (
        draw_weighted(np.random.default_rng(0), counts, root, centre, nu)
        for root, centre in ((roots, centres), (roots * units[:, None], centres / outer))
    )
    assert scaled / outer == pytest.approx(plain, abs=1e-9)
    assert np.array_equal(plain, plain.mT)
    draws = draw_wisharts(rng, nu, scatters + np.eye(3))
    assert np.linalg.eigvalsh(draws).min() > 0
    assert unpack_stack(pack_stack(draws), 3) == pytest.approx(draws)
