"""How a column's values are spelled as the labels of levels."""

from __future__ import annotations

import datetime

from srb_cli.common.deferred import pl


def format_number(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


class NumberLabel(str):
    """A level that was stored as a number, so that its digits are ours: it may be the 01 or the 1.10 of a text file."""


def label_texts(labels: pl.Series | list[str | None]) -> list[str | None]:
    """Levels as text, spelled alike whatever type the file gave them."""

    def spell(label: object) -> str | None:
        if isinstance(label, bool):
            return str(label).upper()
        if isinstance(label, datetime.datetime):
            return label.isoformat(" ").removesuffix(" 00:00:00")
        if isinstance(label, int | float):
            return NumberLabel(format_number(label) if isinstance(label, float) else label)
        return None if label is None else str(label)

    if isinstance(labels, list):
        return labels
    if labels.dtype == pl.Float32:
        labels = labels.cast(pl.String).cast(pl.Float64)
    return labels.to_list() if labels.dtype == pl.String else [spell(label) for label in labels]
