"""Multiplies an operator by its draws, a tile at a time, so that no slots x resamples matrix exists."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import Draws, PoolDraws
from srb_cli.common.arrays import Array
from srb_cli.engine.base import Engine
from srb_cli.engine.summaries import add_up

TILE_VALUES = 2**16
MOST_TILE_VALUES = 2**23
# Each tile reads a pool that is on disk once.
DISK_TILE_VALUES = 2**20
MOST_TASKS = 32

# From a first slot and that many rows of draws to the operator's transpose times them.
Project = Callable[[int, Array], Array]


class Products(NamedTuple):
    """The last axis of each array counts the resamples."""

    # The operator's transpose times the draws, in block columns.
    projections: Array
    # The sum of the full-size resample's residuals, and of their squares.
    sums: Array
    squares: Array


def tile_slots(draws: Draws, width: int) -> int:
    """The slots in a tile: few enough for the processor's cache, yet no smaller than the result it adds to."""
    on_disk = isinstance(draws, PoolDraws) and not draws.pool.in_memory
    values = DISK_TILE_VALUES if on_disk else min(max(TILE_VALUES, width * draws.resamples), MOST_TILE_VALUES)
    return max(values // draws.resamples, 1)


def multiply(project: Project, draws: Draws, slots: range, tile: int, repeats: tuple[int, int] = (1, 0)) -> Products:
    """The products for a range of slots.

    `repeats` is divmod(n, b): how often every slot recurs in a full-size resample, and how many recur once more.
    """

    def multiply_tile(first: int) -> Products:
        values = draws.at(first, min(tile, slots.stop - first))
        counts = repeats[0] + (np.arange(first, first + len(values)) < repeats[1]).astype(np.float64)
        return Products(project(first, values), counts @ values, counts @ np.square(values, out=values))

    return add_up(map(multiply_tile, slots[::tile]))


def multiply_on_threads(
    engine: Engine, project: Project, draws: Draws, slots: range, width: int, repeats: tuple[int, int] = (1, 0)
) -> Products:
    """As `multiply`, with the slots divided among this machine's threads. `width` is that of the operator."""
    tile = tile_slots(draws, width)
    per_task = tile * max(-(-len(slots) // (tile * MOST_TASKS)), 1)
    tasks = [slots[start : start + per_task] for start in range(0, len(slots), per_task)]
    return add_up(engine.map_here(lambda task: multiply(project, draws, task, tile, repeats), tasks))
