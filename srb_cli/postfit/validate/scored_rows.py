"""Each row's response beside its prediction, kept for the passes of a validation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.encoder import Encoded
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Chunk
from srb_cli.postfit.applied import Applied
from srb_cli.postfit.new_rows import Reader, RowCounts, numbers_in, take
from srb_cli.tables.columns import Piece
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.words import TRUTHS


class Loaded(NamedTuple):
    counts: RowCounts
    # A few of the response's values as the table has them, and whether any is the event.
    labels: set[str]
    has_event: bool
    # How many responses the family does not allow, and how many are neither 0 nor 1.
    impossible: int
    between: int
    negative: bool


@structure
class Scorer:
    applied: Applied
    reader: Reader
    event: str | None
    # The columns whose product is a row's exposure.
    exposures: list[str]

    def load(self, piece: Piece) -> tuple[Chunk, Loaded]:
        with np.errstate(all="ignore"):
            batch, _, counts = self.reader.read(piece)
            encoded, predictor = self.applied.predictable(batch, counts)
            response, labels = self._response(encoded)
        block, (low, high) = encoded.block, self.applied.model.family.means
        batch, offsets = take(batch, encoded.rows), self.applied.encoder.specification.predictors.offsets
        chunk = {
            "response": response,
            "predictor": predictor,
            "weights": block.weights,
            "counts": block.counts,
            # Without any absorbed effects, which the null model lacks.
            "offset": Variables(batch).offset(offsets) if offsets else None,
            "clusters": block.clusters,
            "exposure": np.prod([numbers_in(batch, name) for name in self.exposures], axis=0)
            if self.exposures
            else None,
        }
        impossible = (response < low if self.applied.model.family.edges else response <= low) | (response > high)
        between = (response != 0) & (response != 1)
        loaded = Loaded(
            counts, labels, bool(response.any()), int(impossible.sum()), int(between.sum()), bool((response < 0).any())
        )
        return {key: values for key, values in chunk.items() if values is not None}, loaded

    def _response(self, encoded: Encoded) -> tuple[Array, set[str]]:
        response, event = encoded.block.response, self.event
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


def check_responses(parts: list[Loaded], name: str, event: str | None, family: str, notices: Notices) -> None:
    if impossible := sum(part.impossible for part in parts):
        raise InputError(
            f"{quoted(name)} is outside the range of the {family} family in {counted(impossible, 'row')}. "
            "Mend them, or leave them out with --where."
        )
    labels = sorted({label for part in parts for label in part.labels})
    meanings = set(map(_meaning, labels))
    if event is None:
        return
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
