"""The two sides of each generated model describe the same model. No step of ours runs here."""

import exact
import numpy as np
import pytensor
import pytest
from support import COVARIANCE

from generated import generate, layers
from generated.design import Design
from generated.laws import Rows
from generated.priors import FAMILIES, Prior
from generated.scopes import Draws

pytestmark = pytest.mark.usefixtures("interpreted")
# The variables that the NumPy side draws given others, and whose density it keeps.
DEPENDENT = ("u", "y_unobserved")


def short_name(variable):
    return variable.name.rpartition("::")[2]


def values_at(model, draws):
    """Return PyMC's transformed value of each variable, for each of the draws."""
    values = {}
    for name, drawn in draws.items():
        rv = model[name]
        transform = model.rvs_to_transforms[rv]
        if transform is not None:
            plain = rv.type()
            forward = pytensor.function([plain], transform.forward(plain, *rv.owner.inputs))
            drawn = [forward(value) for value in drawn]
        values[model.rvs_to_values[rv].name] = drawn
    return values


def check_recipe(recipe):
    model = recipe.build()
    if recipe.refusal is not None:
        return
    start = model.initial_point()
    terms = [*model.basic_RVs, *model.potentials]
    logps = model.logp(terms, jacobian=False, sum=False)
    evaluate = model.compile_fn([logp.sum() for logp in logps], inputs=model.value_vars)
    assert np.all(np.isfinite(evaluate(start)))
    if not recipe.has_reference:
        return

    draws, log_weights = recipe.reference(40, seed=1)
    guards = [rv for rv in model.free_RVs if rv.name.endswith("__seal")]
    assert set(draws) == {rv.name for rv in model.free_RVs if rv not in guards}
    assert np.all(np.abs(recipe.features(draws)) <= 1)
    # Among the best draws, neither side rounds a probability to 0.
    best = np.argsort(log_weights)[-3:]
    expected = (log_weights + recipe.draw(40, seed=1).log_proposal)[best]
    values = values_at(model, {name: drawn[best] for name, drawn in draws.items()})
    compared = [rv not in model.free_RVs or short_name(rv) in DEPENDENT for rv in terms]
    totals = []
    for index in range(len(best)):
        point = {name: np.asarray(drawn[index]) for name, drawn in values.items()}
        assert all(point[name].shape == start[name].shape for name in point)
        for guard in guards:
            point[guard.name] = np.asarray(np.abs(point[guard.name.removesuffix("__seal")]).sum())
        logps = np.array(evaluate({name: point[name].astype(start[name].dtype) for name in start}))
        assert np.all(np.isfinite(logps))
        totals.append(logps[compared].sum())
    np.testing.assert_allclose(np.diff(totals), np.diff(expected), atol=1e-6)


@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize("seed", range(24))
def test_the_weights_follow_the_logp_of_pymc(seed):
    check_recipe(generate(seed))


def test_a_seed_fixes_the_recipe_and_its_reference():
    first, second = generate(1), generate(1)
    assert str(first) == str(second) != str(generate(2))
    np.testing.assert_equal(first.reference(5, seed=3), second.reference(5, seed=3))


def test_features_take_any_leading_dimensions():
    for recipe in map(generate, range(60)):
        if recipe.has_reference:
            draws = recipe.reference(6)[0]
            chains = {name: drawn.reshape(2, 3, *drawn.shape[1:]) for name, drawn in draws.items()}
            np.testing.assert_equal(
                recipe.features(chains), recipe.features(draws).reshape(2, 3, -1)
            )


def assert_same_means(first, second):
    (mean, error), (other_mean, other_error) = first, second
    assert np.max(np.abs(mean - other_mean) / np.hypot(error, other_error)) < exact.LIMIT


def three_node_prior(family, count, random=(), batched=False):
    design = Design(0)
    design.sizes = {"node": 3, "node_": 3, "group": 2}
    prior = Prior(design, ("omega",), batched, families={family: FAMILIES[family]})
    prior.random, prior.scale = {key: key for key in random}, np.ones(3)
    return prior.draw(Draws(design, count, seed=0), "omega")


def test_the_gwishart_draws_are_those_of_bartlett(monkeypatch):
    monkeypatch.setattr("generated.priors.DEGREES_OF_FREEDOM", 3)
    matrices = three_node_prior("G-Wishart on a learned graph", 40_000)["omega"]
    assert_same_means(
        exact.weighted_mean(exact.matrix_features(2 * matrices)),
        exact.weighted_mean(exact.matrix_features(exact.three_node_gwishart(20_000))),
    )


def test_every_matrix_of_a_batch_tilts_the_hyperprior():
    pi = np.random.default_rng(1).beta(2, 2, (100_000, 1))
    kept = [exact.spike_slab_prior(len(pi), 3, 0.0, 0.8, pi, seed=seed)[2] for seed in (2, 3)]
    drawn = three_node_prior("point-mass precision", 40_000, ["pi"], batched=True)["pi"]
    assert_same_means(
        exact.weighted_mean(drawn[:, None]), exact.weighted_mean(pi[kept[0] & kept[1]])
    )


@pytest.mark.parametrize(
    ("layer", "allowed"),
    [
        ("ordered MvNormal", lambda rows: np.all(np.diff(rows) > 0, axis=-1)),
        ("positive MvNormal", lambda rows: np.all(rows > 0, axis=-1)),
        ("zero-sum MvNormal", lambda rows: np.abs(rows.sum(axis=-1)) < 0.1),
    ],
)
def test_confined_rows_are_the_free_rows_that_happen_to_be_allowed(layer, allowed):
    design, count = Design(0), 100_000
    design.sizes = {"unit": 1, "column": 3}
    d, mean = Draws(design, count, seed=0), np.array([0.3, -0.2, 0.5])
    # Two covariances take turns, so that the weights have to tell which is the more likely.
    sigma = np.array([COVARIANCE, 4 * np.linalg.inv(COVARIANCE)] * (count // 2))[:, None]
    turn = np.arange(count)[:, None] % 2
    confined = np.hstack([layers.LAYERS[layer].compute(d, mean, sigma)[:, 0], turn])
    free = Rows(np.tile(mean, (count, 1, 1)), sigma).draw(d.rng)[:, 0]
    assert_same_means(
        exact.weighted_mean(confined, d.log_weights),
        exact.weighted_mean(np.hstack([free, turn])[allowed(free)]),
    )
