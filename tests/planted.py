"""Planting a fault in a function's source, to show that a test or a check would catch it."""

import inspect
from types import CodeType


def plant(monkeypatch, function, right, wrong):
    """Replace the text ``right`` in a function, for every module that has imported it."""
    function = inspect.unwrap(getattr(function, "__func__", function))
    source, module = inspect.getsource(function), inspect.getmodule(function)
    assert source.count(right) == 1, f"{right!r} must stand once in {function.__qualname__}"
    spoiled = inspect.getsource(module).replace(source, source.replace(right, wrong))
    codes = _codes(compile(spoiled, module.__file__, "exec"))
    code = next(code for code in codes if code.co_qualname == function.__qualname__)
    monkeypatch.setattr(function, "__code__", code)


def _codes(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
