"""``pm.sample`` with bounded memory, conjugate hyperparameters and quick checks."""

import logging
import math
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_graphs import _record
from pymc_graphs._checks import check_count, check_positive
from pymc_graphs._jobs import inside_job, one_blas_thread
from pymc_graphs._labels import align_to_dims, model_dims
from pymc_graphs._memory import check_memory
from pymc_graphs._pymc import assign_step_methods, get_default_varnames, instantiate_steppers
from pymc_graphs._symbolic import INTERPRETED
from pymc_graphs.stats.convergence import convergence_problems
from pymc_graphs.steps.base import Totals, log
from pymc_graphs.steps.samplers.hyperparameters import ConjugateGibbs, is_conjugate
from pymc_graphs.steps.thinning import Thinned, collect_means, store_averages

_FEWEST_STORED = 4


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    max_memory: float = 1e9,
    model: Any = None,
    step: Any = None,
    var_names: list[str] | None = None,
    callback: Callable[..., None] | None = None,
    compute_convergence_checks: bool = True,
    **kwargs: Any,
) -> Any:
    """Sample a model that has graph priors. The result is that of ``pm.sample``.

    It differs from ``pm.sample`` in three ways. Stored draws are thinned to fit ``max_memory``,
    while edge probabilities and matrix means are averaged over every sweep. A ``pm.Beta`` whose
    entries serve as ``pi``, a ``pm.Gamma`` that serves as ``lam`` and a ``pm.InverseGamma`` whose
    root is ``v1`` get conjugate updates. And the convergence checks are quick, and warn in words.
    Ctrl-C ends all chains, and after tuning returns what was drawn.

    Parameters
    ----------
    draws, tune : int, default 1000
        Iterations of each chain, before thinning.
    max_memory : float, default 1e9
        Bytes that the stored draws may take at their peak. The chains' working memory is extra.
    chains, cores, model, step, var_names, callback, compute_convergence_checks, **kwargs
        As for ``pm.sample``, including options for a step, such as
        ``gwishart_gibbs={"normalizer": "approximate"}``. The callback sees stored draws only.

    Returns
    -------
    InferenceData or DataTree
        The posterior's attribute ``thinning`` is the number of iterations for each stored draw.
    """
    model = pm.modelcontext(model)
    draws, tune = check_count("draws", draws), check_count("tune", tune, 0)
    check_positive("max_memory", max_memory)
    cores = min(4, os.cpu_count() or 1) if cores is None else check_count("cores", cores)
    chains = max(2, cores) if chains is None else check_count("chains", chains)
    sizes = [math.prod(rv.type.shape) for rv in model.free_RVs if hasattr(rv.owner.op, "family")]
    if not sizes:
        raise ValueError("The model has no prior from pymc_graphs. Use pm.sample.")
    for option in ("trace", "nuts_sampler", "return_inferencedata"):
        if kwargs.get(option) not in (None, "pymc", True) or kwargs.get(option) is False:
            raise ValueError(f"{option} is not supported here. Use pm.sample.")
    p = math.isqrt(sum(sizes))
    check_memory(p, min(cores, chains))

    known = get_default_varnames([v.name for v in model.unobserved_RVs], False)
    var_names = known if var_names is None else list(var_names)
    records = tuple(_record.entry(name, "") for name in var_names)
    var_names += [name for name in known if name.startswith(records) and name not in var_names]
    point = model.initial_point()
    # PyMC holds the tuning draws too, and copies the others at the end.
    cost = 2.25 * chains * (_bytes_a_draw(model, var_names, point) + 2 * p * p)
    if max_memory < _FEWEST_STORED * cost and draws * cost > max_memory:
        raise ValueError(
            f"max_memory must be at least {_FEWEST_STORED * cost:.2g} to store {_FEWEST_STORED} "
            "draws of each chain. Raise it, or store less with var_names."
        )
    thinning = math.ceil(draws / int(max_memory / cost))
    stored = math.ceil(draws / thinning)
    check_memory(p, min(cores, chains), stored * cost)
    stored_tuning = min(tune, math.ceil(stored / 4))
    if thinning > 1 and not kwargs.get("quiet"):
        log.info(f"Storing 1 draw in {thinning} to stay within max_memory={max_memory:.2g} bytes.")

    with model, _without_messages(log.name, "" if kwargs.get("quiet") else None), _scaled(model):
        steps = _make_steps(model, step, point, kwargs)
    means: defaultdict[int, Totals] = defaultdict(Totals)

    if kwargs.get("initvals") is not None:
        kwargs["initvals"] = _aligned_starts(model, kwargs["initvals"])
    lengths: Counter[int] = Counter()

    def collect(trace: Any, draw: Any) -> None:
        # On one core, PyMC answers Ctrl-C by going on to the next chain.
        if cores == 1 and draw.chain and lengths[draw.chain - 1] < stored_tuning + stored:
            raise KeyboardInterrupt
        lengths[draw.chain] += 1
        collect_means(draw, means)
        if callback is not None:
            callback(trace=trace, draw=draw)

    # PyMC would call thinned chains too short.
    notice = "samples per chain" if thinning > 1 else None
    with one_blas_thread(), _without_messages("pymc.sampling.mcmc", notice), _scaled(model):
        try:
            idata = pm.sample(
                stored,
                tune=stored_tuning,
                chains=chains,
                cores=cores,
                model=model,
                step=Thinned(model, steps, math.ceil(tune / max(1, stored_tuning)), thinning),
                var_names=list(var_names),
                callback=collect,
                compute_convergence_checks=False,
                **kwargs,
            )
        except ValueError as error:
            if "Not enough samples" not in str(error):
                raise
            raise KeyboardInterrupt("Sampling was interrupted during tuning.") from None
    if inside_job.get() and lengths.total() < chains * (stored_tuning + stored):
        raise KeyboardInterrupt
    store_averages(idata, means)
    idata["posterior"].attrs.update(
        thinning=thinning, tuning_steps=tune, pymc_graphs_format=_record.FORMAT_VERSION
    )
    idata["posterior"].attrs.update(getattr(model, "graph_settings", {}))
    if (findings := getattr(model, "data_warnings", None)) is not None:
        idata["posterior"].attrs["data_warnings"] = "\n".join(findings)
    if compute_convergence_checks:
        for problem in convergence_problems(idata, [rv.name for rv in model.free_RVs]):
            warnings.warn(problem, stacklevel=2)
    return idata


def _aligned_starts(model: Any, starts: Any) -> Any:
    """Put labelled initial values in the order of their variables' dims."""
    if not isinstance(starts, dict):
        return [start and _aligned_starts(model, start) for start in starts]
    aligned = dict(starts)
    for key, value in starts.items():
        name = getattr(key, "name", key)
        dims = model.named_vars_to_dims.get(name) or [None] * getattr(value, "ndim", 0)
        aligned[key] = align_to_dims(f"the initval of {name!r}", value, model_dims(model, dims))
    return aligned


def _bytes_a_draw(model: Any, var_names: list[str], point: dict[str, np.ndarray]) -> int:
    if unknown := [name for name in var_names if name not in model.named_vars]:
        raise ValueError(f"var_names holds {unknown}, which the model lacks.")
    outputs = model.replace_rvs_by_values([model[name] for name in var_names])
    function = model.compile_fn(
        outputs, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )
    return sum(np.asarray(value).nbytes for value in function(point))


def _make_steps(model: Any, step: Any, point: Any, kwargs: dict[str, Any]) -> list[Any]:
    """Assign steps as PyMC would, but conjugate ones first. Pops their options from kwargs."""
    given = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    taken = {value for method in given for value in method.vars}
    free = (rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken)
    common = {"initial_point": point, "compile_kwargs": kwargs.get("compile_kwargs")}
    if conjugate := [rv for rv in free if is_conjugate(model, rv)]:
        given.append(ConjugateGibbs(conjugate, 1, model=model, **common))
    options = {
        method.name: kwargs.pop(method.name) for method in STEP_METHODS if method.name in kwargs
    }
    if "target_accept" in kwargs:
        options["nuts"] = options.get("nuts", {}) | {"target_accept": kwargs.pop("target_accept")}
    given, chosen = assign_step_methods(model, given, methods=STEP_METHODS)
    steps = instantiate_steppers(model, given, chosen, step_kwargs=options, **common)
    steps = steps if isinstance(steps, list) else [steps]
    # Hyperparameters go last, so that they first see the matrix at its dispersed start.
    return sorted(steps, key=lambda method: isinstance(method, ConjugateGibbs))


@contextmanager
def _scaled(model: Any) -> Iterator[None]:
    """`graph_model` sets its priors' scales itself, so advice to set them would only confuse."""
    if not hasattr(model, "graph_settings"):
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prior on '(omega|sigma).* swamps the")
        yield


@contextmanager
def _without_messages(name: str, text: str | None) -> Iterator[None]:
    """Keep the logger ``name`` from passing on messages that hold ``text``, if that is given."""

    def allow(record: logging.LogRecord) -> bool:
        return text is None or text not in record.getMessage()

    logger = logging.getLogger(name)
    logger.addFilter(allow)
    try:
        yield
    finally:
        logger.removeFilter(allow)
