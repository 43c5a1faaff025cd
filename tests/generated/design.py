"""What an entry of a table is, and the record of the entries, sizes and arrays of one model."""

import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Choice:
    """One entry of a table. ``write`` is its PyMC side, and ``compute`` is its NumPy side.

    It may be picked if the model so far has every trait that it ``needs`` and none that it
    ``avoids``. The model then has the traits that it ``gives``.
    """

    write: Callable | None = None
    compute: Callable | None = None
    weight: float = 1.0
    needs: Collection[str] = ()
    avoids: Collection[str] = ()
    gives: Collection[str] = ()


# Each function takes a generator and the design. The arrays are known to both sides.
FIXED = {
    "X": lambda rng, design: rng.uniform(-1, 1, design.shape("row", "predictor")),
    "offset": lambda rng, design: rng.uniform(-0.4, 0.4, design.shape("column")),
    "sizes": lambda rng, design: rng.uniform(0.7, 1.4, design.shape("node")),
    "row_weights": lambda rng, design: rng.uniform(0.6, 1.6, design.shape("unit")),
    "cell_sizes": lambda rng, design: rng.uniform(0.7, 1.4, design.shape("unit", "node")),
    "order": lambda rng, design: np.roll(np.arange(design.sizes["node"]), 1),
    "row_group": lambda rng, design: labels(rng, *design.shape("row", "group")),
    "unit_group": lambda rng, design: labels(rng, *design.shape("unit", "group")),
    "unit_side": lambda rng, design: labels(rng, design.sizes["unit"], 2),
    "subject": lambda rng, design: labels(rng, *design.shape("row", "unit")),
    "loadings": lambda rng, design: (
        np.eye(design.sizes["column"]) + rng.uniform(-0.4, 0.4, design.shape("column", "column"))
    ),
    "extra_rows": lambda rng, design: rng.uniform(-0.9, 0.9, (1, design.sizes["node"])),
}


def labels(rng, length, levels):
    """Return shuffled labels that use as many of the levels as they can."""
    return rng.permutation(np.arange(length) % levels)


class Design:
    """The choices of one model.

    The matrix has ``node`` rows, and is the covariance of ``unit`` rows with ``column`` cells. The
    data have ``row`` rows, which are the units themselves unless those are random effects.
    """

    def __init__(self, seed):
        self.seed = seed
        self.rng = np.random.default_rng(seed)
        self.traits = set()
        self.picked = {}
        self.descriptions = {}
        self.sizes = {}
        self.unknowns = {}
        # The name of the law of each unknown that has a choice of them.
        self.laws = {}
        # The matrix, if any, that has one more observed row beside the main data.
        self.beside = None
        # The data before any cell goes missing, and which cells do, both as (row, column).
        self.y = self.gaps = None

    def has(self, trait):
        return trait in self.traits

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def pick(self, axis, table):
        """Pick one of the entries that fit, in proportion to their weights, and return it."""
        names = [
            name
            for name, entry in table.items()
            if self.traits.issuperset(entry.needs) and self.traits.isdisjoint(entry.avoids)
        ]
        weights = np.array([table[name].weight for name in names], float)
        name = names[self.rng.choice(len(names), p=weights / weights.sum())]
        self.picked[axis], self.descriptions[axis] = table[name], name
        self.traits.update(table[name].gives)
        return table[name]

    def shape(self, *dims):
        return tuple(self.sizes[dim] for dim in dims)

    def written_dims(self, dims):
        """Return the dims that remain where a row, or a column, is written as a vector."""
        dropped = set()
        if self.has("vector"):
            dropped = {"row", "unit"}
        if self.has("one response"):
            dropped = {"column"}
        return tuple(dim for dim in dims if dim not in dropped)

    def stream(self, name):
        """Return a generator that depends on the seed and the name alone."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def fixed(self, name):
        return FIXED[name](self.stream(name), self)
