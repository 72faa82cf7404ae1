"""One pass over the rows: each probe's exact sums and gradients by group, and a weighted subsample of each group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted
from srb_cli.common.notices import Notices
from srb_cli.engine.base import Engine
from srb_cli.postfit.applied import Applied, Settings
from srb_cli.postfit.groups import Grouping, Key, in_order
from srb_cli.postfit.new_rows import PRIVATE, Census, Reader, first_rows, in_turn, take
from srb_cli.postfit.probes import Probe, View
from srb_cli.postfit.slopes import numbers_in
from srb_cli.tables.columns import Batch, Piece
from srb_cli.tables.table import Table

WEIGHT, GROUP, SIZE, PRIORITY = (f"{PRIVATE}{name}" for name in ("weight", "group", "size", "priority"))
# The means that the subsample may cost for one resample, and the bounds on a group's rows in it.
SAMPLE_MEANS, FEWEST_SAMPLED, MOST_SAMPLED = 2**15, 48, 2048
# How many resamples judge the variance of a row's predictor.
SCOUTS = 6
WORKING_COLUMNS = 24


class Part(NamedTuple):
    census: Census
    keys: list[Key]
    # By group: the rows, their weight and the extra sums; then by probe's average, the sum and its gradient.
    tallies: Array
    sums: Array
    sample: pl.DataFrame


@structure
class Averaging:
    applied: Applied
    reader: Reader
    grouping: Grouping
    probes: Sequence[Probe]
    scouts: Array
    fixed: Settings
    # The most that the sums may take, and how many threads have sums of their own on the way.
    room: int
    threads: int
    # Whether a row weighs as much as its trials.
    by_trials: bool = False
    # More sums for each group.
    extras: Callable[[View], Sequence[Array]] | None = None

    @property
    def averages(self) -> int:
        return sum(probe.size for probe in self.probes)

    def sampled(self, groups: int) -> int:
        """It never grows with the groups, so a piece keeps every row that the whole table would."""
        cost = sum(probe.cost(self.applied.model.link) for probe in self.probes)
        return min(max(SAMPLE_MEANS // (cost * groups), FEWEST_SAMPLED), MOST_SAMPLED)

    def bytes_for(self, groups: int) -> int:
        sums = self.averages * (len(self.applied.estimates) + 1)
        size = 8 * groups * ((3 + 2 * self.threads) * sums + 3 * self.sampled(groups) * (len(self.reader.columns) + 4))
        if size > self.room:
            raise InputError(
                f"{counted(self.averages, 'average')} for each of {counted(groups, 'group')} or more would not fit in "
                "the memory budget. Raise --memory, or ask for fewer with --by, --of or --at."
            )
        return size

    def _view(self, batch: Batch, census: Census) -> tuple[View, list[Key], Array]:
        rows = np.arange(batch.height)
        if WEIGHT in batch.columns:
            given = numbers_in(batch, WEIGHT)
            if (given < 0).any() or np.isinf(given).any():
                raise InputError("--weights names a column with a negative or infinite value. Mend it, or use --where.")
            census.reasons.update(missing=int(np.isnan(given).sum()), zero_weight=int((given == 0).sum()))
            census.missing[self.reader.columns[WEIGHT][0]] += int(np.isnan(given).sum())
            batch = take(batch, rows := np.flatnonzero(given > 0))
        (block, kept, *_), predictor = self.applied.predictable(batch, census, self.fixed)
        batch = take(batch, kept)
        weights = numbers_in(batch, WEIGHT) if WEIGHT in batch.columns else np.ones(len(kept))
        for multiple in (block.counts, block.trials if self.by_trials else None):
            weights = weights if multiple is None else weights * multiple
        codes, keys = self.grouping.codes(batch)
        return View(self.applied, batch, block, predictor, weights, codes, len(keys), self.fixed), keys, rows[kept]

    def summarize(self, piece: Piece, first_row: int) -> Part | Census:
        batch, places, census = self.reader.read(piece)
        view, keys, rows = self._view(batch, census)
        if not keys:
            return census
        self.bytes_for(len(keys))
        copies = np.bincount(view.codes, view.block.counts, len(keys))
        extras = self.extras(view) if self.extras else ()
        tallies = np.column_stack([copies, view.total(np.ones(len(rows))), *extras])
        sums = np.concatenate([probe.sums(view) for probe in self.probes]).transpose(1, 0, 2)

        # Priority sampling (Duffield, Lund and Thorup 2007), by each row's likely part in the curved remainder.
        moves = view.block.matrix.times(self.scouts)
        sizes = np.einsum("ij,ij->i", moves, moves) * (view.mean.value if view.link.name == "log" else 1) + 1e-200
        priorities = view.weights * sizes / (1 - stream((0,), SAMPLE, first_row).random(census.read)[places[rows]])
        chosen = np.sort(_foremost(view.codes, priorities, self.sampled(len(keys)) + 1))
        batch = take(view.batch, chosen)
        columns = {
            name: batch.series(name) for name in self.applied.encoder.specification.wanted if name in batch.columns
        }
        own = {GROUP: view.codes, WEIGHT: view.weights, SIZE: sizes, PRIORITY: priorities}
        return Part(census, keys, tallies, sums, pl.DataFrame(columns | {key: own[key][chosen] for key in own}))

    def run(self, table: Table, engine: Engine, notices: Notices, purpose: str) -> Part:
        """The groups come in their order, and the sample in that of the groups."""
        stored = self.applied.encoder.specification.predictors.stored_numbers
        pieces = self.reader.pieces(table, WORKING_COLUMNS + stored)
        census, places, rows, sample = Census(), dict[Key, int](), list[list[Array]](), None
        for part in in_turn(engine, self.summarize, pieces, first_rows(pieces, engine)[:-1]):
            census += part if isinstance(part, Census) else part.census
            if isinstance(part, Census):
                continue
            for key, tallies, sums in zip(part.keys, part.tallies, part.sums, strict=True):
                if (place := places.setdefault(key, len(places))) == len(rows):
                    rows.append([0 * tallies, np.zeros(sums.shape)])
                rows[place] = [rows[place][0] + tallies, rows[place][1] + sums]
            engine.hold("the sums of the groups", self.bytes_for(len(places)))
            new = _regrouped(part.sample, np.array([places[key] for key in part.keys]))
            sample = new if sample is None else pl.concat([sample, new], how="vertical_relaxed")
            sample = sample[
                _foremost(sample[GROUP].to_numpy(), sample[PRIORITY].to_numpy(), self.sampled(len(places)) + 1)
            ]
        census.require_rows(notices, purpose)
        assert sample is not None
        order = in_order(keys := list(places))
        sample = _regrouped(sample, np.argsort(order)).sort(GROUP, maintain_order=True)
        tallies, sums = (np.array([rows[place][field] for place in order]) for field in range(2))
        return Part(census, [keys[place] for place in order], tallies, sums, _weighed(sample, self.sampled(len(keys))))

    def sample_view(self, sample: pl.DataFrame) -> View:
        """Of a run of whole groups."""
        batch, codes = Batch(sample.height, sample.to_dict()), sample[GROUP].to_numpy()
        block = self.applied.encoder.encode(batch, self.fixed).block
        predictor, weights = block.predictor(self.applied.estimates), sample[WEIGHT].to_numpy()
        return View(
            self.applied, batch, block, predictor, weights, codes - codes[0], codes[-1] - codes[0] + 1, self.fixed
        )


def _regrouped(sample: pl.DataFrame, places: Array) -> pl.DataFrame:
    return sample.with_columns(pl.Series(GROUP, places[sample[GROUP].to_numpy()]))


def _ranks(codes: Array) -> Array:
    """Each row's place in its group, for codes in order."""
    return np.arange(len(codes)) - np.searchsorted(codes, codes)


def _foremost(codes: Array, priorities: Array, count: int) -> Array:
    """Each group's rows of the highest priority, by group and then by falling priority."""
    rows = np.arange(len(codes))
    if (share := 16 * count * (codes.max() + 1)) < len(codes):
        # Sorting is slow, and most groups have enough rows among the foremost of all.
        early = priorities >= np.partition(priorities, -share)[-share]
        rows = np.flatnonzero(early | (np.bincount(codes[early], minlength=codes.max() + 1) < count)[codes])
    rows = rows[np.lexsort((-priorities[rows], codes[rows]))]
    return rows[_ranks(codes[rows]) < count]


def _weighed(sample: pl.DataFrame, count: int) -> pl.DataFrame:
    """The first row that misses the sample sets the others' weights. A group that is there whole keeps its own."""
    codes, priorities, sizes, weights = (sample[name].to_numpy() for name in (GROUP, PRIORITY, SIZE, WEIGHT))
    spare, thresholds = _ranks(codes) == count, np.zeros(codes[-1] + 1)
    thresholds[codes[spare]] = priorities[spare]
    return sample.with_columns(pl.Series(WEIGHT, np.maximum(weights, thresholds[codes] / sizes))).filter(~spare)
