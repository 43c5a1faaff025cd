"""The step of a `Partition`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import partitions
from pymc_graphs.steps.base import GraphStep, Stats, Updater
from pymc_graphs.terms.partitions import PartitionPlan
from pymc_graphs.terms.reading import read_plan


class _PartitionUpdater(Updater):
    def __init__(self, plan: PartitionPlan) -> None:
        self.name, self.variables, self._plan = plan.rv.name, [plan.rv], plan
        self._count = f"{self.name}_n_communities"
        self.stats, self._by_count = (
            {self._count: np.int64},
            partitions.log_weights_by_count(plan.p),
        )
        if not plan.is_pairwise:
            self.description = (
                f"Terms of {self.name}: corrected {', '.join(u.name for u in plan.users)}"
            )

    def start_chain(self) -> None:
        self._plan.refresh()

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        labels, gains = np.array(point[self.name], np.int64), self._plan.gains(point)
        if labels.min() < 0 or labels.max() >= len(labels):
            raise ValueError(f"The initval of {self.name!r} must hold labels from 0 to p - 1.")
        for _ in range(sweeps):
            if self._plan.is_pairwise:
                partitions.sweep(rng, labels, gains, self._by_count)
            else:
                labels = self._corrected_sweep(rng, point, labels, gains)
        point[self.name] = labels
        return {self._count: len(np.unique(labels))}

    def _corrected_sweep(
        self, rng: np.random.Generator, point: Point, labels: Indices, gains: Array
    ) -> Indices:
        """Each move is reversible for the sum over pairs, so only the remainder is judged."""
        density, p = self._plan.density, len(labels)
        assert density is not None
        given = density.given(point)
        value, gains = density.evaluate([labels], given), gains.clip(-20.0, 20.0)
        for turn in range(2 * p):
            moved = labels.copy()
            if turn % 2:
                change = partitions.redraw_label(rng, moved, gains, self._by_count, turn // 2)
            else:
                change = partitions.split_or_merge(rng, moved, gains, self._by_count)
            if not np.array_equal(moved, labels):
                proposed = density.evaluate([moved], given)
                if proposed - value - change > -rng.standard_exponential():
                    labels, value = moved, proposed
        return labels


class PartitionGibbs(GraphStep):
    """``pm.sample`` picks it without being asked."""

    name = "partition_gibbs"
    _family = "partition"

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        sweeps: int = 1,
        *,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(vars, sweeps, model=model, rng=rng, **kwargs)

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plan = read_plan(model)
        plan.raise_refusals(rvs)
        wanted = (part for part in plan.partitions if part.rv in rvs)
        return [_PartitionUpdater(part.compiled(compile_kwargs)) for part in wanted]
