"""`GraphCovariance` among scikit-learn's own."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import EmpiricalCovariance
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import chain_precision

import pymc_graphs as pg

TRUTH = chain_precision(8)
ROWS = 5 + pg.simulate.normal_data(TRUTH, 2200, random_seed=0)
TRAIN, TEST = pd.DataFrame(ROWS[:200], columns=list("abcdefgh")), ROWS[200:]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([pg.GraphCovariance(draws=10), pg.GraphCovariance("mode")])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["posterior", "mode"])
def test_it_recovers_a_chain_and_predicts_better_than_the_sample(method):
    fit = pg.GraphCovariance(method, random_state=0).fit(TRAIN)
    assert fit.edge_probabilities_[TRUTH < 0].min() > fit.edge_probabilities_[TRUTH == 0].max()
    assert fit.location_ == pytest.approx(TRAIN.mean(), abs=0.02)
    assert fit.precision_ @ fit.covariance_ == pytest.approx(np.eye(8))
    assert set(pg.select_graph(fit.trace_)) == set("abcdefgh")
    new = pd.DataFrame(TEST, columns=TRAIN.columns)
    assert fit.score(new) > EmpiricalCovariance().fit(TRAIN).score(new) + 0.02


@pytest.mark.slow
def test_a_grid_search_prefers_the_true_density():
    search = GridSearchCV(pg.GraphCovariance(draws=200, random_state=0), {"pi": [0.0, 0.25]}, cv=2)
    assert search.fit(TRAIN).best_params_ == {"pi": 0.25}
    with pytest.raises(ValueError, match="method='mode' takes no prior"):
        pg.GraphCovariance("mode", prior="lasso").fit(TRAIN)


@pytest.mark.slow
def test_scikit_learn_is_optional():
    script = """
import sys, pymc_graphs
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
from pymc_graphs import *
GraphCovariance()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: GraphCovariance needs scikit-learn" in result.stderr
