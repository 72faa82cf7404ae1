"""The groups of --by: a code for each row, and one order however the table is cut."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.encoder import Encoder
from srb_cli.design.levels import Levels
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.postfit.columns import ColumnValues
from srb_cli.postfit.new_rows import PRIVATE, Columns
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.table import Table

# A label for each column, with None for a missing value.
Key = tuple[str | None, ...]
TRUTHS = Levels(("FALSE", "TRUE"))


@structure
class Grouping:
    # By column: the levels, if any are known, whose spellings its labels take.
    spellings: dict[str, Levels]

    @classmethod
    def of(cls, table: Table, by: Sequence[str], *encoders: Encoder) -> Grouping:
        known = {name: levels for each in encoders[::-1] for name, levels in ColumnValues(each).levels.items()}
        spellings = {}
        for name in table.resolve_all(by, "--by"):
            if table.kind(name) == Kind.NESTED:
                raise InputError(f"--by names {quoted(name)}, which holds nested values. Flatten it.")
            spellings[name] = known.get(name, TRUTHS if table.kind(name) == Kind.BOOLEAN else Levels(()))
        return cls(spellings)

    @property
    def columns(self) -> Columns:
        return {f"{PRIVATE}by {name}": (name, Kind.TEXT) for name in self.spellings}

    def codes(self, batch: Batch) -> tuple[Array, list[Key]]:
        """Each row's group, and the labels of the groups that have rows."""
        codes = np.zeros(batch.height, np.intp)
        keys: list[Key] = [()] if batch.height else []
        for column, levels in zip(self.columns, self.spellings.values(), strict=True):
            coded = Variables(batch).coded(Expression.of_name(column))
            indices: dict[str | None, int] = {}
            recode = [indices.setdefault(_spell(label, levels), len(indices)) for label in label_texts(coded.labels)]
            labels = list(indices)
            present, codes = _compact(codes * len(labels) + np.array(recode, np.intp)[coded.codes])
            keys = [(*keys[code // len(labels)], labels[code % len(labels)]) for code in present.tolist()]
        return codes, keys


def _compact(codes: Array) -> tuple[Array, Array]:
    if codes.max(initial=0) > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    seen = np.bincount(codes) > 0
    return np.flatnonzero(seen), (seen.cumsum() - 1)[codes]


def _spell(label: str | None, levels: Levels) -> str | None:
    if (index := levels.find(label)) >= 0:
        return levels.labels[index]
    return label and re.sub(r"^(-?[0-9]+)\.0+$", r"\1", label)


def in_order(keys: Sequence[Key], known: Sequence[str] = ()) -> list[int]:
    """The indices that sort the keys: `known` labels, numbers and bands by size, then text, and missing values."""
    indices = {label: index for index, label in enumerate(known)}

    def rank(label: str | None) -> tuple[int, float, str]:
        if label is None or label in indices:
            return (3, 0, "") if label is None else (0, indices[label], "")
        if band := band_ends(label):
            return 1, band[0], label
        return (1, float(label), label) if is_plain(label) else (2, 0, label)

    return sorted(range(len(keys)), key=lambda index: [rank(label) for label in keys[index]])


def band_ends(label: str) -> tuple[float, float] | None:
    """The two numbers of a label such as (18,25]."""
    ends = label[1:-1].split(",") if label.startswith(("(", "[")) and label.endswith((")", "]")) else []
    sound = len(ends) == 2 and all(is_plain(end) or end in ("Inf", "-Inf") for end in ends)
    return (float(ends[0]), float(ends[1])) if sound else None
