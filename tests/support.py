"""Shortcuts that many tests share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_graphs as pg
from pymc_graphs.analysis.plan import Term
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.step.moves import ConjugateLikelihood

ROOT = Path(__file__).parents[1]
COVARIANCE = np.array([[1.0, 0.6, 0.1], [0.6, 1.2, -0.3], [0.1, -0.3, 0.8]])
ROWS = np.random.default_rng(1).multivariate_normal(np.zeros(3), COVARIANCE, 8)


def sample(draws=100, **kwargs):
    defaults = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1}
    return pm.sample(
        draws, progressbar=False, compute_convergence_checks=False, **(defaults | kwargs)
    )


def values(idata, name, group="posterior"):
    return idata[group][name].to_numpy()


def labelled_model(names):
    return pm.Model(coords={"node": list(names), "node_": list(names)})


def reference_data(name):
    """Return the path of a public data set that the project may not redistribute."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared/data")
    return path


def chain_precision(p=8, strength=0.35):
    """Return the precision of a chain with these partial correlations."""
    return np.eye(p) - strength * (np.eye(p, k=1) + np.eye(p, k=-1))


# Rows that leave importance sampling from a covariance prior enough effective draws.
MILD_ROWS = pg.simulate.normal_data(chain_precision(3), 8, random_seed=5)


def learn(data, *args, **kwargs):
    defaults = {"draws": 300, "tune": 100, "cores": 1, "random_seed": 1, "progressbar": False}
    return pg.learn_graph(data, *args, **(defaults | kwargs))


def matrix_plan(model, rv):
    """Return what the model's plan says of one matrix."""
    matrices = (matrix for graph in read_plan(model).graphs for matrix in graph.matrices)
    return next(matrix for matrix in matrices if matrix.variable.rv is rv)


def likelihood_of(model, rv):
    """Return the likelihood of a matrix, when other steps move all latent rows."""
    matrix = matrix_plan(model, rv)
    terms = [component for component in matrix.candidates if isinstance(component, Term)]
    return ConjugateLikelihood.of(replace(matrix, candidates=terms))
