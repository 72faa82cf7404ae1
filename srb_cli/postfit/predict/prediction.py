"""Predictions with their intervals, a piece of the table at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, listed
from srb_cli.design.blocks import Block
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import interpolate
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.applied import Applied, for_unit_exposure, noise_roles, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import (
    PRIVATE,
    Context,
    Reader,
    RowCounts,
    first_rows,
    in_turn,
    model_columns,
    not_estimable,
    take,
)
from srb_cli.postfit.predict.predictive import PredictiveDistribution
from srb_cli.postfit.predict.residuals import Residuals
from srb_cli.postfit.predict.row_intervals import RowIntervals
from srb_cli.postfit.products import SecondModel, product_interval, require_positive
from srb_cli.postfit.responses import Responses, check_responses
from srb_cli.tables.columns import Batch, Kind, Piece
from srb_cli.tables.table import Table

OUTPUTS = ("prediction", "ci_low", "ci_high")
RESIDUAL = "residual"
TILE_ROWS = 2**14
# Makes the pieces of a narrow table short, since text and results take more room than its numbers.
LEAST_WIDTH = 64
POSITION = f"{PRIVATE}position"


@structure
class Predictor:
    applied: Applied
    # None if the model has no intervals for its means.
    intervals: RowIntervals | None
    level: float
    predictive: PredictiveDistribution | None

    @classmethod
    def of(
        cls, saved: SavedModel, applied: Applied, level: float, predictive: PredictiveDistribution | None
    ) -> Predictor:
        return cls(applied, RowIntervals(saved, level) if saved.means_have_intervals else None, level, predictive)

    def predict(self, batch: Batch, counts: RowCounts) -> Array:
        """The OUTPUTS, shape (3, rows), with NaN where there is none. Those rows are added to `counts`."""
        encoded = self.applied.encoder.encode(batch)
        counts.take_in(encoded)
        results = np.full((len(OUTPUTS), batch.height), np.nan)
        for start in range(0, len(encoded.rows), TILE_ROWS):
            tile = slice(start, start + TILE_ROWS)
            results[:, encoded.rows[tile]] = self._predict_tile(encoded.block.select(tile), counts)
        return results

    def _predict_tile(self, block: Block, counts: RowCounts) -> Array:
        applied, matrix = self.applied, block.matrix
        predictor, no_interval = block.predictor(applied.estimates), np.full(matrix.rows, self.intervals is None)
        values = np.full((len(OUTPUTS), matrix.rows), np.nan)
        values[0] = applied.model.link.inverse(predictor).value
        if self.intervals:
            ends = self.intervals.ends(matrix, predictor)
            values[1:], no_interval = self._as_means(predictor, ends, self.intervals.fractions), np.isnan(ends[0][0])
        if self.predictive:
            values[1:] = self._for_response(self.predictive, block, predictor, *values[1:])
        undetermined = not_estimable(matrix, applied.undetermined)
        values[:, undetermined] = np.nan
        values[~np.isfinite(values)] = np.nan
        lost = {"undetermined": undetermined, "aliased": not_estimable(matrix, applied.aliases) & ~undetermined}
        lost["range"] = np.isnan(values).any(axis=0) & ~undetermined & ~no_interval
        lost["no_interval"] = no_interval & ~undetermined & bool(self.intervals)
        counts.reasons.update({reason: int(rows.sum()) for reason, rows in lost.items()})
        return values

    def _as_means(self, predictor: Array, pairs: Sequence[Array], fractions: Sequence[float]) -> list[Array]:
        model = self.applied.model
        low, high = np.array(model.predictor_range)
        if model.link.name == "inverse":
            # The mean jumps at 0, so the interval keeps to the side that the prediction is on.
            low, high = np.where(predictor > 0, 0.0, -np.inf), np.where(predictor > 0, np.inf, -0.0)
        outside = (predictor < low) | (predictor > high) | (predictor < model.predictor_range[0])
        ends = []
        for pair, fraction in zip(pairs, fractions, strict=True):
            pair = model.link.inverse(np.minimum(np.maximum(pair, low), high)).value
            ends.append(np.where(outside, np.nan, interpolate(pair[0], pair[-1], fraction)))
        return [np.minimum(*ends), np.maximum(*ends)]

    def _for_response(
        self, predictive: PredictiveDistribution, block: Block, predictor: Array, low: Array, high: Array
    ) -> list[Array]:
        """The response's variance and the mean's add up, each widened as Student's t asks."""
        mean, sizes, score = (
            predictive.model.link.inverse(predictor),
            predictive.sizes(block),
            critical_score(self.level),
        )
        widening = (to_student(score, np.array([predictive.df]))[0] / score) ** 2
        variances = widening * predictive.variances(predictor, mean, sizes) + ((high - low) / (2 * score)) ** 2
        ends = (predictive.shape.quantiles(fraction, mean.value, variances, sizes) for fraction in tails(self.level))
        return [np.where(np.isfinite(variances), end, np.nan) for end in ends]


@structure
class _Scoring:
    """What is done to each piece."""

    reader: Reader
    predictor: Predictor
    times: tuple[SecondModel, Predictor] | None
    residuals: Residuals | None

    def score(self, piece: Piece, first_row: int) -> tuple[pl.DataFrame, RowCounts, list[Responses]]:
        batch, positions, counts = self.reader.read(piece)
        results, seen = self.predictor.predict(batch, counts), []
        if self.times:
            (second, predictor), rows = self.times, np.flatnonzero(np.isfinite(results[0]))
            counts.used -= len(rows)
            factors = [results[:, rows], predictor.predict(second.own(take(batch, rows)), counts)]
            require_positive(np.array(factors)[:, 0])
            results[:, rows] = product_interval(factors)
        numbers = dict(zip(OUTPUTS, results, strict=True))
        if self.residuals:
            uniforms = stream((0,), SAMPLE, first_row).random(counts.read)[positions]
            numbers[RESIDUAL], responses = self.residuals.find(batch, results[0], uniforms)
            seen.append(responses)
        kept = [batch.series(key).alias(name) for key, (name, kind) in self.reader.columns.items() if kind == Kind.RAW]
        columns = [*kept, *(pl.Series(name, values, nan_to_null=True) for name, values in numbers.items())]
        return pl.DataFrame([*columns, pl.Series(POSITION, positions)]), counts, seen


def predict_rows(
    models: Sequence[SavedModel], context: Context, keep: Sequence[str], predictive: PredictiveDistribution | None,
    residuals: Residuals | None, *, rate: bool, typed: bool,
) -> Iterator[pl.DataFrame]:  # fmt: skip
    """A row for each row that meets the condition, and in a last column its position in the table.

    With `typed`, kept columns of a text table become numbers where that is safe.
    """
    saved, table, level = models[0], context.table, context.level
    encoder = with_roles(saved, context, ["trials", *noise_roles(saved)] if predictive else [])
    encoder = for_unit_exposure(encoder) if rate else encoder
    kept, outputs = table.resolve_all(keep, "--keep"), [*OUTPUTS, *[RESIDUAL] * bool(residuals)]
    if clash := [name for name in kept if name in outputs]:
        raise InputError(f"--keep names {listed(clash)}, which is a column of the output. Rename it in the table.")
    columns = model_columns(table, encoder) | {f"{PRIVATE}keep {name}": (name, Kind.RAW) for name in kept}
    applied, times = Applied.of(saved, encoder), None
    for other in models[1:]:
        times = (second := SecondModel.of(other, "times")), Predictor.of(other, second.applied, level, None)
        columns |= second.columns(table)
    reader = Reader.of(context, columns | (model_columns(table, residuals.encoder) if residuals else {}))
    scoring = _Scoring(reader, Predictor.of(saved, applied, level, predictive), times, residuals)
    types = {name: _safe_type(table, name) for name in kept if typed and table.inferred}
    pieces, counts = reader.pieces(table, LEAST_WIDTH + encoder.specification.predictors.stored_numbers), RowCounts()
    # Only quantile residuals need the rows' positions, for which text would be counted first.
    starts = (
        first_rows(pieces, context.engine)[:-1] if residuals and residuals.kind == "quantile" else [0] * len(pieces)
    )
    responses: list[Responses] = []
    for frame, own, seen in in_turn(context.engine, scoring.score, pieces, starts):
        yield frame.cast(types, strict=False).with_columns(frame[POSITION] + counts.read)  # type: ignore[arg-type]
        counts += own
        responses += seen
    if not pieces:
        yield pl.DataFrame(
            schema=dict.fromkeys(kept, pl.String) | dict.fromkeys(outputs, pl.Float64) | {POSITION: pl.Int64}
        )
    check_responses(responses, applied.summary, context.notices)
    counts.report(context.notices, "no prediction")


def _safe_type(table: Table, name: str) -> type[pl.DataType]:
    """The number type that holds every value of a text column without loss; codes such as 007 stay text."""
    whole = numeric = table.kind(name) == Kind.NUMBER
    for piece in table.pieces({name: Kind.RAW}) if numeric else ():
        cells = piece.read({name: Kind.RAW}).series(name).drop_nulls()
        whole = whole and cells.cast(pl.Int64, strict=False).cast(pl.String).equals(cells)
        lossy = cells.cast(pl.Float64, strict=False).has_nulls() or cells.str.contains("^0[0-9]|^[0-9]{16}").any()
        numeric = numeric and not lossy
    return pl.Int64 if whole else pl.Float64 if numeric else pl.String
