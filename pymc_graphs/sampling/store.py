"""The draws that are kept, and their thinning when a run has doubled."""

from collections import defaultdict
from dataclasses import replace

from pymc_graphs.sampling.chains import Draw
from pymc_graphs.steps.base import Totals


class Store:
    """Holds a list of draws for each chain. One assignment changes it, so Ctrl-C cannot tear it."""

    def __init__(self, chains: int, thinning: int, keeps_tuning: bool) -> None:
        self._keeps_tuning = keeps_tuning
        self.tuning_draws: list[list[Draw]] = [[] for _ in range(chains)]
        # The iterations for each draw, and the draws.
        self._kept: tuple[int, list[list[Draw]]] = thinning, [[] for _ in range(chains)]
        # The sums of the matrices over all iterations since tuning.
        self.totals: defaultdict[int, Totals] = defaultdict(Totals)

    @property
    def thinning(self) -> int:
        return self._kept[0]

    def add(self, draw: Draw) -> None:
        for (name, item), mean in draw.means.items():
            self.totals[draw.chain].add(name, item, mean, draw.iterations)
        if not draw.tuning:
            self._kept[1][draw.chain].append(replace(draw, means={}, point=None))
        elif self._keeps_tuning:
            self.tuning_draws[draw.chain].append(replace(draw, point=None))

    def halve(self) -> None:
        """Keep every second draw. It takes over the averages and divergences of the one before."""
        thinning, chains = self._kept
        self._kept = 2 * thinning, [list(map(_merged, c[::2], c[1::2])) for c in chains]

    def level_chains(self) -> list[list[Draw]]:
        """Return chains of one length. After Ctrl-C, those that then hold the most draws."""
        chains = self._kept[1]
        lengths = sorted(map(len, chains))
        length = max(lengths, key=lambda length: length * sum(n >= length for n in lengths))
        return [chain[:length] for chain in chains if len(chain) >= length > 0]


def _merged(first: Draw, second: Draw) -> Draw:
    inclusion = {
        name: (mean + second.inclusion[name]) / 2 for name, mean in first.inclusion.items()
    }
    stats = [
        later | {"diverging": True} if earlier.get("diverging") else later
        for earlier, later in zip(first.stats, second.stats, strict=True)
    ]
    return replace(second, inclusion=inclusion, stats=stats)
