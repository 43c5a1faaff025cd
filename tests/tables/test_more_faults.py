"""Ordinary tables that give false edges. Each is reported, and its remedy is run."""

import re

import numpy as np
import pandas as pd
import pytest
from support import chain_precision, learn

import pymc_graphs as pg

TRUTH, NAMES = chain_precision(10), list("abcdefghij")
SCORES = pd.DataFrame(pg.simulate.normal_data(TRUTH, 1500, random_seed=0), columns=NAMES)
ANSWERS = 1.0 + (SCORES > -1) + (SCORES > 0) + (SCORES > 1)
SHORT = {"draws": 150, "tune": 50, "compute_convergence_checks": False}


def false_edges(table, truth=TRUTH, **arguments):
    chances = pg.edge_probabilities(learn(table, **arguments, **SHORT)).to_numpy()
    return int(np.sum((chances > 0.5) & (truth == 0)) // 2)


def reported(message, table, **arguments):
    """Return the number of false edges, and the one warning."""
    with pytest.warns(pg.DataWarning, match=message) as caught:
        count = false_edges(table, **arguments)
    assert len(caught) == 1
    assert caught[0].filename.endswith("support.py")
    return count, str(caught[0].message)


@pytest.mark.slow
@pytest.mark.sampled(quick=2, slow=2)
@pytest.mark.parametrize("lowest", [0, 1])
def test_items_that_a_gate_skipped(lowest):
    table, closed = ANSWERS - 1 + lowest, SCORES["a"] < 0
    table["a"] = 1.0 * ~closed
    table.loc[closed, "b":"g"] = 0.0
    assert reported("columns 'b', .*'g' are 0 in all .* 'a' is 0", table)[0] >= 5
    table.loc[closed, "b":"g"] = np.nan
    assert false_edges(table) <= 2


def test_species_that_are_absent_together_are_no_skipped_items():
    rng = np.random.default_rng(0)
    counts = rng.poisson(5.0, (200, 5))
    counts[rng.random(200) < 0.5, :3] = 0
    with pytest.warns(pg.DataWarning, match="like items that were skipped"):
        pg.graph_model(counts)
    assert pg.graph_model(counts, likelihood="poisson").data_warnings == ()


def unsure():
    """Some people often do not know."""
    rng = np.random.default_rng(1)
    return rng.random(SCORES.shape) < np.r_[0, 9 * [0.5]] * (rng.random((1500, 1)) < 0.1)


@pytest.mark.slow
@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize("code", [8, -2, 7])
def test_a_code_just_off_the_scale(code):
    table = ANSWERS.mask(unsure(), code)
    assert reported(f"codes for a missing value: {code} in", table, likelihood="normal")[0] >= 8
    with pytest.warns(pg.DataWarning, match="codes for a missing value"):
        pg.graph_model(table)
    assert false_edges(table.replace(code, np.nan)) <= 2


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize(
    "levels", [["never", "rarely", "often", "always", "Don't know"], [1, 2, 3, 4, 8]]
)
def test_a_code_as_the_top_level(levels):
    codes = ANSWERS.mask(unsure(), 5).astype(int) - 1
    table = codes.apply(lambda column: pd.Categorical.from_codes(column, levels, ordered=True))
    assert reported("ranked among the answers", table, likelihood="copula")[0] >= 8
    table = table.apply(lambda column: column.cat.remove_categories([levels[-1]]))
    assert false_edges(table, likelihood="copula") <= 2


def test_a_neutral_level_in_the_middle_is_an_answer():
    levels = ["no", "don't know", "rather", "yes"]
    table = (ANSWERS.astype(int) - 1).apply(lambda v: pd.Categorical.from_codes(v, levels, True))
    assert pg.graph_model(table, likelihood="copula").data_warnings == ()


def test_reliabilities_on_the_diagonal():
    matrix = SCORES.corr().round(2)
    count, text = reported("like the reliabilities", matrix - 0.25 * np.eye(10), n=1500)
    assert count >= 2
    assert false_edges(matrix, n=1500) == 0
    with pytest.warns(pg.DataWarning, match="In the study 1: The diagonal"):
        model = pg.graph_model([matrix, matrix - 0.25 * np.eye(10)], n=[99, 99])
    assert model.data_warnings == (f"In the study 1: {text}",)


@pytest.mark.slow
def test_sliders_that_rest_at_their_floor():
    table = np.expm1(SCORES.clip(lower=0)).round(2)
    reported(r"rest at their lowest .* 'a' \(\d\d%\).*copula", table)
    assert false_edges(table, likelihood="copula") <= 1


@pytest.mark.slow
def test_the_sum_as_exposure_beside_a_dominant_taxon():
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, 0.5, 600)
    counts = rng.poisson(depth[:, None] * np.exp(0.7 * SCORES[:600] + np.r_[6, 9 * [3]]))
    count, _ = reported("column 0 makes up", counts, likelihood="poisson", exposure=counts.sum(1))
    assert false_edges(counts, likelihood="poisson", exposure=depth) < min(count, 3)


def test_an_even_sum_as_exposure_passes():
    counts = np.random.default_rng(0).poisson(np.exp(SCORES[:100] + 3))
    assert not pg.graph_model(counts, likelihood="poisson", exposure=counts.sum(1)).data_warnings


@pytest.mark.slow
def test_a_band_passed_series_is_told_its_worth():
    truth = chain_precision(20)
    spectrum = np.fft.rfft(pg.simulate.normal_data(truth, 300, random_seed=0), axis=0)
    frequencies = np.fft.rfftfreq(300, 2.0)[:, None]
    table = pd.DataFrame(np.fft.irfft(spectrum * (abs(frequencies - 0.045) <= 0.035), axis=0))
    count, plain = reported("Rows are not independent", table, truth=truth)
    _, lagged = reported("leave out time", table, truth=truth, time=np.arange(300))
    assert "data.diff()" not in plain + lagged
    assert "time=occasion" not in plain + lagged
    (worth,) = {int(re.search(r"n=(\d+)", text)[1]) for text in (plain, lagged)}
    assert worth == pytest.approx(84, abs=8)
    assert false_edges(table.corr(), truth, n=worth) <= 3 < 20 < count


def test_a_matrix_that_rounding_made_indefinite():
    rows = (
        pg.simulate.normal_data(chain_precision(37, 0.48), 43, random_seed=s) for s in range(50)
    )
    matrices = (np.corrcoef(table.T).round(2) for table in rows)
    matrix = next(matrix for matrix in matrices if np.linalg.eigvalsh(matrix)[0] < -1e-3)
    with pytest.warns(pg.DataWarning, match="Rounding explains that"):
        used = pg.graph_model(matrix, n=43).rvs_to_values
    (scatter,) = (value.data for rv, value in used.items() if rv.name == "S")
    assert np.abs(scatter / 42 - matrix).max() < 0.00501
    assert np.linalg.eigvalsh(scatter)[0] > 0
    matrix[0, 1] = matrix[1, 0] = -matrix[0, 1]
    with pytest.raises(ValueError, match="or a misprint"):
        pg.graph_model(matrix, n=43)


@pytest.mark.parametrize("varying", [True, False])
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
def test_an_item_of_the_morning_alone(varying):
    day, beep = np.divmod(np.arange(1500), 5)
    table = SCORES.assign(j=SCORES["j"].where(beep == 0), day=day, beep=beep)
    with pytest.raises(ValueError, match="'j' is never seen on two occasions in a row"):
        pg.graph_model(table, time=["day", "beep"], varying=varying)
    table["j"] = table.groupby("day")["j"].transform("first")
    assert "beta" in pg.graph_model(table, time=["day", "beep"], covariates="j", varying=varying)
