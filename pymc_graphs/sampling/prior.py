"""Prior predictions from the joint law that a model's ``logp`` defines."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor, Trace
from pymc_graphs.backend.private import get_default_varnames, get_random_generator
from pymc_graphs.backend.resources import PYTENSOR_LOCK, one_blas_thread
from pymc_graphs.backend.symbolic import substitute, value_ancestors
from pymc_graphs.sampling.chains import ChainRunner, Segment, advance
from pymc_graphs.sampling.setup import make_recorder, make_steps, read_options, starting_points
from pymc_graphs.tables.checks import check_count

_TUNE = 300


def sample_prior_predictive(
    draws: int = 500,
    model: pm.Model | None = None,
    var_names: Iterable[str] | None = None,
    random_seed: Seed = None,
    *,
    thin: int = 5,
    idata_kwargs: dict[str, Any] | None = None,
    compile_kwargs: CompileOptions = None,
) -> Trace:
    """Draw from a model's prior and predict its data. The result is that of PyMC's function.

    A prior that is restricted to positive definite matrices tilts its hyperpriors, which PyMC's
    function cannot allow for. Here such matrices and their hyperparameters come from a Markov
    chain without the data, and all else is drawn forward from them.

    Parameters
    ----------
    draws, model, var_names, random_seed, idata_kwargs
        As for ``pm.sample_prior_predictive``.
    thin : int, default 5
        The chain's iterations for each draw. More make successive draws less alike.
    compile_kwargs : dict, optional
        For the forward draws. By default they are not compiled, which is quickest for a few.

    See Also
    --------
    calibrate_pi : The ``pi`` that gives an edge a wanted prior probability.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", 20, v0=0, pi=pm.Beta("pi", 1, 1))
    ...     prior = pg.sample_prior_predictive()  # doctest: +SKIP
    """
    model, rng = pm.modelcontext(model), get_random_generator(random_seed)
    draws, thin = check_count("draws", draws), check_count("thin", thin)
    if model.potentials:
        warnings.warn("Prior predictions ignore the model's potentials.", stacklevel=2)
    everything = (variable.name for variable in (*model.basic_RVs, *model.deterministics))
    names = get_default_varnames(everything, False) if var_names is None else list(var_names)
    if unknown := [name for name in names if name not in model]:
        raise ValueError(f"var_names has {unknown}, which the model lacks. Check the spelling.")
    tilted = [rv for rv in model.free_RVs if getattr(rv.owner.op, "tilted", ())]
    behind = value_ancestors(tilted)
    given = [rv for rv in model.basic_RVs if rv in behind]
    points = _run_chain(model, given, draws, thin, rng) if given else [{}] * draws
    inputs = {rv: rv.type(rv.name) for rv in given}
    with PYTENSOR_LOCK:
        forward = pm.compile(
            list(inputs.values()),
            substitute([model[name] for name in names], inputs),
            random_seed=rng.integers(2**30),
            on_unused_input="ignore",
            **{"mode": "FAST_COMPILE"} | (compile_kwargs or {}),
        )
    with one_blas_thread():
        values = [forward(*(point[rv.name] for rv in given)) for point in points]
    prior = dict(zip(names, map(np.stack, zip(*values, strict=True)), strict=True))
    return pm.to_inference_data(prior=prior, model=model, **idata_kwargs or {})


def _run_chain(
    model: pm.Model, rvs: list[Tensor], draws: int, thin: int, rng: np.random.Generator
) -> list[Point]:
    """Sample a model of these variables alone."""
    options = read_options({}, [])
    with PYTENSOR_LOCK, pm.Model(model=None) as alone:
        for rv in rvs:
            own = {"initval": model.rvs_to_initial_values.get(rv)}
            if rv in model.free_RVs:
                own["default_transform"] = model.rvs_to_transforms[rv]
            alone.register_rv(rv, rv.name, **own)
        recorder = make_recorder(alone, [rv.name for rv in rvs], options, keeps_points=False)
        (start,) = starting_points(alone, None, [int(rng.integers(2**30))])
        chain = ChainRunner(0, make_steps(alone, None, start, options), start, recorder)
    chain.start(rng, _TUNE, draws * thin)
    chain.extend([Segment(_TUNE, 1, tuning=True), Segment(draws, thin)])
    with one_blas_thread():
        return [draw.values for draw in advance([chain]) if not draw.tuning]
