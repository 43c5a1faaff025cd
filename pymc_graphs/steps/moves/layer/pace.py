"""How much work a draw of a latent layer does. Tuning sets it, and it is then fixed."""

from dataclasses import dataclass

import numpy as np

from pymc_graphs.kernels.arrays import Array

# The least and the most cycles of a draw, and the most cells that it evaluates.
_CYCLES, _MOST_CYCLES, _MOST_CELLS = 12, 40, 4e5


@dataclass
class Pace:
    # The log steps of each column's scale, without and with the companions.
    log_steps: Array
    # Running moments of the log of each column's size.
    mean: Array
    variance: Array
    cycles: int = 4
    # The cycles from one move of the scales to the next.
    period: int = 4

    @classmethod
    def begin(cls, p: int) -> "Pace":
        return cls(np.full((2, p), -2.0), np.zeros(p), np.zeros(p))

    def revise(self, rows: Array, tuned: int, evaluations: int) -> None:
        """Take in the rows of a tuning draw, whose sweep evaluates every cell so many times."""
        weight = 1.0 / (1.0 + (tuned - 1) / 4.0)
        gaps = np.log(rows.std(axis=0) + 1e-300) - self.mean
        self.mean += weight * gaps
        self.variance = (1.0 - weight) * (self.variance + weight * gaps**2)
        # The variance of a log scale given the data, over that given the rows.
        slowness = 1.0 + 2.0 * len(rows) * np.median(self.variance)
        most = np.clip(_MOST_CELLS / (evaluations * rows.size), 4, _MOST_CYCLES)
        self.cycles = int(min(max(_CYCLES, 4.0 * slowness), most))
        # A random walk needs the square of a distance, in steps, to cross it.
        squares = np.exp(2.0 * self.log_steps.max(axis=0))
        useful = (squares * len(rows) > 3.0) | (tuned < 20)
        moves = 3.0 * np.max(useful * self.variance / squares)
        self.period = max(2, int(self.cycles / max(moves, 0.25)))
