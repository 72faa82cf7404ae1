"""Exact statistics of more values than fit in memory. Each chunk holds its own in order, and only counts travel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.engine.base import Chunk, Store

# A pass settles 8 of a float's 64 bits.
CANDIDATES = 256
TILE = 2**15
SIGN_BIT = np.uint64(2**63)


class Extent(NamedTuple):
    rows: int
    low: float
    high: float


def sort_into(chunk: Chunk, key: str, values: Array, counts: Array | None) -> Extent:
    """Sort `values`, perhaps in place, into `chunk[key]`. `counts` are their frequency weights."""
    if counts is None:
        values.sort()
    else:
        order = values.argsort()
        values, chunk[f"{key} ranks"] = values[order], np.append(0, counts[order].cumsum()).astype(np.int64)
    chunk[key] = values
    rows = len(values) if counts is None else int(counts.sum())
    return Extent(rows, float(values[0]), float(values[-1])) if len(values) else Extent(0, np.inf, -np.inf)


@structure
class SortedSample:
    """All the values of one operand, under `key` in each chunk of a store."""

    store: Store
    chunks: int
    key: str
    rows: int
    low: float
    high: float

    def _total(self, function: Callable[[str, Any, Chunk, None], Any], argument: Any) -> Any:
        return self.store.total(partial(function, self.key, argument), [(chunk, None) for chunk in range(self.chunks)])

    def sums(self, function: Callable[[Array], Array]) -> Array:
        """The sum over all values of `function`, which maps shape (values,) to (..., values)."""
        return np.asarray(self._total(_sums, function))

    def smallest_distinct(self, count: int) -> Array:
        """The least `count` different values in order, or all if there are fewer."""
        return np.array(sorted(set(self._total(_smallest, count)))[:count])

    def rows_with(self, distinct: Array) -> Array:
        """How many rows have each value, given all the different values in order."""
        return np.diff(self._total(_count_up_to, distinct), prepend=0)

    def quantiles(self, probabilities: Array, within: tuple[float, float] | None = None) -> Array:
        """Type 7 of Hyndman and Fan (1996), with the arithmetic of R's quantile(). NaN if no value is within."""
        before, through = 0, self.rows
        if within is not None and (within[0] > self.low or within[1] < self.high):
            before, through = self._total(_count_up_to, np.array([np.nextafter(within[0], -np.inf), within[1]]))
        if before == through:
            return np.full(len(probabilities), np.nan)
        rank = 1 + (through - before - 1) * probabilities
        below, above = self._ranked(before + np.array([np.floor(rank), np.ceil(rank)], np.int64))
        fraction = rank - np.floor(rank)
        return np.where(above == below, below, (1 - fraction) * below + fraction * above)

    def _ranked(self, ranks: Array) -> Array:
        """The least value that so many rows do not exceed, by a search among all floats in their order."""
        wanted, indices = np.unique(ranks, return_inverse=True)
        low, high = (np.full(len(wanted), _ordinal(end)) for end in (self.low, self.high))
        each, steps = np.arange(len(wanted)), np.arange(1, CANDIDATES + 1, dtype=np.uint64)
        while (low < high).any():
            stride, span = (high - low)[:, None] // CANDIDATES + 1, (high - low)[:, None]
            # The last candidate is the upper end itself, which is known to be high enough.
            candidates = low[:, None] + np.minimum(stride * steps - 1, span)
            first = (self._total(_count_up_to, _from_ordinals(candidates)) >= wanted[:, None]).argmax(axis=1)
            low, high = np.where(first > 0, candidates[each, first - 1] + 1, low), candidates[each, first]
        return np.asarray(_from_ordinals(high)[indices].reshape(ranks.shape) + 0.0)


def _ordinal(value: float) -> np.uint64:
    bits = np.float64(value).view(np.uint64)
    return ~bits if bits & SIGN_BIT else bits | SIGN_BIT


def _from_ordinals(ordinals: Array) -> Array:
    return np.where(ordinals & SIGN_BIT, ordinals ^ SIGN_BIT, ~ordinals).view(np.float64)


def _count_up_to(key: str, candidates: Array, chunk: Chunk, _: None) -> Array:
    indices = chunk[key].searchsorted(candidates, "right")
    return np.asarray(chunk[f"{key} ranks"][indices] if f"{key} ranks" in chunk else indices)


def _smallest(key: str, count: int, chunk: Chunk, _: None) -> list[float]:
    values, found, index = chunk[key], list[float](), 0
    while index < len(values) and len(found) < count:
        found.append(float(values[index]))
        index = int(values.searchsorted(found[-1], "right"))
    return found


def _sums(key: str, function: Callable[[Array], Array], chunk: Chunk, _: None) -> Array:
    values, ranks = chunk[key], chunk.get(f"{key} ranks")
    with np.errstate(all="ignore"):
        total = function(values[:0]).sum(axis=-1)
        for start in range(0, len(values), TILE):
            terms = function(values[start : start + TILE])
            total += terms.sum(axis=-1) if ranks is None else terms @ np.diff(ranks[start : start + TILE + 1])
    return np.asarray(total)
