"""Random numbers that depend on the seed and on a position alone, never on how the work is cut up."""

import math
from abc import ABC, abstractmethod

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.engine.vectors import Vector

# The user's seed, followed by the numbers of a study's data set and repeat.
Seed = tuple[int, ...]
FOLD_SIGNS, DRAWS, TABLE, SAMPLE, NORMALS, HOLDOUT = range(6)
WEBB_WEIGHTS = np.array([sign * math.sqrt(half / 2) for sign in (-1, 1) for half in (1, 2, 3)])


def stream(seed: Seed, purpose: int, skip: int = 0) -> np.random.Generator:
    """A generator that has passed over its first `skip` 64-bit words."""
    sequence = np.random.SeedSequence(seed[0], spawn_key=(purpose, *seed[1:]))
    return np.random.Generator(np.random.PCG64(sequence).advance(int(skip)))


def _signs(seed: Seed, purpose: int, first: int, count: int) -> Array:
    words = stream(seed, purpose, first // 64).bit_generator.random_raw((first % 64 + count) // 64 + 1)
    bits = np.unpackbits(words.astype("<u8", copy=False).view(np.uint8))[first % 64 :][:count]
    return (1 - 2 * bits.view(np.int8)).astype(np.float64)


def fold_signs(seed: Seed, first: int, count: int) -> Array:
    """The random sign, 1 or -1, of each of `count` units from position `first` on."""
    return _signs(seed, FOLD_SIGNS, first, count)


@structure
class Draws(ABC):
    """The random numbers that a scheme's matrix is multiplied by: one for each slot and resample."""

    seed: Seed
    resamples: int

    @abstractmethod
    def at(self, first: int, count: int) -> Array:
        """The draws of `count` slots from `first` on: (count, resamples)."""

    def _choices(self, first: int, count: int, options: int) -> Array:
        # Scaled floats, since `integers` uses a varying number of words and could not be skipped through.
        uniform = stream(self.seed, DRAWS, first * self.resamples).random((count, self.resamples))
        uniform *= options
        return uniform.astype(np.intp)


@structure
class PoolDraws(Draws):
    """Single residuals, drawn from the pool with replacement."""

    pool: Vector

    def at(self, first: int, count: int) -> Array:
        return self.pool.take(self._choices(first, count, self.pool.size))


@structure
class TableDraws(Draws):
    """Entries of a table of sums, drawn with replacement."""

    # Its length is a power of two, so that half a random word picks an entry.
    table: Array

    def at(self, first: int, count: int) -> Array:
        skip, odd = divmod(first * self.resamples, 2)
        words = stream(self.seed, DRAWS, skip).bit_generator.random_raw(count * self.resamples // 2 + 1)
        halves = words.astype("<u8", copy=False).view("<u4")[odd:][: count * self.resamples]
        halves &= len(self.table) - 1
        return self.table.take(halves, mode="wrap").reshape(count, self.resamples)


class SignDraws(Draws):
    """Rademacher weights: 1 or -1."""

    def at(self, first: int, count: int) -> Array:
        return _signs(self.seed, DRAWS, first * self.resamples, count * self.resamples).reshape(count, -1)


class WebbDraws(Draws):
    """Webb's (2023) six points where signs have two, so that a few clusters still give many distinct resamples."""

    def at(self, first: int, count: int) -> Array:
        return WEBB_WEIGHTS.take(self._choices(first, count, 6))
