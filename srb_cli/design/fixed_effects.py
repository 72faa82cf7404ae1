"""The absorbed effects of a fitted model, to be added to new rows."""

from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.keys import KeyIndex
from srb_cli.linalg.symmetric import spans

# The null direction's entries are about 1, and are solved for to a millionth of that.
DETERMINED = 1e-3


@structure
class FixedEffects:
    """The levels of all factors, one factor after another, each in the order of its keys."""

    sizes: tuple[int, ...]
    keys: Array
    values: Array
    # A random change of the effects that changes no fitted row. A row that it changes is not determined by the fit.
    null_direction: Array

    @cached_property
    def _indexes(self) -> list[tuple[int, KeyIndex]]:
        return [(span.start, KeyIndex(self.keys[span])) for span in spans(0, self.sizes)]

    def look_up(self, keys: Array) -> tuple[Array, Array, Array]:
        """The rows' sums of effects; by factor, the rows with a new level; and the undetermined rows."""
        indexes = np.array([start + index.find(each) for (start, index), each in zip(self._indexes, keys, strict=True)])
        new = self.keys[indexes] != keys
        undetermined = (np.abs(self.null_direction[indexes].sum(axis=0)) > DETERMINED) & ~new.any(axis=0)
        return self.values[indexes].sum(axis=0), new, undetermined
