"""Running the kernels' source as plain Python, on chosen random numbers and with planted slips."""

import builtins
import functools
import importlib.util
import inspect
import re
import sys
import zlib
from collections import defaultdict
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from scipy import stats

PACKAGE = "pymc_graphs.kernels."
BAND = 8
ROUNDING = 1e-9


class Mismatch(AssertionError):
    """A kernel disagrees with its reference. No other failure counts as catching a slip."""


def require(condition, message):
    if not condition:
        raise Mismatch(message)


def assert_close(actual, expected, tolerance=ROUNDING):
    close = np.allclose(actual, expected, rtol=tolerance, atol=tolerance)
    require(close, f"{actual} is not {expected}")


def assert_holds_below(decide, threshold, tolerance=ROUNDING):
    """Check that a decision is True just below the threshold, and False just above it."""
    margin = tolerance * max(1.0, abs(threshold))
    require(decide(threshold - margin), f"the decision switches below {threshold}")
    require(not decide(threshold + margin), f"the decision switches above {threshold}")


def assert_accepts(accepts, log_ratio, tolerance=ROUNDING):
    """Check that a move passes just if its exponential number is above minus the log ratio."""
    assert_holds_below(lambda number: not accepts(number), -log_ratio, tolerance)


def switch_point(decide, low=0.0, high=1.0):
    """Find by bisection where a decision stops being what it is at ``low``; ``high`` if never."""
    first = decide(low)
    while high - low > 1e-12:
        middle = 0.5 * (low + high)
        low, high = (middle, high) if decide(middle) == first else (low, middle)
    return high


class Script:
    """Stands in for a generator. A *site* is a calling function and a method, as ``"f.random"``.

    ``numbers`` gives a site one number for all its draws, a list for its first draws, or a dict by
    the count of the draw. All else comes from a seeded stream for each site, so that changing one
    number changes no other. ``drawn`` keeps each site's numbers with their laws' parameters.
    """

    def __init__(self, numbers=None, seed=0):
        self._numbers, self._seed, self._streams = numbers or {}, seed, {}
        self.drawn = defaultdict(list)

    def __getattr__(self, method):
        def draw(*parameters):
            site = f"{sys._getframe(1).f_code.co_name}.{method}"
            if site not in self._streams:
                self._streams[site] = np.random.default_rng([self._seed, zlib.crc32(site.encode())])
            number = getattr(self._streams[site], method)(*parameters)
            chosen = self._numbers.get(site, {})
            if isinstance(chosen, list):
                chosen = dict(enumerate(chosen))
            number = (
                chosen.get(len(self.drawn[site]), number) if isinstance(chosen, dict) else chosen
            )
            self.drawn[site].append((number, parameters))
            return number if np.ndim(number) else np.float64(number)

        return draw

    def gamma_density(self, site, count=0):
        """Return the log density of the law that a site asked for in one of its draws."""
        shape, scale = self.drawn[site][count][1]
        return lambda x: stats.gamma.logpdf(x, shape, scale=scale)


def _combine(rows, weights, scale, base, out):
    out[:] = base + scale * weights @ rows[: len(weights)]


def _update_band(matrix, top, a, x, b, y, z, out):
    band, end = slice(top, top + BAND), top + BAND
    matrix[band, :end] += np.outer(a[band], x[:end]) + np.outer(b[band], y[:end])
    out[band] = matrix[band, :end] @ z[:end]


def _add_band(matrix, top, a, out):
    band, end = slice(top, top + BAND), top + BAND
    out[:end] += a[band] @ matrix[band, :end]


def _subtract_in_block(matrix, top, k, a, out):
    out[top : top + BAND] -= a * matrix[k, top : top + BAND]


def _add_products(matrix, left, right):
    matrix += left[:, : len(matrix)].T @ right


# What has no Python source to run. `test_the_source_runs_as_the_compiled_kernel` vouches for these.
STAND_INS = {
    "numerics.jit": dict.fromkeys(
        ["kernel", "allocating", "inner", "inline", "pasted"], lambda f: f
    ),
    "numerics.panels": {"combine": _combine},
    "numerics.linalg": {"add_products": _add_products},
    "numerics.triangle": {
        "update_band": _update_band,
        "add_band": _add_band,
        "subtract_in_block": _subtract_in_block,
    },
}


@functools.cache
def _code(module, slip):
    path = importlib.util.find_spec(PACKAGE + module).origin
    source = Path(path).read_text(encoding="utf-8")
    if slip:
        before, expression, after = re.fullmatch(r"(.*)<<(.*)>>(.*)", slip).groups()
        expression, _, factor = expression.partition(" @ ")
        right = before + expression + after
        assert source.count(right) == 1, f"{right!r} must stand once in {module}"
        source = source.replace(right, f"{before}(({expression}) * ({factor or 1.001})){after}")
    return compile(source, path, "exec")


class Kernels:
    """A private, uncompiled copy of the kernels, whose modules are ``kernels["columns.chain"]``.

    The slip ``"module: a + <<b>>"`` makes ``b`` too large by 0.1%, where the module has ``a + b``.
    With ``<<b @ factor>>`` it is multiplied by that factor instead.
    """

    def __init__(self, slip=None):
        self._modules, self._slips = {}, dict([slip.split(": ", 1)] if slip else [])

    def __getitem__(self, name):
        if name not in self._modules:
            module = self._modules[name] = ModuleType(PACKAGE + name)
            module.__file__ = importlib.util.find_spec(PACKAGE + name).origin
            module.__builtins__ = vars(builtins) | {"__import__": self._import}
            exec(_code(name, self._slips.get(name)), vars(module))
            vars(module).update(STAND_INS.get(name, {}))
        return self._modules[name]

    def _import(self, name, scope=None, local=None, fromlist=(), level=0):
        if not name.startswith(PACKAGE):
            return __import__(name, scope, local, fromlist, level)
        name = name.removeprefix(PACKAGE)
        if self[name].__file__.endswith("__init__.py"):
            return SimpleNamespace(**{child: self[f"{name}.{child}"] for child in fromlist})
        return self[name]

    def watch(self, module, name, note=lambda *arguments: arguments):
        """Return a list that gets a ``note`` of the arguments before each call from this module."""
        notes, function = [], getattr(self[module], name)

        def watched(*arguments):
            notes.append(note(*arguments))
            return function(*arguments)

        setattr(self[module], name, watched)
        return notes


def catches(*slips):
    """Run a test, whose first argument is `Kernels`, as it is and then with each slip planted."""

    def decorate(test):
        @functools.wraps(test)
        def run(slip, **arguments):
            with np.errstate(all="ignore"):  # as in compiled code
                if slip is None:
                    test(Kernels(), **arguments)
                    return
                with pytest.raises(Mismatch):
                    test(Kernels(slip), **arguments)

        first, *others = inspect.signature(test).parameters.values()
        run.__signature__ = inspect.Signature([first.replace(name="slip"), *others])
        names = ["right", *(f"slip{count}" for count in range(1, len(slips) + 1))]
        return pytest.mark.parametrize("slip", [None, *slips], ids=names)(run)

    return decorate
