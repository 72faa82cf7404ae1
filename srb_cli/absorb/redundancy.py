"""Counts the levels that the others determine, where the exact rank would cost too much.

Two factors lose one level for each connected group of theirs (Abowd, Creecy and Kramarz, 2002). A further factor is
taken to lose the most that it does with any larger one, as in Correia's reghdfe, which can only overstate the rank.
"""

from functools import partial
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from srb_cli.absorb.levels import Factors, codes_of
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data

# A larger factor's row among the codes and its levels, and the same for a smaller one.
Pair = tuple[int, slice, int, slice]


@structure
class _Partners:
    """For each level of the larger factor, some level of the smaller that it has a row with."""

    levels: Array

    def __add__(self, other: "_Partners") -> "_Partners":
        return _Partners(np.maximum(self.levels, other.levels))


@structure
class _Groups:
    """For each level of the smaller factor, one level that stands for its connected group."""

    leaders: Array

    @classmethod
    def of(cls, first: Array, second: Array, size: int) -> "_Groups":
        if size * size < len(first):
            first, second = np.divmod(np.flatnonzero(np.bincount(first * size + second)), size)
        links = first != second
        graph = coo_array((np.ones(np.count_nonzero(links), bool), (first[links], second[links])), (size, size))
        count, groups = connected_components(graph, directed=False)
        leaders = np.empty(count, np.int32)
        leaders[groups] = np.arange(size)
        return cls(leaders[groups])

    def __add__(self, other: "_Groups") -> "_Groups":
        size = len(self.leaders)
        return _Groups.of(np.tile(np.arange(size), 2), np.concatenate([self.leaders, other.leaders]), size)


def _find_partners(pairs: list[Pair], block: Block) -> tuple[_Partners, ...]:
    codes, found = codes_of(block), []
    for larger, span, smaller, other in pairs:
        found.append(_Partners(np.full(span.stop - span.start, -1, np.int32)))
        found[-1].levels[codes[larger] - span.start] = codes[smaller] - other.start
    return tuple(found)


def _link(pairs: list[Pair], partners: tuple[_Partners, ...], block: Block) -> tuple[_Groups, ...]:
    codes = codes_of(block)
    return tuple(
        _Groups.of(each.levels[codes[larger] - span.start], codes[smaller] - other.start, other.stop - other.start)
        for (larger, span, smaller, other), each in zip(pairs, partners, strict=True)
    )


def count_redundant(data: Data, factors: Factors) -> int:
    """A lower bound on the number of levels less the rank of their dummies, which is exact for two factors."""
    order, spans = sorted(range(len(factors.sizes)), key=lambda factor: -factors.sizes[factor]), factors.spans
    pairs = [(larger, spans[larger], smaller, spans[smaller]) for larger, smaller in combinations(order, 2)]
    found = data.total(partial(_link, pairs, data.total(partial(_find_partners, pairs))))
    groups = [int((each.leaders == np.arange(len(each.leaders))).sum()) for each in found]
    return sum(
        max(count for pair, count in zip(pairs, groups, strict=True) if pair[2] == factor) for factor in order[1:]
    )
