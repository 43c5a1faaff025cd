"""The accuracy of all that the summaries report, which decides how long `sample` goes on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.stats.coefficients import names_coefficients
from pymc_graphs.stats.diagnostics import (
    FEWEST_DRAWS,
    in_blocks,
    monte_carlo_error,
    split_r_hat,
    unitless_r_hat,
)
from pymc_graphs.stats.trace import graph_records, sampled_traces

_UNCERTAIN = 0.1, 0.9
# Among very many quantities a few are always slow. So one R-hat in this many is passed over.
_PASSED_OVER = 1000


class Accuracy(NamedTuple):
    # The root mean square error in the variable where it is largest, and what independent draws
    # would leave of it, where it comes from the stored draws alone.
    error: float
    least_error: float
    r_hat: float
    # The variable that has this R-hat.
    slowest: str


def measure_accuracy(idata: Trace) -> Accuracy:
    if get_group(idata, "posterior").sizes["draw"] < FEWEST_DRAWS:
        return Accuracy(np.nan, np.nan, np.nan, "")
    errors, least_errors, r_hats = [0.0], [0.0], {"": 1.0}

    def note(name: str, parts: list[Array]) -> None:
        values = np.sort(np.concatenate(parts))[::-1]
        r_hats[name] = max(r_hats.get(name, 1.0), float(values[len(values) // _PASSED_OVER]))

    for name, draws in _probabilities(idata):
        errors.append(_probability_error(draws))
        note(name, [split_r_hat(block) for block in _blocks(draws)])
    # Members are drawn afresh given their population, so they are as accurate as it is.
    for name in (name for name, record in graph_records(idata).items() if not record.is_varying):
        traces = [t for t in sampled_traces(idata, name) if t.name == name and t.kind != "graph"]
        for trace in traces:
            parts, squares, variances = [], 0.0, 0.0
            for draws in map(trace.strength, trace.blocks()):
                parts.append(split_r_hat(draws))
                if not trace.has_indicators:
                    squares += np.sum(monte_carlo_error(draws) ** 2)
                    variances += np.sum(draws.var(axis=(0, 1))) / trace.n_draws
            note(name, parts)
            errors.append(np.sqrt(squares / len(trace.rows)))
            least_errors.append(np.sqrt(variances / len(trace.rows)))
    for name, draws in _coefficients(idata):
        note(name, list(map(unitless_r_hat, in_blocks(draws))))
    slowest = max(r_hats, key=r_hats.__getitem__)
    return Accuracy(float(max(errors)), float(max(least_errors)), r_hats[slowest], slowest)


def _probabilities(idata: Trace) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the swept probabilities of each graph and of any coefficients."""
    suffix = trace_format.entry("", "inclusion")
    for name, values in get_group(idata, "sample_stats").data_vars.items():
        if str(name).endswith(suffix) and values.size:
            yield str(name).removesuffix(suffix), values.to_numpy().reshape(*values.shape[:2], -1)


def _coefficients(idata: Trace) -> Iterator[tuple[str, Array]]:
    for name, values in get_group(idata, "posterior").data_vars.items():
        if names_coefficients(idata, str(name)) and values.size:
            yield str(name), values.to_numpy().reshape(*values.shape[:2], -1)


def _blocks(draws: np.ndarray) -> Iterator[Array]:
    return (block.astype(float) for block in in_blocks(draws))


def _probability_error(draws: np.ndarray) -> float:
    """Return the root mean square error of the uncertain edges, or else that of the least sure.

    It is the larger of two estimates: from each edge's own error, and from the spread of the
    chains' halves. The second is noisy for one edge, but holds for edges that hardly mix.
    """
    means = draws.mean(axis=(0, 1), dtype=float)
    edges = np.flatnonzero((means > _UNCERTAIN[0]) & (means < _UNCERTAIN[1]))
    if not len(edges):
        edges = np.argmin(np.abs(means - 0.5), keepdims=True)
    by_edge = by_halves = 0.0
    for block in _blocks(draws[..., edges]):
        halves = np.vstack([half.mean(axis=1) for half in np.array_split(block, 2, axis=1)])
        by_edge += np.sum(monte_carlo_error(block) ** 2)
        by_halves += np.sum(halves.var(axis=0, ddof=1)) / len(halves)
    return float(np.sqrt(max(by_edge, by_halves) / len(edges)))
