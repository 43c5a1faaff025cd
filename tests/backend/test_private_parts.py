"""What we use of PyMC and Numba beyond their documentation. A failure here names what moved."""

import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest
import scipy
from scipy import stats
from support import COVARIANCE, ROOT, ROWS

import pymc_graphs as pg
from pymc_graphs.kernels.numerics import jit, linalg


@pytest.mark.parametrize(
    "option", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"]
)
def test_numba_takes_the_options_of_our_kernels(option):
    assert hasattr(numba.core.cpu.CPUTargetOptions, option)


def test_lapack_and_blas_bound_by_symbol():
    root = np.random.default_rng(0).normal(size=(40, 30))
    matrix = np.zeros((30, 30))
    linalg.add_products(matrix, root, root)
    linalg.factor_in_place(matrix, 30)
    np.testing.assert_allclose(np.tril(matrix), np.linalg.cholesky(root.T @ root))


@pytest.mark.usefixtures("interpreted")
def test_pymc_still_has_the_wrong_logp_for_a_stacked_tau():
    """Once this fails on every supported PyMC, the refusal of such models can go."""
    sizes = np.array([1.0, 2.0, 3.0])
    with pm.Model() as model:
        pm.MvNormal("y", tau=pm.Data("tau", sizes[:, None, None] * COVARIANCE), observed=ROWS[:3])
    laws = (stats.multivariate_normal(cov=np.linalg.inv(size * COVARIANCE)) for size in sizes)
    right = sum(law.logpdf(row) for law, row in zip(laws, ROWS, strict=False))
    assert model.compile_logp()({}) != pytest.approx(right)


def test_a_scipy_with_long_integers_is_refused(monkeypatch):
    blas = {"cython blas ilp64": True}
    monkeypatch.setattr(scipy, "show_config", lambda mode: {"Build Dependencies": {"blas": blas}})
    with pytest.raises(ImportError, match="32-bit integers"):
        linalg._check_integer_size()


def test_inner_kernels_get_no_machine_code_of_their_own(monkeypatch):
    """If this fails, compiling is still right, but takes twice as long."""
    finished, finish = [], jit._UnfinishedLibrary._optimize_final_module
    monkeypatch.setattr(
        jit._UnfinishedLibrary, "_optimize_final_module", lambda self: finished.append(finish(self))
    )
    twice = jit.inner(lambda x: 2 * x)
    assert numba.njit(lambda x: twice(x) + 1)(3) == 7
    assert len(finished) == 1


def test_importing_loads_no_slow_library_that_pymc_leaves_out():
    code = "import sys, pymc; old = set(sys.modules); import pymc_graphs; "
    code += "print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert "pymc_graphs.components.shrinkage" in loaded
    slow = {"arviz", "joblib", "matplotlib", "networkx", "scipy.optimize", "scipy.stats", "sklearn"}
    assert not slow.intersection(loaded)
    assert set(pg.__all__) <= set(dir(pg))


def test_compiling_is_announced_once_and_only_when_it_happens():
    def twice(x):
        return 2 * x

    twice.__module__, heard = "pymc_graphs.example", []
    compiled = numba.njit(twice)
    for _ in range(2):
        with jit.announcing_compilation(lambda: heard.append(1)):
            compiled(1), compiled(1.0)
    assert heard == [1]


def test_numba_names_its_cache_after_all_our_sources():
    linalg.factor_in_place(np.eye(2), 2)
    folder = Path(linalg.factor_in_place.stats.cache_path)
    assert list(folder.glob(f"linalg.factor_in_place_{jit._SOURCES:08x}-*.nbi"))
