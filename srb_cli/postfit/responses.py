"""A table's responses as a saved model codes them, and the checks that they suit it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.encoder import Encoded
from srb_cli.glm.families import Family
from srb_cli.results.findings import ModelUsed
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.words import TRUTHS


class Responses(NamedTuple):
    """What one piece's responses are like."""

    # A few of the values as the table has them, if one is the event; and whether any row has that.
    labels: set[str]
    has_event: bool
    # How many the family does not allow.
    impossible: int
    binary: bool
    negative: bool


def code_responses(encoded: Encoded, event: str | None, family: Family) -> tuple[Array, Responses]:
    """The responses as numbers, shape (rows,), with 1 for the event if there is one."""
    response, labels = encoded.block.response, set[str]()
    if event is not None and "response" not in encoded.tally.levels:
        response, labels = (
            (response == float(event)).astype(np.float64),
            {f"{each:g}" for each in np.unique(response)[:4]},
        )
    elif event is not None:
        texts, codes = encoded.tally.levels["response"][0], response.astype(np.intp)
        events = np.array([text is not None and _meaning(text) == _meaning(event) for text in texts], np.float64)
        response, labels = events[codes], {str(texts[code]) for code in np.unique(codes)[:8]}
    low, high = family.means
    impossible = np.count_nonzero((response < low if family.edges else response <= low) | (response > high))
    binary = bool(((response == 0) | (response == 1)).all())
    return response, Responses(labels, bool(response.any()), int(impossible), binary, bool((response < 0).any()))


def _meaning(label: str) -> object:
    """As in the fit, letter case does not count in a response, nor how a number or a truth value is spelled."""
    return TRUTHS.get(label.lower(), float(label) if is_plain(label) else label.casefold())


def check_responses(parts: Sequence[Responses], model: ModelUsed, notices: Notices) -> None:
    """Refuse responses that the family does not allow, and question any that seem coded otherwise than in the fit."""
    name, event = model.response, model.event
    if impossible := sum(part.impossible for part in parts):
        raise InputError(
            f"{quoted(name)} is outside the range of the {model.family} family in {counted(impossible, 'row')}. "
            "Mend them, or leave them out with --where."
        )
    if event is None:
        return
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
