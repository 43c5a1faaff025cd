"""One thinned run of ``pm.sample``, and where the next would start."""

import logging
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_graphs.backend.aliases import Draw, Point, Tensor, Trace
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.backend.jobs import inside_job, one_blas_thread
from pymc_graphs.distributions import trace_format
from pymc_graphs.steps.base import Totals
from pymc_graphs.steps.thinning import Thinned, collect_means, store_averages
from pymc_graphs.terms.inputs import values_at
from pymc_graphs.terms.variables import is_hidden


def run(
    steps: list[BlockedStep],
    draws: int,
    most_stored: int,
    tune: int,
    callback: Callable[..., None] | None,
    options: dict[str, Any],
) -> tuple[Trace, list[Point] | None]:
    """Call ``pm.sample``. Return its result, and the chains' last points unless it was stopped."""
    model, chains = options["model"], options["chains"]
    thinning = math.ceil(draws / most_stored)
    stored = math.ceil(draws / thinning)
    stored_tuning = min(tune, math.ceil(stored / 4))
    means: defaultdict[int, Totals] = defaultdict(Totals)
    lengths: Counter[int] = Counter()
    ends: dict[int, Point] = {}

    def collect(trace: object, draw: Draw) -> None:
        # On one core, PyMC answers Ctrl-C by going on to the next chain.
        if options["cores"] == 1 and draw.chain and draw.chain - 1 not in ends:
            raise KeyboardInterrupt
        lengths[draw.chain] += 1
        if lengths[draw.chain] == stored_tuning + stored:
            ends[draw.chain] = {name: np.array(value) for name, value in draw.point.items()}
        collect_means(draw, means)
        if callback is not None:
            callback(trace=trace, draw=draw)

    # PyMC would call thinned chains too short.
    notice = "samples per chain" if thinning > 1 else None
    with (
        one_blas_thread(),
        without_messages("pymc.sampling.mcmc", notice),
    ):
        try:
            idata = pm.sample(
                stored,
                tune=stored_tuning,
                step=Thinned(model, steps, math.ceil(tune / max(1, stored_tuning)), thinning),
                callback=collect,
                compute_convergence_checks=False,
                **options,
            )
        except ValueError as error:
            if "Not enough samples" not in str(error):
                raise
            raise KeyboardInterrupt("Sampling was interrupted during tuning.") from None
    if inside_job.get() and len(ends) < chains:
        raise KeyboardInterrupt
    store_averages(idata, means)
    idata["posterior"].attrs.update(
        thinning=thinning, tuning_steps=tune, pymc_graphs_format=trace_format.FORMAT_VERSION
    )
    return idata, [ends[chain] for chain in range(chains)] if len(ends) == chains else None


def continuation(model: pm.Model, ends: list[Point]) -> dict[str, Any]:
    """Return the options that start the chains at these points, with a seed that they decide."""
    rvs = [rv for rv in model.free_RVs if not is_hidden(rv)]
    starts = [dict(zip(rvs, values, strict=True)) for values in evaluate_at(model, rvs, ends)]
    seed = zlib.crc32(b"".join(value.tobytes() for point in ends for value in point.values()))
    return {"initvals": starts, "random_seed": seed}


def evaluate_at(
    model: pm.Model, variables: list[Tensor], points: list[Point]
) -> list[list[np.ndarray]]:
    """Return the values of some variables at each point."""
    function = Interpreter(model.value_vars, model.replace_rvs_by_values(variables))
    return [function(*values_at(point, model.value_vars)) for point in points]


@contextmanager
def without_messages(name: str, text: str | None) -> Iterator[None]:
    """Keep the logger ``name`` from passing on messages that hold ``text``, if that is given."""

    def allow(record: logging.LogRecord) -> bool:
        return text is None or text not in record.getMessage()

    logger = logging.getLogger(name)
    logger.addFilter(allow)
    try:
        yield
    finally:
        logger.removeFilter(allow)
