"""``pm.sample`` with bounded memory, conjugate hyperparameters and quick checks."""

import inspect
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm

from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.aliases import Point, Trace
from pymc_graphs.backend.private import get_random_generator
from pymc_graphs.backend.resources import (
    PYTENSOR_LOCK,
    check_memory,
    inside_job,
    one_blas_thread,
    one_ctrl_c,
    usable_cores,
)
from pymc_graphs.distributions.parameters import is_graph_prior, is_individual_matrix
from pymc_graphs.distributions.recording import read_notes
from pymc_graphs.sampling.chains import ChainRunner, copy_steps
from pymc_graphs.sampling.result import Labeller, add_densities
from pymc_graphs.sampling.run import Callback, Goal, Run, first_segments
from pymc_graphs.sampling.setup import (
    Steps,
    make_recorder,
    make_steps,
    read_options,
    starting_points,
    stored_names,
)
from pymc_graphs.stats.convergence import convergence_problems
from pymc_graphs.step.base import log
from pymc_graphs.tables.checks import check_count, check_fraction, check_positive

_FEWEST_STORED, _TUNE = 4, 1000


def sample(
    draws: int = 1000,
    *,
    tune: int | None = _TUNE,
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

    It differs from ``pm.sample`` in four ways. Stored draws are thinned to fit ``max_memory``,
    while edge probabilities and matrix means are averaged over every sweep. A ``pm.Beta`` whose
    entries serve as ``pi``, a ``pm.Gamma`` that serves as ``lam``, a ``pm.InverseGamma`` whose root
    is ``v1`` and a ``pm.Dirichlet`` that serves as ``weights`` get conjugate updates, and a Student
    t's ``nu`` and a horseshoe's ``tau`` get slice moves. Slopes under a fixed ``pm.Normal``, in the
    mean of a graph's rows, are conjugate too. The convergence checks are quick, and warn in words.
    And on Windows and macOS a short run starts no processes, and a script needs no ``__main__``
    guard.

    After tuning, Ctrl-C returns what was drawn. An error is raised with what was drawn as its
    attribute ``idata``.

    Parameters
    ----------
    draws, tune : int, default 1000
        Iterations of each chain, before thinning.
    max_memory : float, default 1e9
        Bytes that the stored draws may take at their peak. The chains' working memory is extra.
    mcse : float, optional
        Go on until the probabilities between 0.1 and 0.9 have about this root mean square Monte
        Carlo error, in every graph and among any `SpikeSlabCoefficients`, and until the R-hats of
        their probabilities and sizes are small: 1.05 for an ``mcse`` of 0.02 or less. Under the
        lassos and the horseshoe it is the error of the (partial) correlations. If the first
        ``draws`` fall short, the chains go on to twice their length, as often as needed. All of it
        counts, and is thinned to ``draws``.
    max_draws : int, optional
        With ``mcse``, the most iterations of each chain, after which it stops with a warning. The
        default is 64,000, or as many as take 25 minutes.
    chains, cores : int, optional
        By default there is a process for each core that this one may use, up to 4, where
        ``pm.sample`` takes half of the machine's. There are as many chains, and at least 2.
    model, step, var_names, callback, compute_convergence_checks, **kwargs
        As for ``pm.sample``, including options for a step, such as
        ``gwishart_gibbs={"normalizer": "approximate"}``. The callback sees stored draws only.
        Another ``trace`` or ``nuts_sampler``, and ``return_inferencedata=False``, are refused.

    Returns
    -------
    InferenceData or DataTree
        The posterior's attribute ``thinning`` is the number of iterations for each stored draw.
        With ``mcse``, its attribute ``edge_mcse`` is the error that was reached, or NaN if the
        draws are too few to tell.

    See Also
    --------
    learn_graph : Builds the model too.
    edge_summary : The edges, each with its Monte Carlo error and R-hat.
    """
    model = pm.modelcontext(model)
    options = read_options(kwargs, list(inspect.signature(sample).parameters))
    draws, tune = (
        check_count("draws", draws),
        check_count("tune", _TUNE if tune is None else tune, 0),
    )
    check_positive("max_memory", max_memory)
    goal = _read_goal(mcse, max_draws, draws)
    cores = min(4, usable_cores()) if cores is None else check_count("cores", cores)
    chains = max(2, cores) if chains is None else check_count("chains", chains)
    priors = [rv for rv in model.free_RVs if is_graph_prior(rv) and not is_individual_matrix(rv)]
    if not (sizes := [math.prod(rv.type.shape) for rv in priors]):
        raise ValueError("The model has no prior from pymc_graphs. Use pm.sample.")
    p = math.isqrt(sum(sizes))
    check_memory(p, chains)

    with PYTENSOR_LOCK:
        names = stored_names(model, var_names, options)
        recorder = make_recorder(model, names, options, keeps_points=callback is not None)
        with one_blas_thread():
            point = read_plan(model).start
        example = recorder(point)
        labeller = Labeller(model, example, options)
        segments = first_segments(draws, tune, _most_stored(example, p, chains, draws, max_memory))
        rngs = get_random_generator(options.random_seed).spawn(chains)
        starts = starting_points(model, options.initvals, [rng.integers(2**30) for rng in rngs])
        with model, _silenced(log, options.quiet):
            steps = make_steps(model, step, point, options)
            for method in steps:
                log.info(
                    f"{type(method).__name__}: [{', '.join(value.name for value in method.vars)}]"
                )
            if (thinning := segments[-1].thinning) > 1:
                log.info(
                    f"Storing 1 draw in {thinning} to stay within max_memory={max_memory:.2g}."
                )
        labeller.check_statistics(steps)

    copies = [*(copy_steps(steps) for _ in range(chains - 1)), steps]
    runners = [ChainRunner(c, copies[c], starts[c], recorder) for c in range(chains)]
    for runner, rng in zip(runners, rngs, strict=True):
        runner.start(rng, tune, draws)
    watcher = None if callback is None else Callback(callback, model, example, steps)
    with one_ctrl_c():
        outcome = Run(segments, tune, goal, labeller, options)(runners, cores, watcher)

        idata = outcome.idata
        idata["posterior"].attrs.update(read_notes(model).attributes)
        try:
            if outcome.error is not None:
                raise outcome.error
            with PYTENSOR_LOCK:
                add_densities(idata, model, options)
            if outcome.problem is not None and (compute_convergence_checks or goal is not None):
                warnings.warn(outcome.problem, stacklevel=2)
            elif outcome.problem is not None:
                log.warning(outcome.problem)
            if compute_convergence_checks:
                for problem in convergence_problems(idata, [rv.name for rv in model.free_RVs]):
                    warnings.warn(problem, stacklevel=2)
        except KeyboardInterrupt:
            if inside_job.get():
                raise
            log.warning("The work after sampling was interrupted. The draws are whole.")
        except Exception as error:
            error.idata = idata  # type: ignore[attr-defined]
            error.add_note("What was drawn is this error's attribute idata.")
            raise
    return idata


def _read_goal(mcse: float | None, max_draws: int | None, draws: int) -> Goal | None:
    if mcse is None:
        if max_draws is not None:
            raise ValueError(
                "max_draws limits the runs that mcse asks for. Pass mcse, or only draws."
            )
        return None
    check_fraction("mcse", mcse)
    return Goal(mcse, None if max_draws is None else check_count("max_draws", max_draws, draws))


def _most_stored(example: Point, p: int, chains: int, draws: int, max_memory: float) -> int:
    """Return how many draws of each chain fit. A doubled run holds twice as many for a time."""
    cost = 2.25 * chains * (sum(value.nbytes for value in example.values()) + 2 * p * p)
    if max_memory < _FEWEST_STORED * cost and draws * cost > max_memory:
        raise ValueError(
            f"max_memory must be at least {_FEWEST_STORED * cost:.2g} to store {_FEWEST_STORED} "
            "draws of each chain. Raise it, or store less with var_names."
        )
    most = int(min(draws, max_memory / cost))
    check_memory(p, chains, most * cost)
    return most


@contextmanager
def _silenced(logger: logging.Logger, is_quiet: bool) -> Iterator[None]:
    def allows(record: logging.LogRecord) -> bool:
        return not is_quiet

    logger.addFilter(allows)
    try:
        yield
    finally:
        logger.removeFilter(allows)
