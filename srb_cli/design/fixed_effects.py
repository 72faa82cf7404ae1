"""The absorbed effects of a fitted model, to be added to new rows."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.keys import KeyIndex, earlier_keys
from srb_cli.linalg.symmetric import spans

# A row that the null direction changes by more is not estimable. The direction's entries are 1 or more.
DETERMINED = 1e-3


@structure
class FixedEffects:
    """The levels of all factors, one factor after another, each in the order of its keys."""

    sizes: tuple[int, ...]
    keys: Array
    values: Array
    # A random change of the effects and slopes that changes no fitted row. A row that it changes is not estimable.
    null_direction: Array
    # By layout column. These are the slopes that the effects absorb, alone or in combination, or that are separated.
    null_slopes: Mapping[str, float]
    # Whether they are a random intercept's, so that a new level has the effect 0.
    random: bool = False

    @cached_property
    def _indexes(self) -> list[tuple[int, KeyIndex]]:
        return [(span.start, KeyIndex(self.keys[span])) for span in spans(0, self.sizes)]

    def find(self, factor: int, keys: Array, parts: Callable[[], list[Array]]) -> Array:
        """Each row's index among all levels, or -1. `parts` gives the keys of each column that the factor crosses."""
        start, index = self._indexes[factor]
        found = np.where(index.keys[own := index.find(keys)] == keys, start + own, -1)
        for other in earlier_keys(parts()) if (found < 0).any() else ():
            found = np.where(found < 0, self.find(factor, other, list), found)
        return found

    def find_all(self, keys: Array, parts: Callable[[int], list[Array]]) -> Array:
        """`find` for each factor, from keys and to indexes of the shape (factors, rows)."""
        return np.array([self.find(factor, own, partial(parts, factor)) for factor, own in enumerate(keys)])
