"""Each row's response beside its prediction, kept for the passes of a validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.encoder import Encoded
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
from srb_cli.postfit.products import SecondModel
from srb_cli.postfit.validate.segments import Seen, Segmenting
from srb_cli.results.findings import ModelUsed
from srb_cli.tables.columns import Batch, Kind, Piece
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.words import TRUTHS

PRICES = f"{PRIVATE}prices"
# A product has no family of its own. Its deviance is Tweedie's with this power, as is usual for losses.
PRODUCT_POWER = 1.5


class Challenger(NamedTuple):
    """What --against names: the product of some models or, if there are none, the column `name`."""

    name: str
    models: Sequence[SavedModel] = ()


class Loaded(NamedTuple):
    counts: RowCounts
    # A few of the response's values as the table has them, and whether any is the event.
    labels: set[str]
    has_event: bool
    # How many responses the family does not allow, and how many are neither 0 nor 1.
    impossible: int
    between: int
    negative: bool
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
            (response, labels), block = self._response(encoded), encoded.block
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
        response, (low, high) = chunk["response"], self.model.family.means
        impossible = (response < low if self.model.family.edges else response <= low) | (response > high)
        between, negative = (response != 0) & (response != 1), bool((response < 0).any())
        return chunk, Loaded(counts, labels, bool(response.any()), impossible.sum(), between.sum(), negative, seen)

    def _with_others(self, chunk: Chunk, batch: Batch, counts: RowCounts) -> tuple[Chunk, Batch]:
        """With the product's predictor and the challenger's mean, and without the rows that lack one."""

        def keep(means: Array, key: str) -> None:
            nonlocal chunk, batch
            chunk[key] = means * chunk.get(key, 1)
            if len(rows := np.flatnonzero(np.isfinite(means))) < batch.height:
                chunk, batch = {key: values[..., rows] for key, values in chunk.items()}, take(batch, rows)

        for each in self.times:
            keep(each.means(batch, counts), "times")
            chunk["predictor"] = np.log(self.applied.model.link.inverse(chunk["predictor"]).value * chunk.pop("times"))
            if not np.isfinite(chunk["predictor"]).all():
                raise InputError("--times needs predictions above 0. Fit both models with --link log.")
        for each in self.against:
            keep(each.means(batch, counts), "other")
        if PRICES in batch.columns:
            lacking = int(np.count_nonzero(~np.isfinite(prices := numbers_in(batch, PRICES))))
            counts += RowCounts(
                0, -lacking, Counter(missing=lacking), Counter({self.reader.columns[PRICES][0]: lacking})
            )
            keep(prices, "other")
        return chunk, batch

    def check_responses(self, parts: Sequence[Loaded], notices: Notices) -> bool:
        """Refuse responses that the family does not allow. Returns whether they are events."""
        family, name, event = self.model.family, self.summary.response, self.summary.event
        if impossible := sum(part.impossible for part in parts):
            raise InputError(
                f"{quoted(name)} is outside the range of the {family.name} family in {counted(impossible, 'row')}. "
                "Mend them, or leave them out with --where."
            )
        if event is not None:
            _check_event(parts, name, event, notices)
        if self.times:
            return False
        binary = family.has_trials or family.constant_variance or event is not None
        return bool(self.applied.encoder.specification.trials) or (binary and not any(part.between for part in parts))

    def _response(self, encoded: Encoded) -> tuple[Array, set[str]]:
        response, event = encoded.block.response, self.summary.event
        if event is None:
            return response, set()
        if "response" not in encoded.tally.levels:
            return (response == float(event)).astype(np.float64), {f"{each:g}" for each in np.unique(response)[:4]}
        labels, codes = encoded.tally.levels["response"][0], response.astype(np.intp)
        events = np.array([label is not None and _meaning(label) == _meaning(event) for label in labels], np.float64)
        return events[codes], {str(labels[code]) for code in np.unique(codes)[:8]}


def _meaning(label: str) -> object:
    """As in the fit, letter case does not count in a response, nor how a number or a truth value is spelled."""
    return TRUTHS.get(label.lower(), float(label) if is_plain(label) else label.casefold())


def _with_response(saved: SavedModel, name: str, product: bool) -> SavedModel:
    """The model with another column as its response: one of the same kind, or for a product a number."""
    whole = saved.encoder.specification
    labelled = whole.response is not None and whole.response.categorical and not product
    response, wanted = Variable(Expression.of_name(name), labelled), {name: Kind.TEXT if labelled else Kind.NUMBER}
    encoder = with_plain_trials(saved.encoder)
    specification = replace(encoder.specification, response=response, wanted=wanted | whole.wanted)
    encoder = replace(encoder, specification=specification)
    return replace(saved, response=name, event=None if product else saved.event, encoder=encoder)


def _check_event(parts: Sequence[Loaded], name: str, event: str, notices: Notices) -> None:
    labels = sorted({label for part in parts for label in part.labels})
    meanings = set(map(_meaning, labels))
    if len(meanings) > 1 and not any(part.has_event for part in parts):
        raise InputError(
            f"{quoted(name)} holds {listed(labels, 4)} and never the model's event, {quoted(event)}. "
            "Code it as in the fit."
        )
    if len(meanings) > 2 or (event == "1" and meanings - {0, 1}):
        notices.warn(
            "other_outcomes",
            f"{quoted(name)} holds {listed(labels, 4)}: {quoted(event)} counts as 1 and all others as 0. "
            "Check that the fit's table was coded alike.",
        )
