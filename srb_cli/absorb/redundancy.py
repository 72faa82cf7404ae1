"""Counts the levels that the others determine, where the exact rank would cost too much.

Two factors lose one level for each connected group of theirs (Abowd, Creecy and Kramarz, 2002). A further factor is
taken to lose the most that it does with any larger one, as in Correia's reghdfe, which can only overstate the rank.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.absorb.dummies import codes_of
from srb_cli.absorb.levels import Factors
from srb_cli.common.arrays import Array, packed
from srb_cli.common.classes import structure
from srb_cli.compiled import routines
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data


class Redundancy(NamedTuple):
    # The number of levels less the rank of their dummies, or a lower bound on it.
    levels: int
    # Where the count is sure: a random change of the effects that changes no row, with entries of about 1.
    null_direction: Array | None


@structure
class _Partners:
    """For each level of the larger factor, some level of the smaller that it has a row with."""

    levels: Array

    def __add__(self, other: "_Partners") -> "_Partners":
        return _Partners(np.maximum(self.levels, other.levels))


@structure
class _Groups:
    """For each level of a factor, one level that stands for its connected group."""

    leaders: Array

    @classmethod
    def of(cls, first: Array, second: Array, size: int) -> "_Groups":
        """From the ends of the links."""
        leaders = np.empty(size, np.int32)
        if compiled.available:
            routines.connect_nodes(packed(first, np.int32), packed(second, np.int32), size, leaders)
            return cls(leaders)
        from scipy.sparse import coo_array, csgraph

        links = first != second
        graph = coo_array((np.ones(np.count_nonzero(links), bool), (first[links], second[links])), (size, size))
        groups = csgraph.connected_components(graph, directed=False)[1]
        leaders[groups] = np.arange(size)
        return cls(leaders[groups])

    def __add__(self, other: "_Groups") -> "_Groups":
        size = len(self.leaders)
        return _Groups.of(np.tile(np.arange(size), 2), np.concatenate([self.leaders, other.leaders]), size)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.leaders == np.arange(len(self.leaders))))


def _own_codes(factors: Factors, factor: int, block: Block) -> Array:
    return np.asarray(codes_of(block)[factor] - factors.spans[factor].start)


def _find_partners(factors: Factors, larger: int, smaller: int, block: Block) -> _Partners:
    partners = np.full(factors.sizes[larger], -1, np.int32)
    partners[_own_codes(factors, larger, block)] = _own_codes(factors, smaller, block)
    return _Partners(partners)


def _link(factors: Factors, larger: int, smaller: int, partners: Array, block: Block) -> _Groups:
    first = partners.take(_own_codes(factors, larger, block))
    return _Groups.of(first, _own_codes(factors, smaller, block), factors.sizes[smaller])


def _link_neighbours(factors: Factors, larger: list[int], smaller: int, block: Block) -> _Groups:
    """Two rows that agree in all larger factors fix the difference of their two levels (Weeks and Williams, 1964)."""
    codes, own = codes_of(block), _own_codes(factors, smaller, block)
    rows = np.flatnonzero(np.logical_and.reduce([codes[each, 1:] == codes[each, :-1] for each in larger]))
    return _Groups.of(own[rows], own[rows + 1], factors.sizes[smaller])


def find_redundancy(data: Data, factors: Factors) -> Redundancy:
    """The count is sure for two factors, and for further ones, such as years, whose levels are all directly linked."""
    order = sorted(range(len(factors.sizes)), key=lambda factor: -factors.sizes[factor])
    lost, direction = dict.fromkeys(order[1:], 1), np.zeros(len(factors.keys))
    # Hashes are not needed in the passes, and on a cluster they would be sent with each task.
    factors = replace(factors, keys=factors.keys[:0])
    while order[2:] and data.total(partial(_link_neighbours, factors, order[:-1], order[-1])).count == 1:
        order.pop()
    for larger, smaller in combinations(order, 2):
        partners = data.total(partial(_find_partners, factors, larger, smaller)).levels
        groups = data.total(partial(_link, factors, larger, smaller, partners))
        lost[smaller] = max(lost[smaller], groups.count)
        shifts = np.random.default_rng(0).standard_normal(len(groups.leaders))[groups.leaders]
        direction[factors.spans[smaller]], direction[factors.spans[larger]] = shifts, -shifts[partners]
    return Redundancy(sum(lost.values()), None if order[2:] else direction)
