"""Convergence checks that are quick on large matrices and speak about edges."""

import numpy as np

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.stats.communities import partition_names, sharing
from pymc_graphs.stats.diagnostics import in_blocks, split_r_hat, unitless_r_hat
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
            worst = _members_r_hat(posterior[name].to_numpy())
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
        elif name in posterior:
            worst = _worst_r_hat(posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1))
        else:
            continue
        if worst > limit:
            problems.append(f"{name!r} has an R-hat of {worst:.2f}. Raise tune and draws.")
    return problems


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


def _members_r_hat(draws: Array) -> float:
    """Judge the logs of the diagonals, and the partial correlations."""
    p, worst = draws.shape[-1], 1.0
    for member in np.moveaxis(draws.reshape(*draws.shape[:2], -1, p, p), 2, 0):
        root = np.sqrt(member.diagonal(axis1=2, axis2=3))
        scaled = (member / root[..., None] / root[..., None, :])[..., np.tri(p, k=-1, dtype=bool)]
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
