"""What stands in for the rows' leverages in the absorbed levels, where those would cost too much."""

from collections.abc import Callable
from functools import partial

import numpy as np

from srb_cli.absorb.dummies import sum_by_level
from srb_cli.absorb.levels import marked, touching
from srb_cli.absorb.panel import Panel
from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block

# The most that the smaller factors may take of what the largest leaves a row.
LARGEST_FRACTION = 0.9


def _weights_by_level(single: Array, weights: Callable[[Block], Array], block: Block) -> tuple[Array, float]:
    others = ~touching(single, block)
    return sum_by_level(len(single), block, weights(block) * others), block.counted_sum(others)


def _leverages(first: int, single: Array, reciprocals: Array, factor: float, codes: Array, weights: Array) -> Array:
    fractions = [reciprocals.take(own) * weights for own in codes]
    rest = np.minimum(factor * (sum(fractions) - fractions[first]), LARGEST_FRACTION)
    return np.where(marked(single, codes), 1, fractions[first] + (1 - fractions[first]) * rest)


def rough_leverages(panel: Panel, weights: Callable[[Block], Array]) -> Callable[[Array, Array], Array]:
    """A row's fraction of the weight of its level in the largest factor, which is exact for that factor alone.

    To that are added its fractions in the other factors, scaled so that all leverages add up to about the rank.
    """
    data, factors, single, rank = panel.data, panel.factors, panel.single, panel.rank
    totals, rows = data.total(partial(_weights_by_level, single, weights))
    first = int(np.argmax(factors.sizes))
    largest, levels = int((~single[factors.spans[first]]).sum()), int((~single).sum())
    factor = (rank - (data.observations - rows) - largest) / max((levels - largest) * (1 - largest / max(rows, 1)), 1)
    return partial(_leverages, first, single, 1 / totals.clip(1e-300), max(factor, 0))
