"""The arguments that `sample` shares with ``pm.sample``. Each works, or is answered at once."""

import difflib
import inspect
import multiprocessing
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pytensor.compile.mode import get_mode
from rich.theme import Theme

from pymc_graphs.backend.aliases import CompileOptions, Seed, Tensor, TensorLike
from pymc_graphs.tables.checks import check_choice

# The groups that ``idata_kwargs`` can ask for.
DENSITIES = ("log_likelihood", "log_prior")
Starts = Mapping[str | Tensor, TensorLike]
# The values that ask for what `sample` does anyway. Any other is refused, or has no effect.
_SUPPORTED: dict[str, list[object]] = {
    "trace": [None],
    "nuts_sampler": [None, "pymc"],
    "return_inferencedata": [None, True],
}
_FOR_NUTS = "as in pm.sample, it serves only models that NUTS samples alone"
_INERT: dict[str, tuple[list[object], str]] = {
    "init": (["auto"], _FOR_NUTS),
    "n_init": ([200_000], _FOR_NUTS),
    "jitter_max_retries": ([10], _FOR_NUTS),
    "blas_cores": (["auto", None, 1], "each chain has one thread, so that a seed fixes its draws"),
}
_BARS = [f"{layout}{stats}" for layout in ("combined", "split") for stats in ("", "+stats")]
_BARS += ["stats+combined", "stats+split"]


@dataclass(frozen=True)
class Options:
    random_seed: Seed
    initvals: Starts | Sequence[Starts | None] | None
    # What to show.
    quiet: bool
    progressbar: bool | str
    progressbar_theme: Theme | None
    # What to keep.
    keeps_tuning: bool
    keep_warning_stat: bool
    include_transformed: bool
    # The variables of the groups "log_likelihood" and "log_prior", where wanted; None for all.
    densities: dict[str, Sequence[str] | None]
    # The other ``idata_kwargs``.
    labels: dict[str, Any]
    # How to run. Without ``forks``, processes start afresh.
    forks: bool
    compile_kwargs: CompileOptions
    step_kwargs: dict[str, dict[str, Any]]


def read_options(given: Mapping[str, Any], known: Sequence[str]) -> Options:
    """Check the keywords of ``pm.sample``. The caller has taken those that are ``known``."""
    _check_names(given, known)
    for name, values in _SUPPORTED.items():
        if given.get(name) not in values:
            raise ValueError(f"{name} is not supported here. Use pm.sample.")
    for name, (values, reason) in _INERT.items():
        if name in given and given[name] not in values:
            warnings.warn(f"{name} has no effect: {reason}. Leave it out.", stacklevel=3)
    quiet, progressbar = bool(given.get("quiet")), given.get("progressbar", True)
    if isinstance(progressbar, str):
        check_choice("progressbar", progressbar, _BARS)
    theme, idata_kwargs = given.get("progressbar_theme"), dict(given.get("idata_kwargs") or {})
    keeps_tuning = idata_kwargs.pop("save_warmup", not given.get("discard_tuned_samples", True))
    asked = {name: idata_kwargs.pop(name, False) for name in DENSITIES}
    compile_kwargs = _compile_kwargs(given.get("backend"), given.get("compile_kwargs"))
    include_transformed = bool(idata_kwargs.pop("include_transformed", False))
    return Options(
        random_seed=given.get("random_seed"),
        initvals=given.get("initvals"),
        quiet=quiet,
        progressbar=False if quiet else progressbar,
        progressbar_theme=theme if isinstance(theme, Theme) else None,
        keeps_tuning=bool(keeps_tuning),
        keep_warning_stat=bool(given.get("keep_warning_stat")),
        include_transformed=include_transformed,
        densities={
            name: None if names is True else names for name, names in asked.items() if names
        },
        labels=idata_kwargs,
        forks=_forks(given.get("mp_ctx"), compile_kwargs),
        compile_kwargs=compile_kwargs,
        step_kwargs=_step_kwargs(given),
    )


def _check_names(given: Mapping[str, Any], known: Sequence[str]) -> None:
    names = {*inspect.signature(pm.sample).parameters, *known, "target_accept"} - {"kwargs"}
    names.update(method.name for method in STEP_METHODS)
    for name in given:
        if name not in names:
            nearest = difflib.get_close_matches(name, sorted(names), 1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else "See help(pg.sample)."
            raise TypeError(f"There is no argument {name!r}. {hint}")


def _step_kwargs(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    options = {method.name: given[method.name] for method in STEP_METHODS if method.name in given}
    nuts = dict(given.get("nuts_sampler_kwargs") or {})
    if "target_accept" in given:
        nuts["target_accept"] = given["target_accept"]
    if nuts:
        options["nuts"] = options.get("nuts", {}) | nuts
    return options


def _compile_kwargs(backend: str | None, compile_kwargs: CompileOptions) -> CompileOptions:
    if backend is None:
        return compile_kwargs
    if "mode" in (compile_kwargs or {}):
        raise ValueError("Pass either backend or the mode of compile_kwargs, and not both.")
    # As in PyMC, "c" means the C backend under its virtual machine.
    return (compile_kwargs or {}) | {"mode": get_mode("cvm" if backend == "c" else backend)}


def _forks(context: Any, compile_kwargs: CompileOptions) -> bool:
    """Fork where Python does, unless the user asks otherwise. JAX does not survive a fork."""
    if context is None:
        method = multiprocessing.get_start_method(allow_none=True)
        method = method or multiprocessing.get_all_start_methods()[0]
    elif isinstance(context, str):
        check_choice("mp_ctx", context, multiprocessing.get_all_start_methods())
        method = context
    else:
        method = context.get_start_method()
    linker = get_mode((compile_kwargs or {}).get("mode")).linker
    return method == "fork" and type(linker).__name__ != "JAXLinker"
