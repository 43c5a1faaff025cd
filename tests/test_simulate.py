import numpy as np
import pytest
from scipy.linalg import toeplitz

import pymc_graphs as pg
from pymc_graphs.simulate import graph_scores, normal_data, precision_matrix, stein_loss


@pytest.mark.parametrize(
    ("family", "edges"),
    [("ar1", 9), ("ar2", 17), ("block", 20), ("star", 9), ("circle", 10), ("full", 45)],
)
def test_families(family, edges):
    omega = precision_matrix(family, 10)
    assert np.count_nonzero(np.triu(omega, 1)) == edges
    np.testing.assert_array_equal(omega, omega.T)
    assert np.linalg.eigvalsh(omega)[0] > 0


def test_families_defined_by_covariance_or_condition():
    covariance = np.linalg.inv(precision_matrix("ar1", 5))
    np.testing.assert_allclose(covariance, toeplitz(0.7 ** np.arange(5)))
    assert np.linalg.inv(precision_matrix("block", 4))[0] == pytest.approx([1, 0.5, 0, 0])
    for family in ("random", "two_clique"):
        assert np.linalg.cond(precision_matrix(family, 20, random_seed=0)) == pytest.approx(20)


def test_data_have_the_precision():
    omega = precision_matrix("ar2", 4)
    rows = normal_data(omega, 100_000, random_seed=0)
    np.testing.assert_allclose(np.linalg.inv(np.cov(rows.T)), omega, atol=0.02)


def test_scores():
    assert stein_loss(2 * np.eye(3), np.eye(3)) == pytest.approx(3 - 3 * np.log(2))
    truth, found = np.zeros((2, 4, 4))
    truth[0, 1] = truth[0, 2] = truth[0, 3] = found[0, 1] = found[0, 2] = found[1, 2] = 1
    scores = graph_scores(found, truth)
    names = ("sensitivity", "specificity", "mcc", "f1")
    assert [scores[name] for name in names] == pytest.approx([2 / 3, 2 / 3, 1 / 3, 2 / 3])
    with pytest.raises(ValueError, match="estimate must be a 4 x 4"):
        graph_scores(np.eye(3), truth)


def test_sachs():
    cells = pg.datasets.load_sachs()
    assert cells.shape == (7466, 11)
    assert (cells.min().min(), cells.max().max()) == (1, 9058)
