"""Satterthwaite's degrees of freedom for Bell and McCaffrey's (2002) CR2 variance, as in R's clubSandwich.

For several estimands at once they are those of Pustejovsky and Tipton's (2018) approximate Hotelling test. All is in
whitened coordinates. A unit is a cluster, or under --robust a row. F_g is unit g's part of the information, and its
eigenvalues are the unit's leverages. For a direction a of length 1, a' F_g a is the unit's fraction of the variance.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array, row_lengths
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.sandwich import Covariance, Gradients
from srb_cli.engine.summaries import add_up
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample import fourth_moments
from srb_cli.inference.small_sample.fourth_moments import MOST_EXACT_TERMS, FourthMoments
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.inference.small_sample.student import MANY_DF
from srb_cli.linalg.sparse import Entries, run_sums
from srb_cli.linalg.sums import GroupSums, Shape

# Along a direction in which a unit's leverage is above this, its residual is always 0. These leverages come from
# eigenvalues, so the limit leaves more room for rounding than a row's UNIT_LEVERAGE does.
CR2_LIMIT = 1 - 1e-7
# The multiplications that may go into the pairs of units, and the fewest and most units that are worked out in full.
WORK, FEWEST_EXACT, MOST_EXACT = 2e9, 30, 2000
# Where not all can be, a unit with less than this fraction of an estimand's variance is taken to first order.
LEAST_FRACTION = 0.01
TILE_VALUES = 2**21
# Screening takes the rows and the directions in tiles of this size, which stay in the processor's cache.
SCREENED_ROWS, SCREENED_DIRECTIONS = 1024, 128


class Parts(NamedTuple):
    """For each unit g and each direction a, with c = (I - F_g)^-1/2 a."""

    # c' F_g (I - F_g) c, as (units, directions, directions), and F_g c, as (units, directions, whitened).
    own: Array
    images: Array


class Screening(NamedTuple):
    # The units that are worth working out in full.
    exact: Array
    # The others' part, to first order, in the variance of the estimated covariance under the working model.
    variation: float


class _Tally(NamedTuple):
    """A summary of the units' fractions of the variance along some directions."""

    # For each direction, the sum of their squares, less what sampling the rows adds to it.
    squares: Array
    # The fractions above LEAST_FRACTION, with a row for each unit and a column for each direction.
    large: list[Entries]


def cr2_factors(leverages: Array, limit: float = CR2_LIMIT) -> Array:
    """1 / sqrt(1 - leverage), and 0 from the limit on."""
    return np.where(leverages < limit, (1 - leverages.clip(max=CR2_LIMIT)) ** -0.5, 0)


class Units(ABC):
    """The independent units of a fit, as a sample of its rows shows them."""

    # Orthonormal directions in which one unit alone determines the fit: (directions, whitened).
    unit_leverage: Array

    def __init__(self, fit: Fit, sample: Sample) -> None:
        self.fit, self.matrix, self.probabilities = fit, sample.block.matrix, sample.probabilities
        weights = Bread.of(fit).weights(fit.model.rows(sample.block, sample.predictor), sample.predictor)
        # An observed weight can be negative, and the formulas here are for variances.
        self.weights = weights.clip(0) / sample.probabilities
        self.complete = self.matrix.rows == fit.data.rows and bool(weights.min() >= 0)
        # Each unit's rows run from its edge to the next, and it stands for so many units.
        self.edges, self.copies = np.arange(self.matrix.rows + 1), np.ones(self.matrix.rows)
        self.most_exact = int(min(max(math.sqrt(WORK) / max(fit.data.basis.size, 1), FEWEST_EXACT), MOST_EXACT))

    @cached_property
    def whitener(self) -> Array:
        """From block columns to whitened coordinates: (block columns, whitened)."""
        return self.fit.data.basis.expand(self.fit.inverse_factor.transposed())

    @abstractmethod
    def stored(self) -> FourthMoments | None:
        """What a saved model needs to give these degrees of freedom without the rows."""

    @abstractmethod
    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        """For the picked directions. It pays to ask about the same directions several times in a row."""

    def df(self, covariance: Covariance, gradients: Gradients, lengths: Array, variances: Array) -> Array:
        """Each estimand's degrees of freedom, as `DegreesOfFreedom` asks."""
        directions = covariance.whiten(gradients) / lengths[:, None]
        known = None if gradients else [self._term_screenings[index] for index in self.fit.finite]
        return self.each_df(directions, known)

    def each_df(self, directions: Array, screenings: list[Screening] | None = None) -> Array:
        """For directions of length 1, (directions, whitened), as if none had a part of unit leverage."""
        found = iter(screenings or self._screen_each(directions))
        batches = self._batches(directions)
        return np.array(
            [self._df(each, slice(row, row + 1), next(found)) for each in batches for row in range(len(each))]
        )

    def joint_df(self, directions: Array) -> float:
        """The degrees of freedom of Hotelling's T-squared for orthonormal directions."""
        shifts = np.sum([self._squared_shifts(batch).sum(axis=1) for batch in self._batches(directions)], axis=0)
        tally, size = self._tally(shifts[:, None], slice(0, len(self.copies))), len(directions)
        (screening,) = self._screen(tally, size, MOST_EXACT // size)
        return self._df(directions, slice(None), screening)

    @cached_property
    def _term_screenings(self) -> list[Screening]:
        return self._screen_each(self.fit.covariance_factor / row_lengths(self.fit.covariance_factor)[:, None])

    def _batches(self, directions: Array) -> list[Array]:
        step = min(max(TILE_VALUES // self.matrix.rows, 4), 64)
        return [directions[start : start + step] for start in range(0, len(directions), step)]

    def _by_unit(self, values: Array, units: slice | None = None) -> Array:
        """Sums within consecutive units, or all, of an array that has their rows."""
        edges = self.edges if units is None else self.edges[units.start : units.stop + 1]
        # Where each unit is one row, there is nothing to add up.
        return values if len(edges) > len(values) else run_sums(values, edges - edges[0])

    def _coefficient_changes(self, directions: Array) -> Array:
        """The change of the coefficients along each direction: (block columns, directions)."""
        return self.fit.data.basis.expand(self.fit.inverse_factor.transposed_times(directions.T))

    def _squared_shifts(self, directions: Array) -> Array:
        """The squared change in each row's predictor along each direction: (rows, directions)."""
        return np.asarray(np.square(self.matrix.times(self._coefficient_changes(directions))))

    def _screen_each(self, directions: Array) -> list[Screening]:
        def tally_run(changes: Array, units: slice) -> _Tally:
            shifts = self.matrix.select(slice(self.edges[units.start], self.edges[units.stop])).times(changes)
            return self._tally(np.square(shifts, out=shifts), units)

        if len(self.copies) <= (self.most_exact if self.complete else min(self.most_exact, MANY_DF)):
            return [Screening(np.arange(len(self.copies)), 0.0)] * len(directions)
        firsts = np.searchsorted(self.edges, np.arange(0, self.matrix.rows, SCREENED_ROWS))
        ends = sorted({*firsts.tolist(), len(self.copies)})
        runs, screenings = [slice(*each) for each in pairwise(ends)], []
        step = min(max(TILE_VALUES // int(np.diff(self.edges[ends]).max()), 4), SCREENED_DIRECTIONS)
        for start in range(0, len(directions), step):
            tallies = self.fit.data.engine.map_here(
                partial(tally_run, self._coefficient_changes(directions[start : start + step])), runs
            )
            screenings += self._screen(add_up(tallies), 1, self.most_exact)
        return screenings

    def _tally(self, shifts: Array, units: slice) -> _Tally:
        """For consecutive units, from their rows' squared shifts, which are spent."""
        rows = slice(self.edges[units.start], self.edges[units.stop])
        fractions = self._by_unit(np.multiply(shifts, self.weights[rows, None], out=shifts), units)
        large = []
        if (above := fractions > LEAST_FRACTION).any():
            which, along = np.nonzero(above)
            large.append(Entries(which + units.start, along, fractions[which, along]))
        squares = self.copies[units] @ np.square(fractions)
        return _Tally(squares - (1 - self.probabilities[rows]) @ np.square(shifts, out=shifts), large)

    def _screen(self, tally: _Tally, size: int, most: int) -> list[Screening]:
        """For each column of the tally, which stands for `size` directions."""
        none = Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
        units, along, fractions = map(np.concatenate, zip(none, *tally.large, strict=True))
        screenings = []
        for column, squares in enumerate(tally.squares.tolist()):
            many_df = 2 * squares * MANY_DF < size + 1
            if len(self.copies) <= most and (self.complete or not many_df):
                screenings.append(Screening(np.arange(len(self.copies)), 0.0))
                continue
            own = np.flatnonzero(along == column)
            exact = own[np.argsort(-fractions[own])[: 0 if many_df else most]]
            rest = squares - float(self.copies[units[exact]] @ fractions[exact] ** 2)
            screenings.append(Screening(units[exact], 2 * max(rest, 0.0)))
        return screenings

    def _df(self, directions: Array, picked: slice, screening: Screening) -> float:
        size, (exact, variation) = len(directions[picked]), screening
        if len(exact):
            (own, images), copies = self._parts(exact, directions, picked), self.copies[exact]
            variation += float(copies @ _trace_terms(own)) + _between_units(images, copies)
        return size * (size + 1) / max(variation, 1e-300)


def _trace_terms(squares: Array) -> Array:
    """tr(A A) + tr(A)^2 for each matrix A along the last two axes."""
    return np.asarray(np.einsum("...st,...ts->...", squares, squares) + np.einsum("...ss->...", squares) ** 2)


def _between_units(images: Array, copies: Array) -> float:
    """The sum of `_trace_terms` of the products of the images of two different units."""
    units, size, width = images.shape
    flat = (images * np.sqrt(copies)[:, None, None]).reshape(units, -1)
    same = copies @ _trace_terms(images @ images.transpose(0, 2, 1))
    if size * width < units * size:
        # The sum over pairs of units is then quicker as one over pairs of coordinates.
        gram = (flat.T @ flat).reshape(size, width, size, width)
        return float(np.einsum("sitj,tisj->", gram, gram) + np.einsum("sitj,sitj->", gram, gram) - same)
    crossed = (flat.reshape(-1, width) @ flat.reshape(-1, width).T).reshape(units, size, units, size)
    return float(_trace_terms(crossed.transpose(0, 2, 1, 3)).sum() - same)


class RowUnits(Units):
    """For rows, CR2 is HC2, which the meat has already.

    With `heavy_tails`, the degrees of freedom are also at most 2 (sum L^2)^2 / sum L^4, where L is a row's influence.
    """

    def __init__(self, fit: Fit, sample: Sample, *, heavy_tails: bool) -> None:
        super().__init__(fit, sample)
        block, self._leverages = sample.block, sample.own_leverages
        self.copies = self.copies if block.counts is None else block.counts
        self.weights = block.per_copy(self.weights)
        scores = block.per_copy(fit.model.rows(block, sample.predictor).scores) * sample.leverage_factors
        self._scores = scores if heavy_tails else None
        self.unit_leverage = self._whitened(np.flatnonzero(self._leverages >= CR2_LIMIT), np.sqrt(self.weights))

    def df(self, covariance: Covariance, gradients: Gradients, lengths: Array, variances: Array) -> Array:
        """Each estimand's degrees of freedom, as `DegreesOfFreedom` asks."""
        df = super().df(covariance, gradients, lengths, variances)
        if self._scores is None:
            return df
        # In units of each estimand's error, so that no fourth power overflows.
        directions = covariance.whiten(gradients) / np.sqrt(variances)[:, None]
        squares = (self._squared_shifts(batch) * self._scores[:, None] ** 2 for batch in self._batches(directions))
        return np.asarray(np.fmin(df, 2 / np.concatenate([self.copies @ each**2 for each in squares])))

    def stored(self) -> FourthMoments:
        """What a saved model needs to give these degrees of freedom without the rows."""
        factors, roots = cr2_factors(self._leverages), np.sqrt(self.weights)
        if self.fit.data.basis.size > MOST_EXACT_TERMS:
            return FourthMoments(
                self._folded(roots * np.sqrt(factors)), None if self._scores is None else self._folded(self._scores)
            )
        rows = np.argsort(-self._leverages)[: 2 * MOST_EXACT]
        axes = self._whitened(rows, roots * (factors > 0))
        leverages = fourth_moments.of_leverages(axes, factors[rows], np.arange(len(rows) + 1), self.copies[rows])
        if self._scores is None:
            return FourthMoments(leverages, None)
        rows = np.argsort(-self._leverages * self._scores**2 / self.weights.clip(1e-300))[: 2 * MOST_EXACT]
        return FourthMoments(
            leverages, fourth_moments.of_vectors(self._whitened(rows, self._scores), self.copies[rows])
        )

    def _folded(self, scales: Array) -> fourth_moments.Folded:
        basis, slots = self.fit.data.basis, fourth_moments.slots_for(self.matrix.rows)
        shape = Shape.of(slots, self.matrix.rows, basis.dense_width, basis.sizes)
        weights = scales * self.copies**0.25 * fourth_moments.signs(self.matrix.rows)
        sums = GroupSums.folding(shape, self.matrix, weights, 0).finish().rows(np.arange(slots))
        return fourth_moments.Folded(self.fit.inverse_factor.times(sums[basis.indexes]), np.arange(slots))

    def _whitened(self, rows: Array, scales: Array) -> Array:
        return np.asarray(self.matrix.select(rows).times(self.whitener) * scales[rows, None])

    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        rows, factors = self._whitened(units, np.sqrt(self.weights)), cr2_factors(self._leverages[units])[:, None]
        along = rows @ directions[picked].T * (factors > 0)
        return Parts(along[:, :, None] * along[:, None], (along * factors)[:, :, None] * rows[:, None])
