"""64-bit keys that stand for the labels of clusters and of absorbed levels, so that no list of labels need be kept."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.tables.columns import Coded


def _scramble(words: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> 31))


def _hash(texts: pl.Series) -> Array:
    """Model files hold these, so they can be no library's own hash, which may change with its version."""
    lengths = texts.str.len_bytes().to_numpy().astype(np.intp)
    data, longest = np.frombuffer(texts.str.join("").item().encode(), np.uint8), int(lengths.max(initial=0))
    ends = np.cumsum(lengths)
    # A random word for each byte in each place, summed.
    places = np.arange(256, 256 * (len(data) + 1), 256) - np.repeat(256 * (ends - lengths), lengths) + data
    short = 256 * longest < len(data)
    words = (
        _scramble(np.arange(256 * (longest + 1), dtype=np.uint64)).take(places)
        if short
        else _scramble(places.astype(np.uint64))
    )
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(words)])
    return np.asarray(sums[ends] - sums[ends - lengths])


def label_keys(coded: Coded) -> Array:
    """For each row. A number or a time has one key, however a file stores it."""
    typed = coded.label_series()
    labels = typed.cast(pl.String).fill_null("")
    if typed.dtype == pl.Datetime:
        labels = labels.str.replace(r"( 00:00:00)?\.0+$|(\.[0-9]*[1-9])0+$", "${2}")
    if labels.str.ends_with("0").any() and labels.str.contains(".0", literal=True).any():
        labels = labels.str.replace(r"^(-?[0-9]+)\.0+$", "${1}")
    return _hash(labels).take(coded.codes)


def crossed(keys: Iterable[Array]) -> Array:
    """One key for each combination."""
    return reduce(lambda first, second: _scramble(first) + second, keys)


def crossings(kinds: int) -> list[tuple[int, ...]]:
    """Each kind of cluster alone, and then each combination of them."""
    return [each for size in range(1, kinds + 1) for each in combinations(range(kinds), size)]


@dataclass
class Distinct:
    """A summary: keys in the order of their first rows. Repeats are removed once they may be half of all."""

    parts: list[Array]

    @classmethod
    def of(cls, keys: Array) -> Distinct:
        return cls([cls([keys]).keys()])

    def __iadd__(self, other: Distinct) -> Distinct:
        self.parts += other.parts
        return Distinct([self.keys()]) if sum(map(len, self.parts)) > 2 * len(self.parts[0]) else self

    def keys(self) -> Array:
        return pl.Series(np.concatenate(self.parts)).unique(maintain_order=True).to_numpy()


@structure
class KeyIndex:
    """Keys are spread evenly, so a key's leading bits say nearly where it is. That beats a search by halves."""

    # Sorted.
    keys: Array

    @cached_property
    def _buckets(self) -> tuple[int, Array]:
        bits = len(self.keys).bit_length() + 1
        sizes = np.bincount((self.keys >> (64 - bits)).astype(np.intp), minlength=1 << bits)
        return 64 - bits, (np.cumsum(sizes) - sizes).clip(max=len(self.keys) - 1).astype(np.int32)

    def find(self, wanted: Array) -> Array:
        """The place of each key. For an absent one, it is that of some other."""
        shift, starts = self._buckets
        places = starts.take((wanted >> shift).view(np.int64))
        behind = np.flatnonzero(self.keys.take(places) < wanted)
        while len(behind := behind[places[behind] < len(self.keys) - 1]):
            places[behind] += 1
            behind = behind[self.keys.take(places[behind]) < wanted[behind]]
        return places
