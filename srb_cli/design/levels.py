"""A categorical variable's levels over the whole table: merged, ordered, and looked up."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation
from functools import cached_property

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.common.notices import Notices
from srb_cli.design.loading import too_many_levels
from srb_cli.design.screening import MANY_LEVELS, refuse_units
from srb_cli.design.values import format_number
from srb_cli.tables import numbers
from srb_cli.tables.words import TRUTHS, USUAL_MARKERS, are_logical

PieceLevels = tuple[list[str | None], Array]


def _number(label: str) -> Decimal | None:
    try:
        return Decimal(label) if numbers.is_plain(label) else None
    except InvalidOperation:
        return None


@structure
class Levels:
    """The first label is the reference."""

    labels: tuple[str, ...]

    @cached_property
    def _places(self) -> dict[object, int]:
        """Each label, and the number or truth that it stands for where no other label stands for the same."""
        meanings = [self._meaning(label) for label in self.labels]
        shared = Counter(meanings)
        places: dict[object, int] = {meaning: place for place, meaning in enumerate(meanings) if shared[meaning] == 1}
        return places | {label: place for place, label in enumerate(self.labels)}

    @cached_property
    def _boolean(self) -> bool:
        return _are_truths(self.labels)

    def _meaning(self, label: str) -> object:
        meaning = TRUTHS.get(label.lower()) if self._boolean else _number(label)
        return label if meaning is None else meaning

    def find(self, label: str | None) -> int:
        """The place of a label in any of its spellings, or -1."""
        if label is None:
            return -1
        return self._places[label] if label in self._places else self._places.get(self._meaning(label), -1)

    def require(self, label: str, name: str, flag: str) -> int:
        """The place of a level that the user typed."""
        alike = [place for place, other in enumerate(self.labels) if other.casefold() == label.strip().casefold()]
        if (place := self.find(label)) < 0 and len(alike) != 1:
            hint = suggestion(label, self.labels)
            raise InputError(f"{quoted(name)} has no level {quoted(label)} ({flag}) in the rows used. {hint}")
        return place if place >= 0 else alike[0]

    def starting_with(self, place: int) -> "Levels":
        return Levels((self.labels[place], *self.labels[:place], *self.labels[place + 1 :]))

    def recode(self, labels: Iterable[str | None]) -> Array:
        return np.array([self.find(label) for label in labels], np.intp)


def _are_truths(labels: Iterable[str]) -> bool:
    words = {label.lower() for label in labels}
    return words <= TRUTHS.keys() and any(word.isalpha() for word in words)


def merge_levels(name: str, pieces: Sequence[PieceLevels], declared: bool, notices: Notices) -> Levels:
    counts: Counter[str] = Counter()
    for labels, rows in pieces:
        counts.update({label: count for label, count in zip(labels, rows.tolist(), strict=True) if label and count})
        if len(counts) > limits.TERMS:
            raise too_many_levels(name)
    if _are_truths(counts):
        return _merge_truths(counts)
    values = {label: value for label in counts if (value := _number(label)) is not None}
    if not declared:
        _question_numbers(name, list(counts), len(values), notices)
    if len(values) == len(counts):
        return _merge_numbers(name, values, notices)
    alike = defaultdict(list)
    for label in sorted(counts):
        alike[" ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")].append(label)
    if twins := [label for labels in alike.values() if len(labels) > 1 for label in labels]:
        notices.warn(
            "similar_levels",
            f"{quoted(name)} has levels that differ only in letter case or width, blanks or a full stop, and they are "
            f"kept apart: {listed(twins)}. If they are the same, make them so in the file.",
        )
    return Levels(tuple(sorted(counts)))


def _merge_truths(counts: Counter[str]) -> Levels:
    """One level for each truth value: FALSE and TRUE, or else the commonest spelling, such as no and yes."""
    logical = are_logical({label.lower() for label in counts})
    spellings: dict[bool, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        truth = TRUTHS[label.lower()]
        spellings.setdefault(truth, str(truth).upper() if logical else label)
    return Levels(tuple(spellings[truth] for truth in sorted(spellings)))


def _merge_numbers(name: str, values: dict[str, Decimal], notices: Notices) -> Levels:
    """2 and 2.0 are one level. Codes stay as they are written: 007, 1.10 beside 1.1, and any too long for a float."""
    spellings = Counter(values.values())
    twins = sorted(label for label, value in values.items() if spellings[value] > 1 and value != value.to_integral())
    if twins:
        notices.warn(
            "similar_levels",
            f"{quoted(name)} has levels that are equal as numbers, and they are kept apart: {listed(twins)}.",
        )

    def spell(label: str) -> str:
        return label if label in twins or re.match("0[0-9]", label) or len(label) > 15 else format_number(float(label))

    spelled = {spell(label): value for label, value in values.items()}
    return Levels(tuple(sorted(spelled, key=lambda label: (spelled[label], label))))


def _question_numbers(name: str, labels: list[str], numeric: int, notices: Notices) -> None:
    """Text that is mostly numbers may be a number column that a few words turned into levels."""
    refuse_units(name, labels)
    if numeric <= max(MANY_LEVELS, len(labels) / 2):
        return
    words = [label for label in labels if _number(label) is None and label not in USUAL_MARKERS]
    if words:
        raise InputError(
            f"Column {quoted(name)} holds {numeric:,} different numbers and also text such as {quoted(words[0])}. "
            "Mend the text, declare it missing with --na, or treat the column as levels with --categorical."
        )
    notices.warn(
        "numbers_as_levels",
        f"{quoted(name)} is stored as text, so its {numeric:,} numbers are levels. Pass --categorical to confirm "
        "this, or store the column as numbers.",
    )
