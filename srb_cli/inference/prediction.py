"""Predicted means with their intervals, a batch of rows at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.engine.base import Engine
from srb_cli.inference.intervals import check_resamples, tails
from srb_cli.inference.model_file import SavedModel
from srb_cli.inference.roots import interpolate, neighbours
from srb_cli.inference.stored_degrees import StoredDegrees
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.table import Table

OUTPUTS = ("prediction", "ci_low", "ci_high")
TILE_VALUES = 2**18
# Makes the pieces of a narrow table short, since text and results take more room than its numbers.
LEAST_WIDTH = 64


class Predictor:
    def __init__(self, saved: SavedModel, level: float, engine: Engine, notices: Notices) -> None:
        self.saved, self.level, self.engine, self.notices = saved, level, engine, notices
        self.encoder = saved.encoder.narrowed()
        self.estimates, deviations, self.aliases, self.undetermined = map(
            saved.by_cell, (saved.estimates, saved.deviations, saved.aliases, saved.undetermined)
        )
        self.reflected = self.estimates[:, None] - deviations
        self.degrees = StoredDegrees(*saved.by_cell(saved.degrees).T)
        self.counts = Counter[str]()
        self.missing = Counter[str]()
        self.unseen: dict[str, dict[str, None]] = {}
        check_resamples(deviations.shape[1], {f"--level {level:.10g}": (1 - level) / 2}, notices)

    def frames(self, table: Table, keep: Sequence[str], *, typed: bool) -> Iterator[pl.DataFrame]:
        """A row for each row of the table. With `typed`, kept columns of a text table become numbers where safe."""
        own = {name: table.resolve(name, "which the model needs") for name in self.encoder.specification.wanted}
        wanted = {own[name]: kind for name, kind in self.encoder.specification.wanted.items()}
        kept = dict.fromkeys(table.resolve_all(keep, "--keep"), Kind.RAW)
        if clash := [name for name in kept if name in OUTPUTS]:
            raise InputError(f"--keep names {listed(clash)}, which is a column of the output. Rename it in the table.")
        table.note_styles(wanted)
        types = {name: _safe_type(table, name) for name in kept if typed and table.inferred}
        pieces = table.pieces(wanted | kept, LEAST_WIDTH)
        for piece in self.engine.workplace.progress.track(pieces, len(pieces)):
            batch = piece.read(wanted)
            results = self._predict(Batch(batch.height, {name: batch.columns[own[name]] for name in own}))
            copies = piece.read(kept) if kept else batch
            columns = [copies.series(name).alias(name) for name in kept]
            columns = [each.cast(types[each.name], strict=False) if types else each for each in columns]
            yield pl.DataFrame([*columns, *map(partial(pl.Series, nan_to_null=True), OUTPUTS, results)])
        if not pieces:
            yield pl.DataFrame(schema=dict.fromkeys(kept, pl.String) | dict.fromkeys(OUTPUTS, pl.Float64))
        self._report()

    def _predict(self, batch: Batch) -> Array:
        self.counts["rows"] += batch.height
        block, rows, tally, unseen = self.encoder.encode(batch)
        self.counts.update(tally.dropped)
        self.missing.update(tally.missing)
        for name, labels in unseen.items():
            self.unseen[name] = dict.fromkeys([*self.unseen.get(name, ()), *labels][:4])
        matrix, offset = block.matrix, np.zeros(len(rows)) if block.offset is None else block.offset
        step = max(TILE_VALUES // max(self.reflected.shape[1], self.aliases.shape[1], self.undetermined.shape[1]), 1)
        tiles = [slice(start, start + step) for start in range(0, len(rows), step)]
        results = np.full((len(OUTPUTS), batch.height), np.nan)
        done = self.engine.map_here(lambda tile: self._predict_tile(matrix.select(tile), offset[tile]), tiles)
        for tile, (values, counts) in zip(tiles, done, strict=True):
            results[:, rows[tile]] = values
            self.counts.update(counts)
        return results

    def _predict_tile(self, matrix: Matrix, offset: Array) -> tuple[Array, dict[str, int]]:
        link, (low, high) = self.saved.model.link, np.array(self.saved.model.predictor_range)
        with np.errstate(all="ignore"):
            predictor = matrix.times(self.estimates) + offset
            resampled = matrix.times(self.reflected)
            resampled.sort(axis=1)
            if link.name == "inverse":
                # The mean jumps at 0, so the interval keeps to the side that the prediction is on.
                low, high = np.where(predictor > 0, 0.0, -np.inf), np.where(predictor > 0, np.inf, -0.0)
            outside = (predictor < low) | (predictor > high) | (predictor < self.saved.model.predictor_range[0])
            places = [neighbours(resampled.shape[1], level) for level in tails(self.level)]
            pairs = [resampled[:, below : below + 2].T + offset for below, _ in places]
            unseen = np.zeros(matrix.rows, bool)
            if self.degrees.matter:
                judgement = self.degrees.judge(matrix, resampled.var(axis=1, ddof=1), self.level)
                pairs, unseen = list(judgement.ends(predictor, *pairs)), np.isnan(judgement.degrees)
            ends = []
            for pair, (_, share) in zip(pairs, places, strict=True):
                pair = link.inverse(np.minimum(np.maximum(pair, low), high)).value
                ends.append(np.where(outside, np.nan, interpolate(pair[0], pair[1], share)))
            values = np.array([link.inverse(predictor).value, np.minimum(*ends), np.maximum(*ends)])
        undetermined = _strays(matrix, self.undetermined)
        values[:, undetermined] = np.nan
        values[~np.isfinite(values)] = np.nan
        counts = {"undetermined": undetermined, "aliased": _strays(matrix, self.aliases) & ~undetermined}
        counts["range"] = np.isnan(values).any(axis=0) & ~undetermined & ~unseen
        counts["no_interval"] = unseen & ~undetermined
        return values, {reason: int(rows.sum()) for reason, rows in counts.items()}

    def _report(self) -> None:
        missing = ", ".join(f"{count:,} in {quoted(name)}" for name, count in self.missing.most_common(8))
        unseen = "; ".join(f"{listed(labels, 3)} in {quoted(name)}" for name, labels in self.unseen.items())
        messages = {
            "missing": f"a missing value ({missing}), and so no prediction",
            "undefined": "a value or a transform that is infinite or undefined, and so no prediction",
            "unseen": f"a level that the fit did not see ({unseen}), and so no prediction",
            "undetermined": "a separated term or an unseen combination of levels, and so no prediction",
            "aliased": "aliased columns that no longer agree; as in R, those left out of the fit count for nothing",
            "no_interval": "a term that rests on a single row or cluster, and so no interval",
            "range": "a mean or an interval that leaves the family's range, and so null in its place",
        }
        for reason, message in messages.items():
            if count := self.counts[reason]:
                verb = "has" if count == 1 else "have"
                self.notices.warn(
                    f"predict_{reason}", f"{counted(count, 'row')} of {self.counts['rows']:,} {verb} {message}."
                )


def _strays(matrix: Matrix, vectors: Array) -> Array:
    """The rows in which some combination of columns that should be zero is not."""
    if not vectors.size:
        return np.zeros(matrix.rows, bool)
    parts = [
        CodedColumns(codes, size, None if values is None else np.abs(values)) for codes, size, values in matrix.coded
    ]
    sizes = Matrix(matrix.intercept, np.abs(matrix.numbers), parts).times(np.abs(vectors))
    return np.asarray((np.abs(matrix.times(vectors)) > 1e-7 * sizes).any(axis=1))


def _safe_type(table: Table, name: str) -> type[pl.DataType]:
    """The number type that holds every value of a text column without loss; codes such as 007 stay text."""
    whole = numeric = table.kind(name) == Kind.NUMBER
    for piece in table.pieces({name: Kind.RAW}) if numeric else ():
        cells = piece.read({name: Kind.RAW}).series(name).drop_nulls()
        whole = whole and cells.cast(pl.Int64, strict=False).cast(pl.String).equals(cells)
        lossy = cells.cast(pl.Float64, strict=False).has_nulls() or cells.str.contains("^0[0-9]|^[0-9]{16}").any()
        numeric = numeric and not lossy
    return pl.Int64 if whole else pl.Float64 if numeric else pl.String
