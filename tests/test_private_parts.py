"""What we use of PyMC and Numba beyond their documentation. A failure here names what moved."""

import ast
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
from pymc_graphs.backend import private
from pymc_graphs.kernels.numerics import jit, linalg

PACKAGE = ROOT / "pymc_graphs"
PURPOSES = {
    "CallbackDraw": "calling a callback as pm.sample does",
    "NDArray": "calling a callback as pm.sample does",
    "PopulationArrayStepShared": "refusing steps that tie the chains together",
    "make_initial_point_fns_per_chain": "starting chains from initvals",
    "CheckParameterValue": "checking the parameters of latent rows cell by cell",
    "IntervalTransform": "reading the point of a truncated slab variance",
    "MvStudentTRV": "recognising Student t rows",
    "PartialObservedRV": "recognising a table with missing cells",
    "PrecisionMvNormalRV": "the density of observed cells, which PyMC rewrites to this",
    "StepMethodState": "sampling_state",
    "TruncatedRV": "recognising a truncated slab variance",
    "assign_step_methods": "giving the other variables PyMC's own steps",
    "dataclass_state": "sampling_state",
    "default_transforms": "registering the priors' transforms",
    "flatten_steps": "finding our steps among the others",
    "get_default_varnames": "choosing what to store",
    "get_random_generator": "seeding a step",
    "get_value_vars_from_user_vars": "reading a step's variables",
    "instantiate_steppers": "giving the other variables PyMC's own steps",
    "log_densities": "registering the continuous priors' logp",
    "replace_rvs_by_values": "the logp of a potential, given a plain matrix",
    "rewrite_pregrad": "a stable gradient of the rest",
    "rv_size_is_none": "the coefficients' support point",
    "specialization_ir_rewrites_db": "a cheap logp for rows with scales of their own",
    "support_points": "registering the continuous priors' start",
    "transformed_conditional_logp": "the logp of a variable, given a plain matrix",
}
# What PyMC's API reference or its guide to new distributions and steps lists.
DOCUMENTED = {
    "BlockedStep",
    "Competence",
    "CompoundStep",
    "Continuous",
    "Distribution",
    "ImputationWarning",
    "STEP_METHODS",
    "Transform",
    "check_parameters",
    "compile",
    "transforms",
}


def imported(library):
    """Yield each module of ours that imports from a library, with the name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    source = getattr(node, "module", None) or alias.name
                    if source.split(".")[0] == library and alias.name != library:
                        yield path.relative_to(PACKAGE).as_posix(), alias.name


def test_undocumented_parts_of_pymc_enter_through_one_module():
    assert {path for path, name in imported("pymc") if name not in DOCUMENTED} == {
        "backend/private.py"
    }
    assert set(private.__all__) == set(PURPOSES)


def test_the_inner_parts_of_numba_stay_in_numerics():
    paths = {path for library in ("numba", "llvmlite") for path, _ in imported(library)}
    names = "elementary", "jit", "linalg", "panels", "triangle"
    assert paths == {f"kernels/numerics/{name}.py" for name in names}


@pytest.mark.parametrize(
    "option", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"]
)
def test_numba_takes_the_options_of_our_kernels(option):
    assert f"{option}" in (PACKAGE / jit.__file__).read_text(encoding="utf-8")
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
    assert "pymc_graphs.steps.methods" in loaded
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
