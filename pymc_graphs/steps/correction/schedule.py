"""Which blocks and nudges a sweep makes. Tuning revises this, and it never looks at the matrix."""

from dataclasses import dataclass

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask

_TARGET = 0.45
# A cell is slow if it is accepted less often than this, over at least this many visits.
_SLOW, _VISITS = 0.15, 20

Block = tuple[Indices, Indices]


@dataclass
class Schedule:
    """The plan for the matrices of one `Proposer`."""

    # The log of the number of cells in a block, from one cell to the whole matrix.
    log_size: float
    # Columns that would spoil any block that held them, and are visited a cell at a time.
    fussy: Mask
    # Cells that are nudged as well, and the log of each one's step; the last column is the scale.
    slow: list[tuple[int, int]]
    log_steps: Array
    # For each cell of each column: its visits, and the sum of their chances of acceptance.
    visits: Array
    chances: Array

    @classmethod
    def begin(cls, p: int) -> "Schedule":
        steps = np.full((p, p + 1), -3.0)
        return cls(2.0 * np.log(p) + 0.1, np.zeros(p, bool), [], steps, *np.zeros((2, p, p)))

    def blocks(self, rng: np.random.Generator) -> list[Block]:
        """Return random blocks, each some cells of some columns, that cover the matrix."""
        p, size = len(self.fussy), np.exp(self.log_size)
        columns = rng.permutation(np.flatnonzero(~self.fussy))
        blocks: list[Block] = []
        if size >= p and len(columns):
            count = -(-len(columns) // int(size / p))
            blocks += [(columns[i::count].copy(), np.arange(p)) for i in range(count)]
        pieces = dict.fromkeys(columns.tolist() if size < p else (), -(-p // max(1, round(size))))
        for j, count in (pieces | dict.fromkeys(np.flatnonzero(self.fussy).tolist(), p)).items():
            cells, column = rng.permutation(p), np.array([j])
            blocks += [(column, cells[i::count].copy()) for i in range(count)]
        # A sweep that would take too many evaluations covers a random part.
        return [blocks[i] for i in rng.permutation(len(blocks))[: max(400, 6 * p)]]

    def count(self, blocks: list[Block], chances: list[float]) -> None:
        for (columns, cells), chance in zip(blocks, chances, strict=True):
            self.visits[columns[:, None], cells] += 1.0
            self.chances[columns[:, None], cells] += chance

    def resize(self, blocks: list[Block], chances: list[float], gain: float) -> None:
        easy = [
            c for (columns, _), c in zip(blocks, chances, strict=True) if not self.fussy[columns[0]]
        ]
        if easy:
            moved = self.log_size + gain * (np.mean(easy) - _TARGET)
            self.log_size = float(np.clip(moved, 0.0, 2.0 * np.log(len(self.fussy)) + 1.0))

    def restep(self, cell: tuple[int, int], chance: float, gain: float) -> None:
        self.log_steps[cell] = min(0.0, self.log_steps[cell] + gain * (chance - _TARGET))

    def revise(self) -> None:
        """Single out the cells that blocks seldom move, once there are enough visits to tell."""
        p = len(self.fussy)
        if np.median(self.visits) < _VISITS:
            return
        rates = (self.chances + 0.5) / (self.visits + 0.5)
        together = rates.prod(axis=1)
        outlying = rates.min(axis=1) < min(_SLOW, 0.25 * rates.max(axis=1).mean())
        self.fussy = np.where(self.fussy, together < 2.0 * _SLOW, outlying)
        either = np.maximum(rates, rates.T)
        cells = np.argwhere(np.tril(either < _SLOW))
        cells = cells[np.argsort(either[*cells.T], kind="stable")[: 2 * p]].tolist()
        self.slow = [(j, k) for j, k in cells] + [(j, p) for j, k in cells if j == k]
        self.forget()

    def forget(self) -> None:
        self.visits[:], self.chances[:] = 0.0, 0.0
