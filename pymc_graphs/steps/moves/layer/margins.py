"""Each cell's own posterior, as tuning has seen it, from which the cell can be proposed afresh.

Where a cell's law hardly depends on the rest of its row, nearly all such jumps pass, and they mix
faster than the steps of a random walk. Steps come in between, since only they serve the tails.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array

# A proposal is this much wider than the cell's draws. It needs so many of them.
_WIDENING, _FEWEST_SWEEPS = 1.1, 100
# Jumps make this many of every four sweeps, where more than this share of them pass.
_JUMPS, _WORTHWHILE = 3, 0.45


class Margins:
    def __init__(self, rows: Array) -> None:
        self.means, self.variances = rows.copy(), np.zeros(rows.shape)
        self.spreads = np.ones(rows.shape)
        # The sweeps of tuning so far, all sweeps so far, and the share of recent jumps that passed.
        self.tuned, self.sweeps, self.acceptance = 0, 0, 0.0

    def observe(self, rows: Array) -> None:
        """Take in the rows after a sweep of tuning. The moments are of about its latest quarter."""
        self.tuned += 1
        weight, gaps = 1.0 / (1.0 + (self.tuned - 1) / 4.0), rows - self.means
        self.means += weight * gaps
        self.variances = (1.0 - weight) * (self.variances + weight * gaps**2)
        self.spreads = _WIDENING * np.sqrt(self.variances) + 1e-12

    def observe_jumps(self, acceptance: float) -> None:
        self.acceptance += 0.1 * (acceptance - self.acceptance)

    def is_time_to_jump(self, tune: bool) -> bool:
        """Count a sweep. Tuning goes on trying jumps that do not yet pay."""
        self.sweeps += 1
        if self.tuned < _FEWEST_SWEEPS:
            return False
        jumps = _JUMPS if self.acceptance > _WORTHWHILE else int(tune)
        return self.sweeps % 4 < jumps
