"""Predictions with their intervals, a piece of the table at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, listed
from srb_cli.common.notices import Notices
from srb_cli.design.blocks import Block
from srb_cli.engine.base import Engine
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import interpolate
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.applied import Applied, for_unit_exposure, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import PRIVATE, Census, Reader, in_turn, model_columns, strays
from srb_cli.postfit.predict.noise import Noise
from srb_cli.postfit.predict.row_intervals import Ends
from srb_cli.postfit.stored_degrees import StoredDegrees
from srb_cli.tables.columns import Kind, Piece
from srb_cli.tables.table import Table

OUTPUTS = ("prediction", "ci_low", "ci_high")
TILE_ROWS = 2**14
# Makes the pieces of a narrow table short, since text and results take more room than its numbers.
LEAST_WIDTH = 64
PLACE = f"{PRIVATE}place"


@structure
class Predictor:
    applied: Applied
    reader: Reader
    # None if the model has no intervals for its means.
    ends: Ends | None
    degrees: StoredDegrees
    level: float
    noise: Noise | None

    def predict(self, piece: Piece) -> tuple[pl.DataFrame, Census]:
        batch, places, census = self.reader.read(piece)
        encoded = self.applied.encoder.encode(batch)
        census.take_in(encoded)
        results = np.full((len(OUTPUTS), batch.height), np.nan)
        for start in range(0, len(encoded.rows), TILE_ROWS):
            tile = slice(start, start + TILE_ROWS)
            results[:, encoded.rows[tile]] = self._predict_tile(encoded.block.select(tile), census)
        kept = [batch.series(key).alias(name) for key, (name, kind) in self.reader.columns.items() if kind == Kind.RAW]
        numbers = map(partial(pl.Series, nan_to_null=True), OUTPUTS, results)
        return pl.DataFrame([*kept, *numbers, pl.Series(PLACE, places)]), census

    def _predict_tile(self, block: Block, census: Census) -> Array:
        applied, matrix = self.applied, block.matrix
        predictor, unseen = block.predictor(applied.estimates), np.full(matrix.rows, self.ends is None)
        values = np.full((len(OUTPUTS), matrix.rows), np.nan)
        values[0] = applied.model.link.inverse(predictor).value
        if self.ends:
            *distances, variances = self.ends.find(matrix, self.degrees.matter)
            pairs = [predictor + distances[:2], predictor + distances[2:]]
            if self.degrees.matter:
                judgement = self.degrees.judge(matrix, variances, self.level)
                pairs, unseen = list(judgement.ends(predictor, *pairs)), np.isnan(judgement.degrees)
            values[1:] = self._as_means(predictor, pairs, self.ends.shares)
        if self.noise:
            values[1:] = self._for_response(self.noise, block, predictor, *values[1:])
        undetermined = strays(matrix, applied.undetermined)
        values[:, undetermined] = np.nan
        values[~np.isfinite(values)] = np.nan
        counts = {"undetermined": undetermined, "aliased": strays(matrix, applied.aliases) & ~undetermined}
        counts["range"] = np.isnan(values).any(axis=0) & ~undetermined & ~unseen
        counts["no_interval"] = unseen & ~undetermined & bool(self.ends)
        census.reasons.update({reason: int(rows.sum()) for reason, rows in counts.items()})
        return values

    def _as_means(self, predictor: Array, pairs: list[Array], shares: Sequence[float]) -> list[Array]:
        model = self.applied.model
        low, high = np.array(model.predictor_range)
        if model.link.name == "inverse":
            # The mean jumps at 0, so the interval keeps to the side that the prediction is on.
            low, high = np.where(predictor > 0, 0.0, -np.inf), np.where(predictor > 0, np.inf, -0.0)
        outside = (predictor < low) | (predictor > high) | (predictor < model.predictor_range[0])
        ends = []
        for pair, share in zip(pairs, shares, strict=True):
            pair = model.link.inverse(np.minimum(np.maximum(pair, low), high)).value
            ends.append(np.where(outside, np.nan, interpolate(pair[0], pair[1], share)))
        return [np.minimum(*ends), np.maximum(*ends)]

    def _for_response(self, noise: Noise, block: Block, predictor: Array, low: Array, high: Array) -> list[Array]:
        """The response's variance and the mean's add up, each widened as Student's t asks."""
        mean, sizes, score = noise.model.link.inverse(predictor), noise.sizes(block), critical_score(self.level)
        widening = (to_student(score, np.array([noise.degrees]))[0] / score) ** 2
        variances = widening * noise.variances(mean, sizes) + ((high - low) / (2 * score)) ** 2
        ends = (noise.quantiles(share, mean.value, variances, sizes) for share in tails(self.level))
        return [np.where(np.isfinite(variances), end, np.nan) for end in ends]


def predict_rows(
    saved: SavedModel, table: Table, keep: Sequence[str], condition: str | None, level: float, noise: Noise | None,
    rate: bool, engine: Engine, notices: Notices, *, typed: bool,
) -> Iterator[pl.DataFrame]:  # fmt: skip
    """A row for each row that meets the condition, and in a last column its place in the table.

    With `typed`, kept columns of a text table become numbers where that is safe.
    """
    encoder = with_roles(saved, table, ["trials", "weights"] if noise else [], notices)
    encoder = for_unit_exposure(encoder) if rate else encoder
    kept = table.resolve_all(keep, "--keep")
    if clash := [name for name in kept if name in OUTPUTS]:
        raise InputError(f"--keep names {listed(clash)}, which is a column of the output. Rename it in the table.")
    columns = model_columns(table, encoder) | {f"{PRIVATE}keep {name}": (name, Kind.RAW) for name in kept}
    reader, degrees = Reader.of(table, columns, condition), StoredDegrees(*saved.by_cell(saved.degrees).T)
    ends = Ends.of(saved, level) if saved.means_have_intervals else None
    predictor = Predictor(Applied.of(saved, encoder), reader, ends, degrees, level, noise)
    types = {name: _safe_type(table, name) for name in kept if typed and table.inferred}
    pieces, census = reader.pieces(table, LEAST_WIDTH + encoder.specification.predictors.stored_numbers), Census()
    for frame, own in in_turn(engine, predictor.predict, pieces):
        yield frame.cast(types, strict=False).with_columns(frame[PLACE] + census.read)  # type: ignore[arg-type]
        census += own
    if not pieces:
        yield pl.DataFrame(
            schema=dict.fromkeys(kept, pl.String) | dict.fromkeys(OUTPUTS, pl.Float64) | {PLACE: pl.Int64}
        )
    census.report(notices, "no prediction")


def _safe_type(table: Table, name: str) -> type[pl.DataType]:
    """The number type that holds every value of a text column without loss; codes such as 007 stay text."""
    whole = numeric = table.kind(name) == Kind.NUMBER
    for piece in table.pieces({name: Kind.RAW}) if numeric else ():
        cells = piece.read({name: Kind.RAW}).series(name).drop_nulls()
        whole = whole and cells.cast(pl.Int64, strict=False).cast(pl.String).equals(cells)
        lossy = cells.cast(pl.Float64, strict=False).has_nulls() or cells.str.contains("^0[0-9]|^[0-9]{16}").any()
        numeric = numeric and not lossy
    return pl.Int64 if whole else pl.Float64 if numeric else pl.String
