"""Averages of estimands by group, with their replicates.

One pass gives each average and its gradient exactly, and so the linear part of every replicate. The nonlinear
remainder would take a pass for each replicate, so it is computed on a weighted subsample of each group.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted
from srb_cli.glm.links import LINKS, Link
from srb_cli.inference.roots import quantiles
from srb_cli.postfit.applied import Applied
from srb_cli.postfit.estimands import Estimand, EvaluationRows
from srb_cli.postfit.groups import Grouping, Key, in_order
from srb_cli.postfit.new_rows import PRIVATE, Context, Reader, RowCounts, first_rows, in_turn, numbers_in, take
from srb_cli.postfit.products import SecondModel, require_positive
from srb_cli.postfit.uncertainty import Estimates
from srb_cli.tables.columns import Batch, Kind, Piece

WEIGHT, GROUP, SIZE, PRIORITY = (f"{PRIVATE}{name}" for name in ("weight", "group", "size", "priority"))
# The means that the subsample may cost for one replicate, and the bounds on a group's rows in it.
SAMPLE_MEANS, FEWEST_SAMPLED, MOST_SAMPLED = 2**15, 48, 2048
# How many replicates estimate the variance of a row's linear predictor.
PILOT_DRAWS = 6
WORKING_COLUMNS = 24
# The replicates of as many groups are held at a time as make this many numbers.
HELD_VALUES = 2**19
# Under a link with a pole, a remainder with this fraction of the linear part's spread comes from rows near that pole.
WILDEST_REMAINDER = 0.5


class GroupSums(NamedTuple):
    counts: RowCounts
    keys: list[Key]
    # Shape (groups, 2 + extras): the rows, their weight, and the extra sums.
    tallies: Array
    # Shape (groups, averages, 1 + block columns): each sum, and then its gradient.
    sums: Array
    sample: pl.DataFrame


class Averaging:
    def __init__(
        self, applied: Applied, estimands: Sequence[Estimand], grouping: Grouping, weights: str | None,
        deviations: Array, context: Context, extras: Callable[[EvaluationRows], Sequence[Array]],
        times: SecondModel | None = None,
    ) -> None:  # fmt: skip
        """A row's weight is its column `weights`, times the encoder's counts and trials, times its mean by `times`."""
        columns = applied.columns(context.table) | grouping.columns | (times.columns(context.table) if times else {})
        if weights is not None:
            columns[WEIGHT] = context.table.resolve(weights, "--weights"), Kind.NUMBER
        self._applied, self._estimands, self._grouping, self._extras = applied, estimands, grouping, extras
        self._reader, self._pilot = Reader.of(context, columns), deviations[:, :PILOT_DRAWS].copy()
        self._room, self._threads = context.engine.workplace.ceiling, context.engine.workplace.threads
        self._averages, self._times = sum(map(len, estimands)), times

    def _sample_size(self, groups: int) -> int:
        """The rows sampled from a group. It never grows with the groups, so a piece keeps all that the table will."""
        cost = sum(estimand.cost(self._applied.model.link) for estimand in self._estimands)
        return min(max(SAMPLE_MEANS // (cost * groups), FEWEST_SAMPLED), MOST_SAMPLED)

    def _bytes_for(self, groups: int) -> int:
        sums = (3 + 2 * self._threads) * self._averages * (len(self._applied.estimates) + 1)
        if (size := 8 * groups * (sums + 3 * self._sample_size(groups) * (len(self._reader.columns) + 4))) > self._room:
            raise InputError(
                f"{counted(self._averages, 'average')} for each of {counted(groups, 'group')} or more would not fit in "
                "the memory budget. Raise --memory, or ask for fewer with --by, --of or --at."
            )
        return size

    def _summarize(self, piece: Piece, first_row: int) -> GroupSums | RowCounts:
        batch, positions, counts = self._reader.read(piece)
        if WEIGHT in batch.columns:
            given = numbers_in(batch, WEIGHT)
            if (given < 0).any() or np.isinf(given).any():
                raise InputError("--weights names a column with a negative or infinite value. Mend it, or use --where.")
            counts.reasons.update(missing=int(np.isnan(given).sum()), zero_weight=int((given == 0).sum()))
            counts.missing[self._reader.columns[WEIGHT][0]] += int(np.isnan(given).sum())
            batch, positions = take(batch, np.flatnonzero(given > 0)), positions[given > 0]
        (block, kept, *_), predictor = self._applied.predictable(batch, counts)
        batch, means = take(batch, kept), None
        if self._times:
            require_positive(means := self._times.means(batch, counts))
            both = np.flatnonzero(np.isfinite(means))
            batch, block, kept, predictor, means = (
                take(batch, both),
                block.select(both),
                kept[both],
                predictor[both],
                means[both],
            )
        if not len(kept):
            return counts
        weights = numbers_in(batch, WEIGHT) if WEIGHT in batch.columns else np.ones(len(kept))
        for multiple in (block.counts, block.trials, means):
            weights = weights if multiple is None else weights * multiple
        codes, keys = self._grouping.codes(batch)
        self._bytes_for(len(keys))
        rows = EvaluationRows(self._applied, batch, block, predictor, weights, codes, len(keys))
        tallies = [np.bincount(codes, block.counts), rows.total(np.ones(len(kept))), *self._extras(rows)]
        sums = np.concatenate([estimand.sums(rows) for estimand in self._estimands]).transpose(1, 0, 2)
        uniforms = stream((0,), SAMPLE, first_row).random(counts.read)[positions[kept]]
        return GroupSums(counts, keys, np.column_stack(tallies), sums, self._sample(rows, uniforms))

    def _sample(self, rows: EvaluationRows, uniforms: Array) -> pl.DataFrame:
        """Priority sampling (Duffield, Lund and Thorup 2007), which favours the rows with the largest remainders.

        A plain sample misses the few rows in a spline's tail, and has moved an interval by 0.2 standard errors.
        """
        moves = rows.block.matrix.times(self._pilot)
        sizes = np.einsum("ij,ij->i", moves, moves) * (rows.mean.value if rows.link.name == "log" else 1) + 1e-200
        own = {GROUP: rows.codes, WEIGHT: rows.weights, SIZE: sizes, PRIORITY: rows.weights * sizes / (1 - uniforms)}
        chosen = np.sort(_foremost(rows.codes, own[PRIORITY], self._sample_size(rows.groups) + 1))
        batch, wanted = take(rows.batch, chosen), self._applied.encoder.specification.wanted
        columns = {name: batch.series(name) for name in wanted if name in batch.columns}
        return pl.DataFrame(columns | {key: values[chosen] for key, values in own.items()})

    def run(self, context: Context, purpose: str) -> GroupSums:
        """The pass over the table. The groups come sorted, and so does the sample."""
        stored, engine = self._applied.encoder.specification.predictors.stored_numbers, context.engine
        pieces = self._reader.pieces(context.table, WORKING_COLUMNS + stored)
        counts, indices, sample = RowCounts(), dict[Key, int](), None
        tallies, sums = dict[Key, Array](), dict[Key, Array]()
        for part in in_turn(engine, self._summarize, pieces, first_rows(pieces, engine)[:-1]):
            counts += part if isinstance(part, RowCounts) else part.counts
            if isinstance(part, RowCounts):
                continue
            for key, own_tallies, own_sums in zip(part.keys, part.tallies, part.sums, strict=True):
                tallies[key], sums[key] = tallies.get(key, 0) + own_tallies, sums.get(key, 0) + own_sums
            engine.hold("the sums of the groups", self._bytes_for(len(sums)))
            new = _regrouped(part.sample, np.array([indices.setdefault(key, len(indices)) for key in part.keys]))
            sample = new if sample is None else pl.concat([sample, new], how="vertical_relaxed")
            size = self._sample_size(len(sums))
            sample = sample[_foremost(sample[GROUP].to_numpy(), sample[PRIORITY].to_numpy(), size + 1)]
        counts.require_rows(context.notices, purpose)
        assert sample is not None
        order = in_order(keys := list(indices))
        sample = _reweighted(_regrouped(sample, np.argsort(order)).sort(GROUP, maintain_order=True), size)
        keys = [keys[index] for index in order]
        return GroupSums(counts, keys, np.array([*map(tallies.get, keys)]), np.array([*map(sums.get, keys)]), sample)

    def estimates(self, whole: GroupSums, deviations: Array) -> Iterator[list[Estimates]]:
        """For a run of groups at a time, each average's estimates. `deviations` is (block columns, replicates)."""
        applied, groups = self._applied, len(whole.keys)
        step = max(min(HELD_VALUES // (self._averages * deviations.shape[1]), 4096 // self._sample_size(groups)), 1)
        for start in range(0, groups, step):
            sample = whole.sample[slice(*np.searchsorted(whole.sample[GROUP].to_numpy(), [start, start + step]))]
            batch, codes = Batch(sample.height, sample.to_dict()), sample[GROUP].to_numpy() - start
            block = applied.encoder.encode(batch, applied.constants).block
            predictor, weights = block.predictor(applied.estimates), sample[WEIGHT].to_numpy()
            rows = EvaluationRows(applied, batch, block, predictor, weights, codes, codes[-1] + 1)
            means = whole.sums[start : start + step].transpose(1, 0, 2) / whole.tallies[start : start + step, 1, None]
            parts = zip(self._estimands, np.split(means, np.cumsum([*map(len, self._estimands)])[:-1]), strict=True)
            yield [each for estimand, exact in parts for each in _estimates(estimand, exact, rows, deviations)]


def _estimates(estimand: Estimand, exact: Array, rows: EvaluationRows, deviations: Array) -> Iterator[Estimates]:
    """From the exact averages and gradients, shape (averages, groups, 1 + block columns), and the subsample."""
    # On the link's scale the remainder is small, and no replicate can leave the range of the means.
    scale = rows.link if estimand.is_mean and rows.link.logarithmic else LINKS["identity"]

    def linearized(means: Array) -> tuple[Array, Array]:
        centres = scale.forward(means[..., :1])
        return centres, -(means[..., 1:] @ deviations) / scale.inverse(centres).slope

    centres, linear = linearized(exact)
    remainder, near_pole = np.zeros_like(linear), np.zeros(linear.shape[:-1], bool)
    if rows.link.name != "identity":
        weights = rows.total(np.ones(len(rows.weights)))[:, None]
        sample_centres, sample_linear = linearized(estimand.sums(rows) / weights)
        remainder = scale.forward(estimand.sums_at(rows, rows.applied.estimates[:, None] - deviations) / weights)
        remainder -= sample_centres + sample_linear
        if rows.link.has_pole:
            # An average that does not vary still has a remainder of rounding error.
            room = WILDEST_REMAINDER * linear.std(axis=-1) + 1e-9 * np.abs(sample_centres[..., 0])
            remainder[near_pole := ~(remainder.std(axis=-1) <= room)] = 0
        remainder = np.nan_to_num(remainder, posinf=0, neginf=0)
        # Every coefficient adds to the remainder with the same sign. With hundreds of levels, that would move the
        # interval off a total that is unbiased.
        remainder -= (quantiles(linear + remainder, [0.5])[0] - quantiles(linear, [0.5])[0])[..., None]
    bounds = rows.applied.model.family.means if estimand.is_mean else (-np.inf, np.inf)
    for means, left_out, *parts in zip(exact, near_pole, centres, linear, remainder, strict=True):
        replicates = partial(_replicates, scale, *parts)
        yield Estimates(means[:, 0], means[:, 1:], replicates, left_out, np.abs(means[:, 0]), bounds=bounds)


def _replicates(scale: Link, centres: Array, linear: Array, remainder: Array, stretch: Array | float) -> Array:
    """The remainder is of second order in the deviations, so it takes the stretch twice."""
    return scale.mean_in_place(centres + stretch * (linear + stretch * remainder))


def _regrouped(sample: pl.DataFrame, indices: Array) -> pl.DataFrame:
    return sample.with_columns(pl.Series(GROUP, indices[sample[GROUP].to_numpy()]))


def _ranks(codes: Array) -> Array:
    """Each row's index in its group, for sorted codes."""
    return np.arange(len(codes)) - np.searchsorted(codes, codes)


def _foremost(codes: Array, priorities: Array, count: int) -> Array:
    """The indices of each group's `count` rows of the highest priority, by group and then by falling priority."""
    rows = np.arange(len(codes))
    if (shortlist := 16 * count * (codes.max() + 1)) < len(codes):
        # Sorting is slow, and most groups have enough rows among the foremost of all.
        early = priorities >= np.partition(priorities, -shortlist)[-shortlist]
        rows = np.flatnonzero(early | (np.bincount(codes[early], minlength=codes.max() + 1) < count)[codes])
    # Two sorts take a fraction of lexsort's time, if the codes are narrow.
    rows = rows[(-priorities[rows]).argsort()]
    rows = rows[codes[rows].astype(np.min_scalar_type(codes.max())).argsort(kind="stable")]
    return rows[_ranks(codes[rows]) < count]


def _reweighted(sample: pl.DataFrame, count: int) -> pl.DataFrame:
    """With weights that make sums unbiased. They are set by the priority of the first row that misses the sample."""
    codes, priorities, sizes, weights = (sample[name].to_numpy() for name in (GROUP, PRIORITY, SIZE, WEIGHT))
    spare, thresholds = _ranks(codes) == count, np.zeros(codes[-1] + 1)
    thresholds[codes[spare]] = priorities[spare]
    return sample.with_columns(pl.Series(WEIGHT, np.maximum(weights, thresholds[codes] / sizes))).filter(~spare)
