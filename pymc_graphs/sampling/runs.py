"""One thinned run of ``pm.sample``, and where the next would start."""

import logging
import math
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Point
from pymc_graphs.backend.jobs import inside_job, one_blas_thread
from pymc_graphs.backend.notes import read_notes
from pymc_graphs.backend.symbolic import INTERPRETED
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.copula import is_scores
from pymc_graphs.distributions.seal import SealRV
from pymc_graphs.steps.base import Totals
from pymc_graphs.steps.thinning import Thinned, collect_means, store_averages


def run(
    steps: list[Any],
    draws: int,
    most_stored: int,
    tune: int,
    callback: Callable[..., None] | None,
    options: dict[str, Any],
) -> tuple[Any, list[Point] | None]:
    """Call ``pm.sample``. Return its result, and the chains' last points unless it was stopped."""
    model, chains = options["model"], options["chains"]
    thinning = math.ceil(draws / most_stored)
    stored = math.ceil(draws / thinning)
    stored_tuning = min(tune, math.ceil(stored / 4))
    means: defaultdict[int, Totals] = defaultdict(Totals)
    lengths: Counter[int] = Counter()
    ends: dict[int, Point] = {}

    def collect(trace: Any, draw: Any) -> None:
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
        without_scale_advice(model),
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


def continuation(model: Any, ends: list[Point]) -> dict[str, Any]:
    """Return the options that start the chains at these points, with a seed that they decide."""
    rvs = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, SealRV) and not is_scores(rv)]
    values = evaluator(model, rvs)
    starts = [dict(zip(rvs, values(point), strict=True)) for point in ends]
    seed = zlib.crc32(b"".join(value.tobytes() for point in ends for value in point.values()))
    return {"initvals": starts, "random_seed": seed}


def evaluator(model: Any, variables: list[Any]) -> Callable[[Point], list[np.ndarray]]:
    outputs = model.replace_rvs_by_values(variables)
    return model.compile_fn(
        outputs, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )


@contextmanager
def without_scale_advice(model: Any) -> Iterator[None]:
    """`graph_model` sets its priors' scales itself, so advice to set them would only confuse."""
    if not read_notes(model).scaled_priors:
        yield
        return
    with warnings.catch_warnings():
        own = r"(omega|sigma)(_between|_first)?(\[.*\])?"
        warnings.filterwarnings("ignore", f"The prior on '{own}' swamps the")
        yield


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
