"""Differences between networks."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations, product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.stats.centrality import MEASURES, centrality_draws, resolve_groups
from pymc_graphs.stats.coefficients import network_traces
from pymc_graphs.stats.diagnostics import mean_and_interval, share_within
from pymc_graphs.stats.individuals import (
    has_individuals,
    influences,
    node_variance_ratios,
    variance_ratios,
)
from pymc_graphs.stats.trace import GraphTrace, key_of, with_labels
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.checks import check_choice, check_fraction, check_positive
from pymc_graphs.tables.reading import DataWarning, Groups, node_groups

_MOST_DRAWS = 1000
# Two networks, and the labels of their rows in the table.
_Case = tuple[GraphTrace, GraphTrace, dict[Hashable, Hashable]]


def compare_graphs(
    first: Trace,
    second: Trace = None,
    var_names: str | Sequence[str | None] = (None, None),
    *,
    interval: float = 0.95,
    measure: str = "edge",
    groups: Groups = None,
    negligible: float | None = None,
) -> pd.DataFrame:
    """Return the difference between two networks on the same nodes, the largest first.

    Parameters
    ----------
    first, second
        Results of sampling. Leave out ``second`` if one model holds both networks; its draws are
        then compared in pairs. One batch is compared along its leading dimensions, each graph with
        each later one. Two batches are compared where their shared dimensions agree.
    var_names : pair of str, optional
        The variable in each. For one batch, a single name will do. Square coefficients, such as
        ``lagged_group``, are compared too, along their first dimension.
    interval : float, default 0.95
    measure : str, default "edge"
        What to compare: each ``"edge"``, the whole ``"network"``, or each node by a measure of
        `centrality`.
    groups : mapping or sequence, optional
        For bridge strength, a group for each node. By default, the communities of ``first``.
    negligible : float, optional
        The size of a difference below which you would not care about it. Adds
        ``probability_negligible``, that the difference is smaller than this. For the network, that
        is the probability that every edge's difference is.

    Returns
    -------
    pandas.DataFrame
        Each ``difference`` is first less second, and has ``lower`` and ``upper``. Within one batch,
        the columns ``first`` and ``second`` hold the two graphs' labels; between batches, there is
        a column for each leading dimension.

        For edges
            ``source``, ``target``, and the difference in (partial) correlation. If both priors have
            indicators, also ``probability_first``, ``probability_second``, and
            ``probability_differs``, that the edge is in exactly one network.
        For a centrality
            ``node``, the difference, and ``probability_larger``, that it is positive.
        For the network
            One row. The difference is in global strength, the sum of the absolute (partial)
            correlations. ``source`` and ``target`` differ most, by ``largest_difference``.
            ``tail_probability`` is the posterior probability that some edge's difference lies that
            far from its mean; it reads like a p-value, and allows for all rows of the table.
            ``differ`` is whether it is below ``1 - interval``, so ``differ.any()`` answers whether
            the networks differ at all.

        Where people vary about the networks, whatever they differ in more than the model allows
        gets a wider interval, and counts for less in ``tail_probability``. So does everything if
        `learn_graph` fitted rows with heavy tails as normal ones.

    See Also
    --------
    learn_graph : Fits several groups, with ``by``.
    centrality : The measures of a node.
    """
    check_fraction("interval", interval)
    check_choice("measure", measure, ("edge", "network", *MEASURES))
    if negligible is not None:
        check_positive("negligible", negligible)
    joint = second is None or second is first
    names = [var_names] * 2 if isinstance(var_names, str) else list(var_names)
    within_batch = joint and len(names) == 2 and names[0] == names[1]
    if len(names) != 2 or (within_batch and len(network_traces(first, names[0])) < 2):
        raise ValueError(
            "Give two results, one result and two different var_names, or a batch of two or more."
        )
    left = network_traces(first, names[0])
    groups = resolve_groups(left[0], measure, groups)
    cases: list[_Case]
    if within_batch:
        cases = list(_within(left))
    else:
        cases = [
            (a, b, a.where | b.where)
            for a, b in product(left, network_traces(first if joint else second, names[1]))
            if all(a.where[dim] == b.where[dim] for dim in a.where.keys() & b.where.keys())
        ]
    if not cases:
        raise ValueError("The two batches share a dimension, but none of its labels. Relabel one.")
    if texts := list(
        filter(None, (_doubt_about_subjects(trace, measure) for trace in cases[0][:2]))
    ):
        warnings.warn(texts[0], DataWarning, stacklevel=2)
    pairs = [_Pair(a, b, joint, interval, negligible) for a, b, _ in cases]
    if measure == "network":
        parts = _networks(pairs, interval)
    else:
        parts = [
            pair.edges() if measure == "edge" else pair.nodes(measure, groups) for pair in pairs
        ]
    labelled = (with_labels(part, where) for part, (*_, where) in zip(parts, cases, strict=True))
    return pd.concat(labelled, ignore_index=True)


def _within(traces: list[GraphTrace]) -> Iterator[_Case]:
    """Pair each graph with each later one. Coefficients are paired along their first axis alone."""
    for a, b in combinations(traces, 2):
        if not a.is_directed:
            yield a, b, {"first": key_of(a), "second": key_of(b)}
        else:
            ((_, first), *others), ((_, second), *alike) = a.where.items(), b.where.items()
            if others == alike:
                yield a, b, {"first": first, "second": second} | dict(others)


def _excess_variance(trace: GraphTrace) -> Array:
    """Return how much more each edge varies between samples than the model allows for.

    That is the sandwich factor where people vary, and else what heavy tails add to normal rows.
    """
    if (ratios := variance_ratios(trace)) is not None:
        return ratios
    attributes = get_group(trace.idata, "posterior").attrs
    key = f"{trace.name}_{trace_format.VARIANCE_RATIO}"
    return np.full(len(trace.rows), float(attributes.get(key, 1.0)))


def _doubt_about_subjects(trace: GraphTrace, measure: str) -> str | None:
    if get_group(trace.idata, "posterior").attrs.get("pooled_subjects"):
        return (
            "With varying=False every row counts as a replicate, so chance differences between "
            "people pass for differences between networks. Fit again without varying=False."
        )
    factors = variance_ratios if measure == "edge" else influences
    if has_individuals(trace) and factors(trace) is None:
        return (
            f"Comparisons of {trace.name!r} can be too confident, since the trace lacks the "
            "factors that allow for how people really differ. pg.sample and learn_graph measure "
            "them, for up to 1,600 lags. Sample again with one of those, or judge a difference "
            "against fits in which the people's groups are shuffled."
        )
    return None


class _Pair:
    """Two networks, with their nodes and their draws matched."""

    def __init__(
        self, a: GraphTrace, b: GraphTrace, joint: bool, interval: float, negligible: float | None
    ) -> None:
        if a.kind != b.kind:
            raise ValueError(
                f"The two networks must be of the same kind, but they are of a {a.kind} and of a "
                f"{b.kind}. Choose others with var_names."
            )
        if alone := [*a.labels.difference(b.labels), *b.labels.difference(a.labels)]:
            raise ValueError(
                f"The two networks must have the same nodes, but only one has the "
                f"{named('node', alone)}. Rename those, or fit both without them."
            )
        self.a, self.b, self._joint, self._interval = a, b, joint, interval
        self._negligible = negligible
        self._order = order = b.labels.get_indexer(a.labels)
        pair_numbers = b.pair_numbers()
        self._twin = pair_numbers[order[a.rows], order[a.columns]]
        self._count = min(a.n_draws, b.n_draws)
        first, second = _excess_variance(a), _excess_variance(b)
        # By pair: the factor on the spread of its difference.
        self._widening = np.sqrt(np.maximum(0.5 * (first + second[self._twin]), 1.0))

    def _pairing(self, count: int) -> Indices:
        """Separate runs may share a seed, which would tie their draws together."""
        return np.arange(count) if self._joint else np.random.default_rng(0).permutation(count)

    def _strengths(self) -> Iterator[tuple[Indices, Array, Array]]:
        index_a, index_b = self.a.thinned(self._count), self.b.thinned(self._count)
        pairing = self._pairing(self._count)
        for pairs in self.a.blocks():
            first = self.a.strength(pairs)[index_a]
            second = self.b.strength(self._twin[pairs])[index_b][pairing]
            yield pairs, first, second

    def _widened(self, pairs: Indices, gaps: Array) -> Array:
        return gaps + (self._widening[pairs] - 1.0) * (gaps - gaps.mean(axis=0))

    def described(self, gaps: Array) -> dict[str, Array]:
        mean, lower, upper = mean_and_interval(gaps, self._interval)
        columns = {"difference": mean, "lower": lower, "upper": upper}
        if self._negligible is not None:
            columns["probability_negligible"] = share_within(gaps, self._negligible)
        return columns

    def all_negligible(self) -> dict[str, Array]:
        if self._negligible is None:
            return {}
        gaps = (self._widened(pairs, first - second) for pairs, first, second in self._strengths())
        largest = np.max([np.abs(block).max(axis=1) for block in gaps], axis=0)[:, None]
        return {"probability_negligible": share_within(largest, self._negligible)}

    def edges(self) -> pd.DataFrame:
        a, b = self.a, self.b
        parts = []
        for pairs, first, second in self._strengths():
            columns = a.ends(pairs) | self.described(self._widened(pairs, first - second))
            if a.has_indicators and b.has_indicators:
                twins = self._twin[pairs]
                in_a = a.inclusion(pairs).mean(axis=(0, 1)).clip(0, 1)
                in_b = b.inclusion(twins).mean(axis=(0, 1)).clip(0, 1)
                columns |= {"probability_first": in_a, "probability_second": in_b}
                if self._joint:
                    in_a, in_b = a.conditional_inclusion(pairs), b.conditional_inclusion(twins)
                differs = (in_a + in_b - 2 * in_a * in_b).reshape(-1, len(pairs))
                columns["probability_differs"] = differs.mean(axis=0)
            parts.append(pd.DataFrame(columns))
        return _largest_first(pd.concat(parts))

    def node_gaps(self, measure: str, groups: Groups) -> tuple[Array, Array]:
        """Return draws of each node's difference, and of their sum, with people as replicates."""
        count = min(self._count, _MOST_DRAWS)
        labels = self.a.labels.tolist()
        if (membership := node_groups(groups, labels)) is not None:
            groups = dict(zip(labels, membership, strict=True))
        sides, excess = [], np.zeros(len(labels) + 1)
        for trace, order in ((self.a, np.arange(len(labels))), (self.b, self._order)):
            values = centrality_draws(trace, measure, groups, self._interval, count)
            of_nodes, of_sum = node_variance_ratios(trace, values, count)
            if (
                variance_ratios(trace) is None
            ):  # then all edges have one factor, as any measure does
                factor = _excess_variance(trace)[0]
                of_nodes, of_sum = factor * of_nodes, factor * of_sum
            sides.append(np.column_stack([values[:, order], values.sum(axis=1)]))
            excess += (np.r_[of_nodes[order], of_sum] - 1.0) * sides[-1].var(axis=0)
        gaps = sides[0] - sides[1][self._pairing(count)]
        widening = np.sqrt(1.0 + np.maximum(excess, 0.0) / np.maximum(gaps.var(axis=0), 1e-300))
        gaps += (widening - 1.0) * (gaps - gaps.mean(axis=0))
        return gaps[:, :-1], gaps[:, -1:]

    def nodes(self, measure: str, groups: Groups) -> pd.DataFrame:
        gaps, _ = self.node_gaps(measure, groups)
        larger = {"probability_larger": np.mean(gaps > 1e-12, axis=0)}
        return _largest_first(pd.DataFrame({"node": self.a.labels} | self.described(gaps) | larger))

    def extremes(self) -> tuple[dict[str, ArrayLike], float, Array]:
        """Return the edge that differs most, by how much, and each draw's largest deviation.

        The sizes are in Fisher's z, in which strong and weak edges are about equally uncertain.
        Coefficients have units, and are measured by their posterior standard deviations. Either
        counts for less where people differ in it more than the model allows.
        """
        edge, size = {}, -1.0
        deviations = np.zeros(self._count)
        for pairs, first, second in self._strengths():
            if self.a.is_directed:
                gaps = (first - second) / np.maximum(np.std(first - second, axis=0), 1e-300)
            else:
                gaps = np.arctanh(first) - np.arctanh(second)
            deviations = np.maximum(deviations, np.abs(gaps - gaps.mean(axis=0)).max(axis=1))
            means = gaps.mean(axis=0) / self._widening[pairs]
            k = np.abs(means).argmax()
            if abs(means[k]) > size:
                largest = {"largest_difference": np.mean(first[:, k] - second[:, k])}
                edge, size = self.a.ends(pairs[[k]]) | largest, abs(means[k])
        return edge, size, deviations


def _largest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("difference", key=abs, ascending=False, ignore_index=True)


def _networks(pairs: list[_Pair], interval: float) -> list[pd.DataFrame]:
    """Ask whether a simultaneous credible band for all differences holds zero.

    Each pair of networks has its own width, so that small groups do not hide large ones.
    """
    edges, sizes, deviations = zip(*(pair.extremes() for pair in pairs), strict=True)
    widths = np.median(deviations, axis=1) + 1e-12
    reach = np.max(deviations / widths[:, None], axis=0)
    parts = []
    for pair, edge, size, width in zip(pairs, edges, sizes, widths, strict=True):
        strength = pair.described(pair.node_gaps("strength", None)[1] / 2)
        tail = np.mean(reach >= size / width)
        verdict = {"tail_probability": tail, "differ": tail < 1 - interval}
        parts.append(pd.DataFrame(strength | pair.all_negligible() | edge | verdict))
    return parts
