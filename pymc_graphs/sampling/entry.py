"""``pm.sample`` with bounded memory, conjugate hyperparameters and quick checks."""

import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point, Trace
from pymc_graphs.backend.jobs import one_blas_thread
from pymc_graphs.backend.memory import check_memory
from pymc_graphs.backend.notes import read_notes
from pymc_graphs.backend.private import get_default_varnames
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.labels import is_graph_prior
from pymc_graphs.sampling.assignment import Steps, make_steps
from pymc_graphs.sampling.lengths import default_budget, next_length
from pymc_graphs.sampling.runs import (
    continuation,
    evaluate_at,
    run,
    without_messages,
)
from pymc_graphs.stats.accuracy import edge_error, expected_edges
from pymc_graphs.stats.convergence import convergence_problems
from pymc_graphs.steps.base import log
from pymc_graphs.tables.checks import check_count, check_fraction, check_positive
from pymc_graphs.tables.labels import align_to_dims, model_dims
from pymc_graphs.terms.reading import read_plan

_FEWEST_STORED = 4


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    max_memory: float = 1e9,
    mcse: float | None = None,
    max_draws: int | None = None,
    model: pm.Model | None = None,
    step: Steps | None = None,
    var_names: list[str] | None = None,
    callback: Callable[..., None] | None = None,
    compute_convergence_checks: bool = True,
    **kwargs: Any,
) -> Trace:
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
    mcse : float, optional
        Go on until the edges with probabilities between 0.1 and 0.9 have about this root mean
        square Monte Carlo error. If the first ``draws`` fall short, longer runs follow, each from
        where the last ended. The last is returned, thinned to ``draws``.
    max_draws : int, optional
        With ``mcse``, the most iterations of each chain, after which it stops with a warning. The
        default is 50,000, and fewer beyond 430 nodes, 3,500 edges or 400 latent values.
    chains, cores, model, step, var_names, callback, compute_convergence_checks, **kwargs
        As for ``pm.sample``, including options for a step, such as
        ``gwishart_gibbs={"normalizer": "approximate"}``. The callback sees stored draws only.

    Returns
    -------
    InferenceData or DataTree
        The posterior's attribute ``thinning`` is the number of iterations for each stored draw.
        With ``mcse``, its attribute ``edge_mcse`` is the error that was reached.

    See Also
    --------
    learn_graph : Builds the model too.
    edge_summary : The edges, each with its Monte Carlo error and R-hat.
    """
    model = pm.modelcontext(model)
    draws, tune = check_count("draws", draws), check_count("tune", tune, 0)
    check_positive("max_memory", max_memory)
    if mcse is not None:
        check_fraction("mcse", mcse)
    elif max_draws is not None:
        raise ValueError("max_draws limits the runs that mcse asks for. Pass mcse, or only draws.")
    cores = min(4, os.cpu_count() or 1) if cores is None else check_count("cores", cores)
    chains = max(2, cores) if chains is None else check_count("chains", chains)
    priors = list(filter(is_graph_prior, model.free_RVs))
    if not (sizes := [math.prod(rv.type.shape) for rv in priors]):
        raise ValueError("The model has no prior from pymc_graphs. Use pm.sample.")
    for option in ("trace", "nuts_sampler", "return_inferencedata"):
        if kwargs.get(option) not in (None, "pymc", True) or kwargs.get(option) is False:
            raise ValueError(f"{option} is not supported here. Use pm.sample.")
    p = math.isqrt(sum(sizes))
    check_memory(p, min(cores, chains))

    known = get_default_varnames([v.name for v in model.unobserved_RVs], False)
    var_names = known if var_names is None else list(var_names)
    records = tuple(trace_format.entry(name, "") for name in var_names)
    var_names += [name for name in known if name.startswith(records) and name not in var_names]
    with one_blas_thread():
        point = read_plan(model).start
    # PyMC holds the tuning draws too, and copies the others at the end.
    cost = 2.25 * chains * (_bytes_a_draw(model, var_names, point) + 2 * p * p)
    if max_memory < _FEWEST_STORED * cost and draws * cost > max_memory:
        raise ValueError(
            f"max_memory must be at least {_FEWEST_STORED * cost:.2g} to store {_FEWEST_STORED} "
            "draws of each chain. Raise it, or store less with var_names."
        )
    most_stored = int(max_memory / cost)
    check_memory(p, min(cores, chains), min(draws, most_stored) * cost)
    if mcse is not None and not any(
        getattr(rv.owner.op, "has_edges", rv.dtype == "int8") for rv in priors
    ):
        raise ValueError(
            "mcse is the error of edge probabilities, which this model's priors do not give. Leave "
            "it out, and set draws."
        )
    if max_draws is not None:
        max_draws = check_count("max_draws", max_draws, draws)

    say = (lambda text: None) if kwargs.get("quiet") else log.info
    with (
        model,
        without_messages(log.name, "" if kwargs.get("quiet") else None),
    ):
        steps = make_steps(model, step, point, kwargs)
    if kwargs.get("initvals") is not None:
        kwargs["initvals"] = _aligned_starts(model, kwargs["initvals"])
    if (thinning := math.ceil(draws / most_stored)) > 1:
        say(f"Storing 1 draw in {thinning} to stay within max_memory={max_memory:.2g} bytes.")
    kwargs |= {"model": model, "chains": chains, "cores": cores, "var_names": list(var_names)}
    length = spent = draws
    while True:
        idata, ends = run(steps, length, min(draws, most_stored), tune, callback, kwargs)
        if mcse is None:
            break
        idata["posterior"].attrs["edge_mcse"] = error = edge_error(idata)
        budget = max_draws or default_budget(model, p, point, expected_edges(idata))
        if ends is None or not (longer := next_length(error, mcse, length, spent, budget)):
            break
        say(f"The edges' error is {error:.2g}, so {longer} more draws follow, to reach {mcse:g}.")
        length, spent, idata = longer, spent + longer, None
        kwargs |= continuation(model, ends)
    idata["posterior"].attrs.update(read_notes(model).attributes)
    if compute_convergence_checks:
        for problem in convergence_problems(idata, [rv.name for rv in model.free_RVs]):
            warnings.warn(problem, stacklevel=2)
    return idata


def _aligned_starts(model: pm.Model, starts: Any) -> Any:
    """Put labelled initial values in the order of their variables' dims."""
    if not isinstance(starts, dict):
        return [None if start is None else _aligned_starts(model, start) for start in starts]
    aligned = dict(starts)
    for key, value in starts.items():
        name = getattr(key, "name", key)
        dims = model.named_vars_to_dims.get(name) or [None] * getattr(value, "ndim", 0)
        aligned[key] = align_to_dims(f"the initval of {name!r}", value, model_dims(model, dims))
    return aligned


def _bytes_a_draw(model: pm.Model, var_names: list[str], point: Point) -> int:
    if unknown := [name for name in var_names if name not in model.named_vars]:
        raise ValueError(f"var_names holds {unknown}, which the model lacks.")
    (values,) = evaluate_at(model, [model[name] for name in var_names], [point])
    return sum(np.asarray(value).nbytes for value in values)
