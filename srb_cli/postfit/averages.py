"""From exact sums, their gradients and a subsample to the replicates of averages, and from those to answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.glm.links import LINKS, Link
from srb_cli.inference.intervals import agreeing, stretches, tails
from srb_cli.inference.roots import quantiles, share_beyond
from srb_cli.inference.small_sample.student import to_normal, two_sided
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.averaging import GROUP, Averaging, Part
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import strays
from srb_cli.postfit.probes import Probe, View
from srb_cli.postfit.stored_degrees import StoredDegrees

TILE_VALUES = 2**17
# The replicates of as many groups are held at a time as make this many numbers.
HELD_VALUES = 2**19
# Differences of the design are good to about this.
STRAY = 1e-5
# Under a link with a pole, a remainder with this share of the linear part's spread comes from rows near that pole.
WILDEST_REMAINDER = 0.5
# Replicates that spread this many times as far as their linear part have a standard error that swings with the seed.
LONGEST_TAIL = 1.5
LONG_TAIL = "A few extreme replicates decide the standard error of {}, so it moves with the seed. Go by the interval."
NEAR_POLE = (
    "The interval for {} is the delta method's, and may be too short: in some rows the linear predictor is near 0, "
    "where this link's mean is infinite. A fit with --link log avoids that."
)


@structure
class Average:
    """One average, with a row for each group. The replicates are at the reflected coefficients, 2 beta - beta*."""

    estimates: Array
    gradients: Array
    # On this scale, the replicates' part that is linear in the coefficients, and the curved remainder.
    scale: Link
    linear: Array
    curved: Array
    # The groups whose remainder is left out, as a pole of the link decides it.
    near_pole: Array
    # The least and the most that it can be.
    bounds: tuple[float, float]

    def replicates(self, stretch: Array | float = 1.0) -> Array:
        moves = stretch * (self.linear + stretch * self.curved)
        return self.scale.mean_in_place(self.scale.forward(self.estimates)[:, None] + moves)


def resample(averaging: Averaging, whole: Part, deviations: Array) -> Iterator[list[Average]]:
    """The probes' averages, for a run of groups at a time."""
    step = max(
        min(HELD_VALUES // (averaging.averages * deviations.shape[1]), 4096 // averaging.sampled(len(whole.keys))), 1
    )
    starts = range(0, len(whole.keys), step)
    edges = np.searchsorted(whole.sample[GROUP].to_numpy(), [*starts, len(whole.keys)])
    for place, start in enumerate(starts):
        view = averaging.sample_view(whole.sample[edges[place] : edges[place + 1]])
        means = whole.sums[start : start + step].transpose(1, 0, 2) / whole.tallies[start : start + step, 1, None]
        parts = np.split(means, np.cumsum([probe.size for probe in averaging.probes])[:-1])
        yield [
            each for pair in zip(averaging.probes, parts, strict=True) for each in _averages(*pair, view, deviations)
        ]


def _averages(probe: Probe, exact: Array, view: View, deviations: Array) -> Iterator[Average]:
    # On the link's scale the remainder is small, and no replicate can leave the range of the means.
    scale = view.link if probe.means and view.link.logarithmic else LINKS["identity"]

    def linearized(means: Array) -> tuple[Array, Array]:
        centres = scale.forward(means[..., :1])
        return centres, -(means[..., 1:] @ deviations) / scale.inverse(centres).slope

    linear = linearized(exact)[1]
    curved, near_pole = np.zeros_like(linear), np.zeros(linear.shape[:-1], bool)
    if view.link.name != "identity":
        weights = view.total(np.ones(len(view.weights)))[:, None]
        centres, straight = linearized(probe.sums(view) / weights)
        evaluate, step = probe.evaluator(view), max(TILE_VALUES // len(view.weights), 16)
        for start in range(0, deviations.shape[1], step):
            sums = evaluate(view.applied.estimates[:, None] - deviations[:, start : start + step])
            curved[..., start : start + step] = scale.forward(sums / weights)
        curved -= centres + straight
        if view.link.has_pole:
            # Rounding alone curves an average that does not vary.
            room = WILDEST_REMAINDER * linear.std(axis=-1) + 1e-9 * np.abs(centres[..., 0])
            curved[near_pole := ~(curved.std(axis=-1) <= room)] = 0
        curved = np.nan_to_num(curved, posinf=0, neginf=0)
        # Every coefficient adds to the remainder with the same sign. With hundreds of levels, that would move the
        # interval off a total that is unbiased.
        curved -= (quantiles(linear + curved, [0.5])[0] - quantiles(linear, [0.5])[0])[..., None]
    bounds = view.applied.model.family.means if probe.means else (-np.inf, np.inf)
    for means, first_order, remainder, left_out in zip(exact, linear, curved, near_pole, strict=True):
        yield Average(means[:, 0], means[:, 1:], scale, first_order, remainder, left_out, bounds)


class Answers(NamedTuple):
    """An entry for each group, with NaN where there is none."""

    estimates: Array
    errors: Array
    low: Array
    high: Array
    p_values: Array
    # Stretched, so that their quantiles are the interval.
    replicates: Array
    # Those that rest on which of some aliased columns was left out, and those with no interval for lack of support.
    aliased: Array
    unsupported: Array
    near_pole: Array
    # Those whose standard error a few replicates decide.
    long_tailed: Array


class Judge:
    def __init__(self, saved: SavedModel, level: float) -> None:
        self.level, self.degrees = level, StoredDegrees(*saved.by_cell(saved.degrees).T)
        self.deviations, self.aliases, self.undetermined = map(
            saved.by_cell, (saved.deviations, saved.aliases, saved.undetermined)
        )

    def mean(self, average: Average) -> Answers:
        answers = self._answers(average.estimates, average.gradients, average.replicates, 0, [average])
        # A mean that is out of range itself has been warned of, and keeps its interval.
        inside = (average.bounds[0] <= average.estimates) & (average.estimates <= average.bounds[1])
        low, high = (np.where(inside, end.clip(*average.bounds), end) for end in (answers.low, answers.high))
        return answers._replace(low=low, high=high)

    def difference(self, first: Average, second: Average) -> Answers:
        def replicates(stretch: Array | float) -> Array:
            return first.replicates(stretch) - second.replicates(stretch)

        estimates, gradients = first.estimates - second.estimates, first.gradients - second.gradients
        return self._answers(estimates, gradients, replicates, 0, [first, second])

    def ratio(self, first: Average, second: Average) -> Answers:
        def replicates(stretch: Array | float) -> Array:
            below = second.replicates(stretch)
            # A ratio has no bounded interval if its denominator may be 0.
            crossing = (below * second.estimates[:, None] <= 0).mean(axis=1, keepdims=True) > (1 - self.level) / 2
            ratios = np.where(crossing, np.nan, first.replicates(stretch) / below)
            if (near_pole := first.near_pole | second.near_pole).any():
                # The delta method, on the scale of the logarithm.
                moves = -stretch * (gradients @ self.deviations) / estimates[:, None]
                ratios[near_pole] = (estimates[:, None] * np.exp(moves))[near_pole]
            return ratios

        estimates = first.estimates / second.estimates
        gradients = (first.gradients - estimates[:, None] * second.gradients) / second.estimates[:, None]
        return self._answers(estimates, gradients, replicates, 1, [first, second])

    def _answers(
        self,
        estimates: Array,
        gradients: Array,
        replicates: Callable[[Array | float], Array],
        null: float,
        parts: list[Average],
    ) -> Answers:
        # What cancels but for rounding must not pass for a dependence.
        sizes = np.abs(parts[0].gradients / (parts[-1].estimates[:, None] if null else 1))
        gradients = np.where(np.abs(gradients) > 1e-9 * sizes, gradients, 0)
        known = np.isfinite(estimates) & np.isfinite(gradients).all(axis=1)
        gradients = np.where(known[:, None], gradients, 0)
        answers = Matrix(False, gradients.T, [])
        known &= ~strays(answers, self.undetermined, STRAY)
        aliased = strays(answers, self.aliases, STRAY) & known
        # A column that was left out has no effect to show, and 0 would pass for one.
        known &= ~(aliased & (np.abs(estimates - null) <= 1e-12 * np.abs(1 if null else parts[0].estimates)))

        along, values = gradients @ self.deviations, replicates(1.0)
        near_pole, delta = parts[0].near_pole | parts[-1].near_pole, along.std(axis=1, ddof=1)
        errors, judgement = np.where(near_pole, delta, values.std(axis=1, ddof=1)), None
        unsupported = np.zeros(len(known), bool)
        if self.degrees.matter:
            judgement = self.degrees.judge_gradients(gradients, delta**2, self.level)
            values, unsupported = replicates(stretches(along, judgement, self.level)), np.isnan(judgement.degrees)
        low, high = quantiles(values, tails(self.level))
        chances = share_beyond(values, null).clip(1 / (values.shape[1] + 1), 1)
        if judgement is not None:
            distances = np.abs(
                np.where(estimates > 0, estimates * np.log(estimates), estimates - 1) if null else estimates
            )
            student = two_sided(to_normal(np.nan_to_num(distances / judgement.errors), judgement.degrees))
            chances = np.where(
                judgement.bootstrap_share < 1, agreeing(student, (low > null) | (high < null), self.level), chances
            )
        sound = np.where(known & ~unsupported & ~np.isnan(values).any(axis=1), 1, np.nan)
        figures = (sound * each for each in (errors, low, high, chances))
        long_tailed = (sound * errors > LONGEST_TAIL * delta) & (errors > 1e-9 * np.abs(parts[0].estimates))
        doubts = (each & known for each in (aliased, unsupported, near_pole, long_tailed))
        return Answers(np.where(known, estimates, np.nan), *figures, values, *doubts)  # type: ignore[call-arg]
