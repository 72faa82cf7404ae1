"""Each row's response beside its prediction, kept for the passes of a validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import listed
from srb_cli.design.specification import Variable
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Chunk
from srb_cli.formula.expressions import Expression
from srb_cli.glm.families import Tweedie
from srb_cli.glm.links import LINKS
from srb_cli.glm.model import Model
from srb_cli.postfit.applied import Applied, role_columns, with_plain_trials, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import PRIVATE, Context, Reader, RowCounts, numbers_in, take
from srb_cli.postfit.products import SecondModel, require_positive
from srb_cli.postfit.responses import Responses, code_responses
from srb_cli.postfit.validate.segments import Seen, Segmenting
from srb_cli.results.findings import ModelUsed
from srb_cli.tables.columns import Batch, Kind, Piece

PRICES = f"{PRIVATE}prices"
# A product has no family of its own. Its deviance is Tweedie's with this power, as is usual for losses.
PRODUCT_POWER = 1.5


class Challenger(NamedTuple):
    """What --against names: the product of some models or, if there are none, the column `name`."""

    name: str
    models: Sequence[SavedModel] = ()


class Loaded(NamedTuple):
    counts: RowCounts
    responses: Responses
    # For each column of --by.
    seen: list[Seen]


@structure
class Scorer:
    applied: Applied
    reader: Reader
    # The family and link that judge the predictions, and their description.
    model: Model
    summary: ModelUsed
    times: list[SecondModel]
    against: list[SecondModel]
    by: list[Segmenting]

    @classmethod
    def of(
        cls, models: Sequence[SavedModel], context: Context, response: str | None, against: Challenger | None,
        by: Sequence[str], bands: int,
    ) -> Scorer:  # fmt: skip
        """For one model or the product of two. `response` is a column to use in place of the first model's."""
        saved, table, product = models[0], context.table, len(models) > 1
        if response is not None:
            saved = _with_response(saved, table.resolve(response, "-y"), product)
        encoder = with_roles(saved, context, ["weights", "counts", "clusters"], ["response", "trials"])
        # The new responses need not be 0 or 1 because the fit's were.
        applied, model = Applied.of(saved, encoder), saved.model.with_barrier(0)
        summary = applied.summary
        if product:
            model = Model(Tweedie(PRODUCT_POWER), LINKS["log"])
            summary = replace(summary, family=model.family.name, link=model.link.name)
            weights = role_columns(encoder, "weights") + role_columns(encoder, "trials")
            context.notices.note(
                "product_deviance",
                f"The product's deviance is Tweedie's, with power {PRODUCT_POWER}."
                + (f" As in the fit, the response is taken to be for a unit of {listed(weights)}." if weights else ""),
            )
        times = [SecondModel.of(each, "times") for each in models[1:]]
        others = [
            SecondModel.of(each, f"against {index}") for index, each in enumerate(against.models if against else ())
        ]
        segments = Segmenting.all(table, by, [each.encoder for each in models], bands)
        columns = applied.columns(table)
        for more in [*(each.columns(table) for each in times + others), *(each.columns for each in segments)]:
            columns |= more
        if against and not others:
            columns[PRICES] = against.name, Kind.NUMBER
        return cls(applied, Reader.of(context, columns), model, summary, times, others, segments)

    @property
    def has_offset(self) -> bool:
        """Whether the model has offsets on the scale of the link that judges it."""
        offsets = self.applied.encoder.specification.predictors.offsets
        return bool(offsets) and self.applied.model.link.name == self.model.link.name

    def load(self, piece: Piece) -> tuple[Chunk, Loaded]:
        """The rows that have a response and every prediction."""
        with np.errstate(all="ignore"):
            batch, _, counts = self.reader.read(piece)
            encoded, predictor = self.applied.predictable(batch, counts)
            (response, responses), block = code_responses(encoded, self.summary.event, self.model.family), encoded.block
            batch, offsets = take(batch, encoded.rows), self.applied.encoder.specification.predictors.offsets
            arrays = {
                "response": response,
                "predictor": predictor,
                "weights": block.weights,
                "counts": block.counts,
                # Without any absorbed effects, which the null model lacks.
                "offset": Variables(batch).offset(offsets) if self.has_offset else None,
                "clusters": block.clusters,
            }
            chunk = {key: values for key, values in arrays.items() if values is not None}
            chunk, batch = self._with_others(chunk, batch, counts)
        seen = []
        for each in self.by:
            chunk[each.key], own = each.read(batch)
            seen.append(own)
        return chunk, Loaded(counts, responses, seen)

    def _with_others(self, chunk: Chunk, batch: Batch, counts: RowCounts) -> tuple[Chunk, Batch]:
        """With the product's predictor and the challenger's mean, and without the rows that lack one."""

        def keep(means: Array, key: str) -> None:
            nonlocal chunk, batch
            chunk[key] = means * chunk.get(key, 1)
            if len(rows := np.flatnonzero(np.isfinite(means))) < batch.height:
                chunk, batch = {key: values[..., rows] for key, values in chunk.items()}, take(batch, rows)

        for each in self.times:
            keep(each.means(batch, counts), "times")
            require_positive(means := self.applied.model.link.inverse(chunk["predictor"]).value * chunk.pop("times"))
            chunk["predictor"] = np.log(means)
        for each in self.against:
            keep(each.means(batch, counts), "other")
        if PRICES in batch.columns:
            lacking = int(np.count_nonzero(~np.isfinite(prices := numbers_in(batch, PRICES))))
            counts += RowCounts(
                0, -lacking, Counter(missing=lacking), Counter({self.reader.columns[PRICES][0]: lacking})
            )
            keep(prices, "other")
        return chunk, batch

    def are_events(self, parts: Sequence[Responses]) -> bool:
        """Whether the responses are events among trials, or else all 0 or 1 under a family that suits those."""
        family, trials = self.model.family, self.applied.encoder.specification.trials
        suits = family.has_trials or family.constant_variance or self.summary.event is not None
        return not self.times and (bool(trials) or (suits and all(part.binary for part in parts)))


def _with_response(saved: SavedModel, name: str, product: bool) -> SavedModel:
    """The model with another column as its response: one of the same kind, or for a product a number."""
    whole = saved.encoder.specification
    labelled = whole.response is not None and whole.response.categorical and not product
    response, wanted = Variable(Expression.of_name(name), labelled), {name: Kind.TEXT if labelled else Kind.NUMBER}
    encoder = with_plain_trials(saved.encoder)
    specification = replace(encoder.specification, response=response, wanted=wanted | whole.wanted)
    encoder = replace(encoder, specification=specification)
    return replace(saved, response=name, event=None if product else saved.event, encoder=encoder)
