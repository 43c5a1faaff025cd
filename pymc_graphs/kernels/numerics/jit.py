"""The compiler settings that every kernel shares.

Some of them use parts of Numba that it does not document, so pyproject.toml bounds its version.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.core import base, caching, codegen, compiler, event, typing

_Function = TypeVar("_Function", bound=Callable[..., object])

# An intrinsic is defined by a function of its arguments' types, which returns its signature and a
# function that emits its code. Both functions get one of Numba's contexts.
Context: TypeAlias = typing.Context | base.BaseContext
Signature: TypeAlias = typing.Signature
Definition: TypeAlias = tuple[Signature, Callable[..., object]]
Procedure: TypeAlias = Callable[..., None]

# Sums may be reordered so that they vectorise. Infinities and NaN keep their meaning: odds of
# infinity force an edge, and NaN is how a sweep reports that rounding defeated it.
_OPTIONS: dict[str, object] = {
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


# Numba renews a cached kernel only when its own file changes, and would keep an old version of any
# that it calls. Its files are named after the kernel, so let the name follow all the sources.
_SOURCES = zlib.crc32(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
)


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Hands a function to its callers without optimising it, and makes no machine code of it.

    Each caller does both again, so this nearly halves the compiling. A Numba that no longer calls
    the methods below compiles as usual.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _InnerCompiler(compiler.Compiler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), "inner")


# For what Python never calls. It is cached as a part of its callers.
_INNER: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "pipeline_class": _InnerCompiler,
}


class _OptionalCache(caching.FunctionCache):
    """A kernel that cannot be saved, as on a full disk, still runs."""

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


def _compile(function: _Function, *, cache: bool = False, **options: Any) -> _Function:
    # Unless it is told, a kernel inherits this from whichever caller has it compiled first.
    options.setdefault("forceinline", False)
    function.__qualname__ += f"_{_SOURCES:08x}"
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if cache:
        with suppress(RuntimeError):  # Numba found no folder that it may write to
            compiled._cache = _OptionalCache(function)
    # Numba would compile a kernel, and all that it calls, again for each constant passed to it.
    if template := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda types, named: template(
            tuple(map(numba.types.unliteral, types)), named
        )
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk."""
    return _compile(function, cache=True, _nrt=True)


def allocating(function: _Function) -> _Function:
    """Compile a kernel that only other kernels call, and that makes arrays of its own."""
    return _compile(function, _nrt=True, **_INNER)


def inner(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing, and that only other kernels call.

    It then counts no references to its arrays, which would take most of its time. So it must
    not return an array: the caller would release a reference that was never taken.
    """
    return _compile(function, _nrt=False, **_INNER)


def inline(function: _Function) -> _Function:
    """Compile an `inner` kernel that does so little that passing its arrays would show."""
    return _compile(function, _nrt=False, forceinline=True, **_INNER)


def pasted(function: _Function) -> _Function:
    """Compile a part of a kernel within it, under its settings.

    Every kernel optimises all that it calls again, so each level of a deep one costs seconds.
    """
    return _compile(function, cache=True, inline="always")


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if self._announce is not None and str(module).startswith("pymc_graphs."):
            self._announce()
            self._announce = None

    def on_end(self, ended: event.Event) -> None:
        pass


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call ``announce`` once, when the first kernel that is not in the cache starts to compile."""
    with event.install_listener("numba:compile", _Announcer(announce)):
        yield
