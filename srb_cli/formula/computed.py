"""An expression's value on some rows."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.formula.settings import Constant
from srb_cli.tables.numbers import is_plain


class Computed(NamedTuple):
    """An expression's values. NaN is missing where `missing` says so, and elsewhere undefined, as log(-1) is."""

    # Float64, and for text the indices in `labels`. A constant has no axis.
    values: Array
    missing: Array | None = None
    # They may repeat.
    labels: Sequence[str] | None = None
    truth: bool = False

    def as_levels(self) -> "Computed":
        if self.labels is not None:
            return self
        distinct, indices = np.unique(self.values, return_inverse=True)
        labels = [label_of(bool(value) if self.truth else value) for value in distinct[~np.isnan(distinct)].tolist()]
        return Computed(
            np.where(np.isnan(self.values), np.nan, indices.reshape(self.values.shape)), self.missing, labels
        )

    def codes(self) -> Array:
        """The indices in the labels, and one past the last for no value."""
        return np.fmin(self.values, len(self.labels or ())).astype(np.intp)

    def looked_up(self, table: Sequence[float] | Array) -> Array:
        """From a number for each label to one for each row."""
        return np.asarray(np.append(table, np.nan)[self.codes()])

    def relabelled(self, labels: Sequence[str | None]) -> "Computed":
        """The same rows with a new label for each of the old. None makes its rows missing."""
        indices = {
            label: index for index, label in enumerate(dict.fromkeys(each for each in labels if each is not None))
        }
        values = self.looked_up([np.nan if label is None else indices[label] for label in labels])
        return Computed(values, either([self.missing, np.isnan(values) & ~np.isnan(self.values)]), list(indices))


def either(masks: Iterable[Array | None]) -> Array | None:
    """The union of the masks, or None if that is empty."""
    present = [mask for mask in masks if mask is not None and mask.any()]
    return reduce(np.logical_or, present) if present else None


def label_of(value: Constant) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        # With R's 15 digits, 0.1 + 0.2 is the level 0.3. Whole numbers may be codes, and keep every digit.
        return str(int(value)) if value.is_integer() and abs(value) < 1e17 else f"{value:.15g}".replace("inf", "Inf")
    return "NA" if value is None else value


def number_in(label: str) -> float:
    return float(label) if is_plain(label) else np.nan
