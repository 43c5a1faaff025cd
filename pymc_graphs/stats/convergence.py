"""Convergence checks that are quick on large matrices and speak about edges."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, root_diagonal, unit_diagonal
from pymc_graphs.stats.coefficients import names_coefficients
from pymc_graphs.stats.communities import partition_names, sharing
from pymc_graphs.stats.diagnostics import (
    FEWEST_DRAWS,
    in_blocks,
    monte_carlo_error,
    split_r_hat,
    unitless_r_hat,
)
from pymc_graphs.stats.trace import GraphTrace, graph_records, sampled_traces

# Chains whose probabilities for an edge differ by more than this tell different stories.
_DISAGREEMENT = 0.3


def convergence_problems(idata: Trace, names: list[str]) -> list[str]:
    """Return a sentence for each sign that the variables in ``names`` have not converged."""
    posterior = get_group(idata, "posterior")
    problems = []
    if divergences := int(np.sum(get_group(idata, "sample_stats").get("diverging", 0))):
        problems.append(f"NUTS diverged in {divergences} draws. Raise target_accept.")
    if posterior.sizes["draw"] < 4:
        return problems
    # The largest of thousands of R-hats from short chains is well above 1 by chance.
    limit = 1.05 + 15.0 / posterior.sizes["draw"]
    records = graph_records(idata)
    for name in names:
        if name in records and records[name].is_varying:
            worst = _individuals_r_hat(posterior[name].to_numpy())
        elif name in records:
            worst = 1.0
            for trace in sampled_traces(idata, name):
                if trace.has_indicators and trace.graph_name == name:
                    problems += _edge_disagreement(trace, name)
                if trace.name == name and trace.kind != "graph":
                    worst = max(worst, _matrix_r_hat(trace))
        elif name in partition_names(idata):
            problems += _partition_disagreement(posterior[name].to_numpy(), name)
            continue
        elif name in posterior and not _is_slab_weights(idata, name):
            worst = _worst_r_hat(posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1))
        else:
            continue
        if worst > limit:
            problems.append(f"{name!r} has an R-hat of {worst:.2f}. Raise tune and draws.")
    return problems


def _is_slab_weights(idata: Trace, name: str) -> bool:
    """Neighbouring sizes stand in for each other, so their weights mix long after the edges do."""
    posterior, suffix = get_group(idata, "posterior"), trace_format.entry("", "weights")
    recorded = (values for key, values in posterior.data_vars.items() if str(key).endswith(suffix))
    return any(np.array_equal(np.ravel(values), np.ravel(posterior[name])) for values in recorded)


def _matrix_r_hat(trace: GraphTrace) -> float:
    """Judge the diagonal, and every other entry too where there are no indicators to judge."""
    worst = _worst_r_hat(np.log(trace.draws.diagonal(axis1=2, axis2=3)))
    if not trace.has_indicators:
        for pairs in trace.blocks():
            worst = max(worst, _worst_r_hat(trace.strength(pairs)))
    return worst


def _partition_disagreement(draws: np.ndarray, name: str) -> list[str]:
    """Labels mean nothing by themselves, so compare which nodes the chains put together."""
    chains = draws if len(draws) > 1 else np.array_split(draws[0], 2)
    gaps = np.ptp([sharing(chain) for chain in chains], axis=0)
    if not (count := np.sum(gaps > 2 * _DISAGREEMENT) // 2):
        return []
    return [
        f"The chains disagree about whether {count} pairs of nodes share a community of {name!r}. "
        "Do not rely on their probabilities. Raise tune, draws and chains."
    ]


def _individuals_r_hat(draws: Array) -> float:
    """Judge the logs of the diagonals, and the partial correlations."""
    p, worst = draws.shape[-1], 1.0
    for individual in np.moveaxis(draws.reshape(*draws.shape[:2], -1, p, p), 2, 0):
        root = root_diagonal(individual)
        scaled = unit_diagonal(individual)[..., np.tri(p, k=-1, dtype=bool)]
        worst = max(worst, _worst_r_hat(np.log(root)), _worst_r_hat(scaled))
    return worst


def worst_edge_r_hat(idata: Trace) -> float:
    """Return the largest R-hat of an edge's probability, in a trace with one graph."""
    trace = GraphTrace(idata, None)
    return float(np.max([split_r_hat(trace.inclusion(pairs)).max() for pairs in trace.blocks()]))


def _worst_r_hat(draws: Array) -> float:
    return float(max(unitless_r_hat(block).max(initial=1.0) for block in in_blocks(draws)))


def _edge_disagreement(trace: GraphTrace, name: str) -> list[str]:
    """Compare the chains; a single chain is compared with itself, half against half."""
    parts, noise = [], []
    for pairs in trace.blocks():
        draws = trace.inclusion(pairs)
        if len(draws) == 1:
            draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, len(pairs))
        parts.append(draws.mean(axis=1))
        noise.append(np.sqrt(draws.var(axis=1).mean(axis=0) / draws.shape[1]))
    means = np.hstack(parts)
    gaps = np.ptp(means, axis=0)
    apart = np.flatnonzero(gaps > np.maximum(_DISAGREEMENT, 5.0 * np.concatenate(noise)))
    if not len(apart):
        return []
    labels = trace.labels.tolist()
    examples = ", ".join(
        f"{labels[trace.rows[k]]!r} to {labels[trace.columns[k]]!r} "
        f"({means[:, k].min():.2f} against {means[:, k].max():.2f})"
        for k in apart[np.argsort(-gaps[apart])][:3]
    )
    place = f" at {trace.where}" if trace.where else ""
    candidates = np.sum(means.max(axis=0) > _DISAGREEMENT)
    return [
        f"The chains disagree about {len(apart)} of the {candidates} "
        f"candidate edges of {name!r}{place}, such as {examples}. Do not rely on those "
        "probabilities. Raise tune and draws, and see the r_hat column of edge_summary."
    ]


# The accuracy of all that the summaries report, which decides how long `sample` goes on.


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
    # Individuals are drawn afresh given their population, so they are as accurate as it is.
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
