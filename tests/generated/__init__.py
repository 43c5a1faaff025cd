"""Random models, each written twice: in PyMC, and in NumPy as a reference for its posterior.

``generate(seed)`` picks one entry from each of several tables. An entry holds both of its sides,
and the traits that say which other entries it goes with, so a new choice is one new entry.

=================  ===========================================================================
``compose``        Picks the entries, in an order that never meets a dead end
``recipe``         Joins them into a model, a reference and features
``design``         What an entry is, and the sizes and fixed arrays of one model
``scopes``         What the two sides of an entry are given
``laws``           The NumPy densities that SciPy does not have for stacks of parameters
the other modules  The tables
=================  ===========================================================================
"""

from generated.compose import generate
from generated.recipe import Recipe

__all__ = ["Recipe", "generate"]
