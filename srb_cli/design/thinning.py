"""A spread-out sample of the rows, chosen by position alone, so that every engine takes the same one."""

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Run
from srb_cli.engine.base import Chunk


class Thinning(NamedTuple):
    """A systematic sample: of every `step` runs of `length` rows, the first."""

    step: int
    length: int

    def rows_of(self, rows: int) -> int:
        periods, rest = divmod(rows, self.step * self.length)
        return periods * self.length + min(rest, self.length)

    def apply(self, chunk: Chunk, run: Run) -> Chunk:
        length, period = self.length, self.step * self.length
        # Whole periods lie between `first` and `last`, with perhaps some more rows of the sample on either side.
        first = run.start + -run.first_row % period
        periods = max(run.stop - first, 0) // period
        last = first + periods * period
        head = slice(run.start, min(max(first - period + length, run.start), run.stop))
        tail = slice(last, min(last + length, run.stop))

        start, stop = head.stop - head.start, head.stop - head.start + periods * length

        def thin(array: Array) -> Array:
            leading = array.shape[:-1]
            sample = np.empty((*leading, stop + max(tail.stop - tail.start, 0)), array.dtype)
            sample[..., :start], sample[..., stop:] = array[..., head], array[..., tail]
            runs = array[..., first:last].reshape(*leading, periods, period)[..., :length]
            sample[..., start:stop].reshape(runs.shape)[:] = runs
            return sample

        return {key: thin(array) for key, array in chunk.items()}
