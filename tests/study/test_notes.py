"""What a ready-made model tells its trace, and that this follows the model and no other."""

import numpy as np
import pymc as pm
import pytest
from study.test_designs import diary, rows

import pymc_graphs as pg
from pymc_graphs.distributions.recording import Notes, read_notes

pytestmark = pytest.mark.usefixtures("interpreted")
QUICK = {"tune": 5, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
RETURNS = 4 * np.random.default_rng(0).normal(size=(60, 4))


def network():
    data = rows(60)
    data.iloc[3] = np.nan
    with pytest.warns(pg.DataWarning, match="Skipped 1 of 60 rows"):
        return pg.graph_model(data, "gwishart")


def funds():
    returns = RETURNS[:, 1:].copy()
    returns[3] = np.nan
    with pytest.warns(pg.DataWarning, match="Skipped 1 of 60 rows"):
        return pg.sparse_sur(returns, RETURNS[:, 0])


@pytest.mark.parametrize("change", ["copy", "do"])
@pytest.mark.parametrize(
    ("build", "fixed", "keys"),
    [
        (
            network,
            {"pi": 0.3},
            {"prior", "kind", "likelihood", "b", "data_warnings", "omega_variance_ratio"}
            | {"information", "row_worth"},
        ),
        (funds, {"beta": np.zeros((1, 3))}, {"data_warnings", "likelihood"}),
    ],
)
def test_the_notes_survive_a_change_of_the_model(build, fixed, keys, change):
    model = build()
    notes = read_notes(model)
    assert set(notes.attributes) == keys
    assert (notes.attributes["data_warnings"],) == model.data_warnings
    changed = model.copy() if change == "copy" else pm.do(model, fixed)
    assert read_notes(changed) == notes
    attributes = pg.sample(5, model=changed, random_seed=1, **QUICK)["posterior"].attrs
    assert {key: attributes[key] for key in keys} == notes.attributes


@pytest.mark.parametrize("build", [network, funds])
def test_nothing_leaks_into_an_enclosing_model(build):
    with pm.Model() as outer:
        inner = build()
    assert (outer.named_vars, outer.coords, read_notes(outer)) == ({}, {}, Notes())
    assert not hasattr(outer, "data_warnings")
    assert read_notes(inner).attributes["data_warnings"]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"prior": "gwishart", "lags": 0}, ["omega", "omega_between", "omega_subject"]),
        ({"likelihood": "student_t"}, ["omega", "omega_between", "omega_subject", "omega_first"]),
        (
            {"prior": "lasso", "kind": "covariance"},
            ["sigma", "sigma_between", "omega_subject", "omega_first"],
        ),
    ],
)
def test_the_scaled_priors_are_the_matrices(settings, expected):
    model = pg.graph_model(diary(12, 3, 4), subject="id", time=["day", "beep"], **settings)
    assert read_notes(model).scaled_priors == expected
