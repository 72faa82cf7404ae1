"""64-bit keys that stand for the labels of clusters and of absorbed levels, so that no list of labels need be kept."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import combinations, islice, product

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.compiled import routines
from srb_cli.tables.columns import Coded

WHOLE_WITH_POINT = re.compile(r"^(-?[0-9]+)\.0+$")


def _scramble(words: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> 31))


# By position in a number's text, from 1 on, and by byte.
_WORDS = _scramble(np.arange(256 * 20, dtype=np.uint64)).reshape(20, 256)


def _hash(text: bytes, lengths: Array) -> Array:
    """A key for each of the texts that lie end to end. Model files hold these, so the hash must never change."""
    if compiled.available:
        routines.hash_texts(text, lengths, keys := np.empty(len(lengths), np.uint64))
        return keys
    data, longest = np.frombuffer(text, np.uint8), int(lengths.max(initial=0))
    ends = np.cumsum(lengths)
    # A random word for each byte in each position, summed.
    indices = np.arange(256, 256 * (len(data) + 1), 256) - np.repeat(256 * (ends - lengths), lengths) + data
    short = 256 * longest < len(data)
    words = (
        _scramble(np.arange(256 * (longest + 1), dtype=np.uint64)).take(indices)
        if short
        else _scramble(indices.astype(np.uint64))
    )
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(words)])
    return np.asarray(sums[ends] - sums[ends - lengths])


def whole_number_keys(numbers: Array) -> Array:
    """A uint64 key for each integer: the key that `label_keys` gives its decimal text."""
    low, high = int(numbers.min()), int(numbers.max())
    if high - low < len(numbers) - 1:
        return whole_number_keys(np.arange(low, high + 1)).take(numbers - low)
    rest, negative = np.abs(numbers), numbers < 0
    keys, digits = negative * _WORDS[1, ord("-")], np.searchsorted(10 ** np.arange(1, 18), rest, "right") + 1
    zeros = 256 * (digits + negative) + ord("0")
    for from_right in range(int(digits.max())):
        tens = rest // 10
        keys += _WORDS.take(zeros + (rest - 10 * tens - 256 * from_right), mode="clip") * (from_right < digits)
        rest = tens
    return np.asarray(keys)


def label_keys(coded: Coded) -> Array:
    """A uint64 key for each row's label. A number, a time or a truth has one key, however a file stores it."""
    if isinstance(coded.labels, list):
        written = (label or "" for label in coded.labels)
        texts = [(found[1] if (found := WHOLE_WITH_POINT.fullmatch(each)) else each).encode() for each in written]
        return _one_spelling(_hash_all(texts)).take(coded.codes)
    typed = coded.label_series()
    labels = typed.cast(pl.String).fill_null("")
    if typed.dtype == pl.Datetime:
        labels = labels.str.replace(r"( 00:00:00)?\.0+$|(\.[0-9]*[1-9])0+$", "${2}")
    if labels.str.ends_with("0").any() and labels.str.contains(".0", literal=True).any():
        labels = labels.str.replace(WHOLE_WITH_POINT.pattern, "${1}")
    keys = _hash(labels.str.join("").item().encode(), labels.str.len_bytes().to_numpy().astype(np.int64))
    return _one_spelling(keys).take(coded.codes)


def _hash_all(texts: list[bytes]) -> Array:
    return _hash(b"".join(texts), np.array(list(map(len, texts)), np.int64))


@cache
def _truth_keys() -> Array:
    """Those of false and true, (spellings, 2). The first spelling stands for all."""
    return _hash_all([b"FALSE", b"TRUE", b"False", b"True", b"false", b"true"]).reshape(-1, 2)


def _respelled(keys: Array, old: Array, new: Array) -> Array:
    return np.where(keys == old[0], new[0], np.where(keys == old[1], new[1], keys))


def _one_spelling(keys: Array) -> Array:
    usual, *others = _truth_keys()
    return reduce(lambda keys, other: _respelled(keys, other, usual), others, keys)


def earlier_keys(parts: list[Array]) -> Iterator[Array]:
    """The keys that model format 2 may hold for these crossed columns, as it kept each spelling of a truth apart."""
    truths = _truth_keys()
    choices = [
        [_respelled(keys, truths[0], each) for each in truths] if np.isin(keys, truths[0]).any() else [keys]
        for keys in parts
    ]
    return map(crossed, islice(product(*choices), 1, None))


def crossed(keys: Iterable[Array]) -> Array:
    """From several arrays of keys, shape (rows,), one key for each row's combination."""
    return reduce(lambda first, second: _scramble(first) + second, keys)


def crossings(dimensions: int) -> list[tuple[int, ...]]:
    """The non-empty subsets of the clustering dimensions 0, 1, ..., the single ones first."""
    return [each for size in range(1, dimensions + 1) for each in combinations(range(dimensions), size)]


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
        keys = np.concatenate(self.parts)
        if compiled.available:
            return (found := np.empty_like(keys))[: routines.distinct_keys(keys, found)].copy()
        return pl.Series(keys).unique(maintain_order=True).to_numpy()


@structure
class KeyIndex:
    """Looks keys up by their leading bits. As keys are spread evenly, that beats a binary search."""

    # Sorted.
    keys: Array

    @cached_property
    def _buckets(self) -> tuple[int, Array]:
        bits = len(self.keys).bit_length() + 1
        sizes = np.bincount((self.keys >> (64 - bits)).astype(np.intp), minlength=1 << bits)
        return 64 - bits, (np.cumsum(sizes) - sizes).clip(max=len(self.keys) - 1).astype(np.int32)

    def find(self, wanted: Array) -> Array:
        """The index in `keys` of each wanted key. An absent key gets that of some other."""
        shift, starts = self._buckets
        indices = starts.take((wanted >> shift).view(np.int64))
        behind = np.flatnonzero(self.keys.take(indices) < wanted)
        while len(behind := behind[indices[behind] < len(self.keys) - 1]):
            indices[behind] += 1
            behind = behind[self.keys.take(indices[behind]) < wanted[behind]]
        return indices
