"""A categorical variable's levels over the whole table: merged, ordered, and looked up."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.common.notices import Notices
from srb_cli.design.loading import too_many_levels
from srb_cli.design.screening import MANY_LEVELS, refuse_units
from srb_cli.design.values import NumberLabel, format_number
from srb_cli.formula.expressions import Variable
from srb_cli.formula.grouping import all_levels, makes_levels, reference_index
from srb_cli.formula.trees import Tree
from srb_cli.tables import names, numbers
from srb_cli.tables.words import LOGICAL_PAIRS, TRUTHS, USUAL_MARKERS, are_logical, pair_of

PieceLevels = tuple[list[str | None], Array]
# The last level of a random intercept, which stands for every level that the fit did not see.
NEW_LEVEL = "(new)"


def _number(label: str) -> Decimal | None:
    try:
        return Decimal(label) if numbers.is_plain(label) else None
    except InvalidOperation:
        return None


@structure
class Levels:
    """A factor's labels in order. The first is the reference."""

    labels: tuple[str, ...]
    # How the table wrote each, if not as its label: the level 0.5 as 0.50. None if that is unknown, as in format 1.
    spellings: tuple[str, ...] | None = ()
    # The labels as they stood before a reference was moved to the front, if one was.
    order: tuple[str, ...] = ()

    @property
    def own_order(self) -> tuple[str, ...]:
        """The labels in the order that tables and pictures show, whatever the reference."""
        return self.order or self.labels

    @cached_property
    def _indices(self) -> dict[object, int]:
        """Each label, and its other spellings and its value where no other label shares them."""
        written = self.spellings or self.labels
        meanings = [(index, key) for index, label in enumerate(written) for key in {self._plain(label), _number(label)}]
        shared = Counter(key for _, key in meanings)
        indices: dict[object, int] = {key: index for index, key in meanings if key is not None and shared[key] == 1}
        return indices | {label: index for index, label in enumerate(written)}

    @cached_property
    def _truths(self) -> dict[bool | None, int]:
        """Empty unless the levels are a false and a true."""
        seen = [label for label in self.labels if label != NEW_LEVEL]
        labels = seen if _are_truths(seen) else []
        return {TRUTHS[label.lower()]: index for index, label in enumerate(labels)}

    def _plain(self, label: str) -> str:
        return _spell(label.lower() if self._truths else label)

    def find(self, label: str | None) -> int:
        """The index of a label, or -1. 2.0 is the level 2, but 1.10 and 01 are codes of their own."""
        if label is None:
            return -1
        if label in self._indices:
            return self._indices[label]
        by_value = isinstance(label, NumberLabel) or (self.spellings is None and _number(label) is not None)
        return self._indices.get(_number(label) if by_value else self._plain(label), -1)

    def require(self, label: str, name: str, flag: str) -> int:
        """The index of a level that the user typed, in any spelling that fits only one."""
        alike = [index for index, other in enumerate(self.labels) if other.casefold() == label.strip().casefold()]
        index = self._truths.get(TRUTHS.get(label.lower()), self.find(NumberLabel(label)))
        if index < 0 and len(alike) != 1:
            hint = suggestion(label, self.labels)
            raise InputError(f"{quoted(name)} has no level {quoted(label)} ({flag}) in the rows used. {hint}")
        return index if index >= 0 else alike[0]

    def starting_with(self, index: int) -> "Levels":
        labels, spellings = (
            (*each[index : index + 1], *each[:index], *each[index + 1 :])
            for each in (self.labels, self.spellings or ())
        )
        return Levels(labels, spellings, self.own_order if index else self.order)

    def with_new_level(self) -> "Levels":
        spellings, order = ((*each, NEW_LEVEL) if each else () for each in (self.spellings, self.order))
        return Levels((*self.labels, NEW_LEVEL), spellings, order)

    def without_new_level(self) -> "Levels":
        return Levels(self.labels[:-1], (self.spellings or ())[:-1], self.order[:-1])

    def recode(self, labels: Iterable[str | None]) -> Array:
        """The index of each label's level, or -1, shape (labels,)."""
        labels = list(labels)
        pairs = self._spellings([label for label in labels if label]) if self._truths else ()
        indices = [
            self._truths.get(TRUTHS[label.lower()], -1) if label and label.lower() in pairs else self.find(label)
            for label in labels
        ]
        return np.array(indices, np.intp)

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


def settle_levels(
    factor: Variable, pieces: Sequence[PieceLevels], declared: bool, notices: Notices, defined: Tree | None = None
) -> Levels:
    """A factor's levels, in the order that the formula asks for, or the call that `defined` its column.

    As in R's glm(), a level with no row is dropped.
    """
    if makes_levels(tree := defined or factor.expression.tree):
        seen = {label for labels, rows in pieces for label, count in zip(labels, rows, strict=True) if label and count}
        if len(seen) > factor.most_levels:
            raise too_many_levels(factor)
        trees = tree, tree[1] if tree[0] in ("relevel", "treatment") else tree
        labels, order = (tuple(label for label in all_levels(each, seen) if label in seen) for each in trees)
        levels = Levels(labels, (), () if order == labels else order)
    else:
        levels = merge_levels(factor, pieces, declared or factor.random, notices)
    return levels.starting_with(reference_index(factor.reference, levels.labels)) if factor.reference else levels


def choose_references(levels: dict[Variable, Levels], references: Mapping[str, str]) -> None:
    """Apply --reference: in `levels`, move the named level of each named factor to the front."""
    by_name = {factor.name: factor for factor in levels}
    for name, label in references.items():
        found = names.matches(name, by_name)
        if len(found) != 1:
            raise InputError(
                f"--reference names {quoted(name)}, which is not a categorical predictor. "
                + (f"Those are {listed(by_name)}; " if by_name else "")
                + "--categorical makes a number column one."
            )
        if (factor := by_name[found[0]]).reference:
            raise InputError(f"--reference and the formula each choose the first level of {quoted(name)}. Keep one.")
        levels[factor] = levels[factor].starting_with(levels[factor].require(str(label), factor.name, "--reference"))


def merge_levels(factor: Variable, pieces: Sequence[PieceLevels], declared: bool, notices: Notices) -> Levels:
    """The sorted levels of a plain column, from each piece's labels and counts. `declared` is --categorical."""
    name, counts = factor.name, Counter[str]()
    written: set[str | None] = set()
    for labels, rows in pieces:
        counts.update(
            {str(label): count for label, count in zip(labels, rows.tolist(), strict=True) if label and count}
        )
        written.update(label for label in labels if not isinstance(label, NumberLabel))
        if len(counts) > factor.most_levels:
            raise too_many_levels(factor)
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
        shown = tuple(
            label
            if alike_in_value[values[label]] > 1 or re.match("0[0-9]", label) or len(label) > 15
            else format_number(float(label))
            for label in spellings
        )
        return Levels(shown, () if shown == spellings else spellings)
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
