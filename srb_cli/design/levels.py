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
from srb_cli.design.values import NumberLabel, format_number
from srb_cli.tables import numbers
from srb_cli.tables.words import LOGICAL_PAIRS, TRUTHS, USUAL_MARKERS, are_logical, pair_of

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
    # How the table wrote each, if not as its label: the level 0.5 as 0.50. None if that is unknown, as in format 1.
    spellings: tuple[str, ...] | None = ()

    @cached_property
    def _places(self) -> dict[object, int]:
        """Each label, and its other spellings and its value where no other label shares them."""
        written = self.spellings or self.labels
        meanings = [(place, key) for place, label in enumerate(written) for key in {self._plain(label), _number(label)}]
        shared = Counter(key for _, key in meanings)
        places: dict[object, int] = {key: place for place, key in meanings if key is not None and shared[key] == 1}
        return places | {label: place for place, label in enumerate(written)}

    @cached_property
    def _truths(self) -> dict[bool | None, int]:
        """Empty unless the levels are a false and a true."""
        labels = self.labels if _are_truths(self.labels) else ()
        return {TRUTHS[label.lower()]: place for place, label in enumerate(labels)}

    def _plain(self, label: str) -> str:
        return _spell(label.lower() if self._truths else label)

    def find(self, label: str | None) -> int:
        """The place of a label, or -1. 2.0 is the level 2, but 1.10 and 01 are codes of their own."""
        if label is None:
            return -1
        if label in self._places:
            return self._places[label]
        by_value = isinstance(label, NumberLabel) or (self.spellings is None and _number(label) is not None)
        return self._places.get(_number(label) if by_value else self._plain(label), -1)

    def require(self, label: str, name: str, flag: str) -> int:
        """The place of a level that the user typed, in any spelling that fits only one."""
        alike = [place for place, other in enumerate(self.labels) if other.casefold() == label.strip().casefold()]
        place = self._truths.get(TRUTHS.get(label.lower()), self.find(NumberLabel(label)))
        if place < 0 and len(alike) != 1:
            hint = suggestion(label, self.labels)
            raise InputError(f"{quoted(name)} has no level {quoted(label)} ({flag}) in the rows used. {hint}")
        return place if place >= 0 else alike[0]

    def starting_with(self, place: int) -> "Levels":
        labels, spellings = (
            (*each[place : place + 1], *each[:place], *each[place + 1 :])
            for each in (self.labels, self.spellings or ())
        )
        return Levels(labels, spellings)

    def recode(self, labels: Iterable[str | None]) -> Array:
        labels = list(labels)
        pairs = self._spellings([label for label in labels if label]) if self._truths else ()
        places = [
            self._truths.get(TRUTHS[label.lower()], -1) if label and label.lower() in pairs else self.find(label)
            for label in labels
        ]
        return np.array(places, np.intp)

    def _spellings(self, labels: list[str]) -> tuple[str, ...]:
        """The words in which a column writes our two levels. A 0 among its Y and N is a third code."""
        pair = pair_of(labels) or ()
        if self.labels[0] in ("FALSE", "TRUE"):
            # Booleans have these names however the fit's table spelled them.
            return (*pair, *(word for logical in LOGICAL_PAIRS for word in logical))
        # One letter or digit alone may be a new code.
        return pair if len(labels) > 1 or any(label[1:] or isinstance(label, NumberLabel) for label in labels) else ()


def _spell(label: str) -> str:
    """2.0 and 2 are one level. Codes stay as they are written: 007, 1.10, 1E3, and any too long for a float."""
    if len(label) > 15 or not re.fullmatch(
        r"[-+]?(?:(?:0|[1-9][0-9]*)(?:\.0*)?|[0-9](?:\.[0-9]+)?[eE][-+][0-9]{1,2})", label
    ):
        return label
    return format_number(float(label))


def _are_truths(labels: Iterable[str]) -> bool:
    """Whether they are of one pair, or at least one word for each truth, so that merging joins no different codes."""
    words = {label.lower() for label in labels}
    if not (words <= TRUTHS.keys() and any(map(str.isalpha, words))):
        return False
    return pair_of(words) is not None or len({TRUTHS[word] for word in words}) == len(words)


def merge_levels(name: str, pieces: Sequence[PieceLevels], declared: bool, notices: Notices) -> Levels:
    counts: Counter[str] = Counter()
    written: set[str | None] = set()
    for labels, rows in pieces:
        counts.update(
            {str(label): count for label, count in zip(labels, rows.tolist(), strict=True) if label and count}
        )
        written.update(label for label in labels if not isinstance(label, NumberLabel))
        if len(counts) > limits.TERMS:
            raise too_many_levels(name)
    if _are_truths(counts):
        return _merge_truths(counts)
    values = {label: value for label in counts if (value := _number(label)) is not None}
    # A number that one file stores as such is the 01 or the 1.10 that another writes, if there is only one.
    texts = Counter(value for label, value in values.items() if label in written)
    for label in [label for label, value in values.items() if label not in written and texts[value] == 1]:
        del counts[label], values[label]
    if not declared:
        _question_numbers(name, list(counts), len(values), notices)
    if len(values) == len(counts):
        values = {_spell(label): value for label, value in values.items()}
        _question_twins(name, values, notices)
        spellings, alike_in_value = (
            tuple(sorted(values, key=lambda label: (values[label], label))),
            Counter(values.values()),
        )
        # As in R, a level is named for its number, unless that would lose a code's zeros or digits.
        names = tuple(
            label
            if alike_in_value[values[label]] > 1 or re.match("0[0-9]", label) or len(label) > 15
            else format_number(float(label))
            for label in spellings
        )
        return Levels(names, () if names == spellings else spellings)
    _question_twins(name, values, notices)
    if len({pair_of([label]) for label in counts}) > 1 and all(label.lower() in TRUTHS for label in counts):
        notices.warn(
            "similar_levels",
            f"{quoted(name)} has the levels {listed(sorted(counts))}, and they are kept apart. If they only mean yes "
            "and no, spell them in one way.",
        )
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


def _question_twins(name: str, values: dict[str, Decimal], notices: Notices) -> None:
    spellings = Counter(values.values())
    if twins := sorted((value, label) for label, value in values.items() if spellings[value] > 1):
        notices.warn(
            "similar_levels",
            f"{quoted(name)} has levels that are equal as numbers, and they are kept apart: "
            f"{listed(label for _, label in twins)}. If they are the same, write them in one way in every file.",
        )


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
