"""Codes with labels, as Stata, SPSS and SAS keep them. Codes are stored, and spelled out when read as levels."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.tables import numbers, words
from srb_cli.tables.columns import Batch, Coded, Kind, Mapper, Piece, Wanted
from srb_cli.tables.formats.parquet import ParquetFile
from srb_cli.tables.names import tidy
from srb_cli.tables.words import Markers

Labels = dict[Any, str]


def _spell(code: object) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")


@structure
class LabelSummary:
    """By column: its codes with their labels, or the name of the labels that it lacks, and the codes that occur."""

    labels: dict[str, list[tuple[Any, str]]]
    lost: dict[str, str]
    codes: dict[str, list[Any]]
    fractional: list[str]
    weights: str | None


def _distinct(labels: Labels) -> Labels:
    """Two codes never become one level: not by sharing a label, nor by one's label being the other's digits."""
    labels = {code: tidy(label) or _spell(code) for code, label in labels.items()}
    counts = Counter(labels.values())
    return {code: f"{label} ({_spell(code)})" if counts[label] > 1 else label for code, label in labels.items()}


@dataclass
class LabelledPiece(Piece):
    piece: Piece
    label: str
    labels: dict[str, Labels]
    levels: frozenset[str]
    whole: frozenset[str]
    markers: Markers

    def __post_init__(self) -> None:
        self.rows = self.piece.rows

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        batch = self.piece.read(wanted, limit)
        columns = dict(batch.columns)
        for name, kind in wanted.items():
            if name in self.labels and kind == Kind.TEXT:
                columns[name] = self._spelled(name, words.coded(batch, name))
            elif name in self.levels and kind == Kind.RAW:
                columns[name] = Batch(0, {name: self._spelled(name, words.coded(batch, name))}).series(name)
            elif name in self.whole and kind == Kind.RAW:
                columns[name] = batch.series(name).cast(pl.Int64)
            elif name in self.levels and kind == Kind.NUMBER:
                self._refuse_other_numbers(name)
        return Batch(batch.height, columns)

    def _spelled(self, name: str, column: Coded) -> Coded:
        labels = self.labels[name]
        codes = column.label_series().to_list()
        taken = set(labels.values())
        spelled = [
            None if code is None else labels.get(code) or _spell(code) + " (no label)" * (_spell(code) in taken)
            for code in codes
        ]
        return Coded(column.codes, [None if label in self.markers.in_text else label for label in spelled])

    def _refuse_other_numbers(self, name: str) -> None:
        for code, label in self.labels[name].items():
            if numbers.is_plain(label) and float(label) != code:
                raise InputError(
                    f"Column {quoted(name)} of {format_path(self.label)} is needed as numbers, but its code "
                    f"{_spell(code)} is labelled {quoted(label)}. Store the numbers that are meant, or pass "
                    "--no-labels for the codes."
                )


class LabelledFile(ParquetFile):
    """A column is levels if each of its values has a label. With only some, as for a top code, it stays numbers."""

    def __init__(self, path: str, label: str, summary: LabelSummary, options: ReadOptions, notices: Notices) -> None:
        super().__init__(path, label, options, notices)
        originals, markers = self.layout.originals, self.layout.markers
        self._whole = frozenset(
            name
            for name, kind in self.kinds.items()
            if kind == Kind.NUMBER and originals[name] not in summary.fractional
        )
        self.weights = next((name for name, each in originals.items() if each == summary.weights), None)
        self.non_predictors = {self.weights: "the file's weights"} if self.weights else {}
        self._lost = {name: summary.lost[each] for name, each in originals.items() if each in summary.lost}
        self._labels: dict[str, Labels] = {}
        # The labels that occur in columns that stay numbers.
        self._partial: dict[str, Labels] = {}
        for name, original in originals.items():
            text = self.kinds[name] == Kind.TEXT
            # Missing codes such as .a have labels too.
            given = {code: word for code, word in summary.labels.get(original, ()) if isinstance(code, str) == text}
            if not given or self.kinds[name] == Kind.DATE:
                continue
            self._labels[name] = labels = _distinct(
                {tidy(code) if text else code: given[code] for code in sorted(given)}
            )
            codes = {code for code in summary.codes[original] if code not in markers.numbers}
            if text or (codes and codes <= labels.keys()):
                self.kinds[name] = Kind.TEXT
                self.categories |= {name}
            elif met := {code: word for code, word in labels.items() if code in codes}:
                self._partial[name] = met

    def report(self, name: str, kind: Kind, notices: Notices) -> None:
        if kind == Kind.NUMBER and name in self._partial:
            met = self._partial[name]
            notices.warn(
                "partly_labelled",
                f"{quoted(name)} is read as numbers, as only some of its values have a label: "
                f"{listed((f'{_spell(code)} = {word}' for code, word in met.items()), 4)}. If one means missing, "
                f"pass it, as in --na {_spell(max(met))}; for levels, pass --categorical; if all is well, --no-labels.",
            )
        elif kind == Kind.NUMBER and name in self._lost and name in self._whole:
            notices.warn(
                "labels_not_found",
                f"{quoted(name)} is read as numbers, as its value labels {quoted(self._lost[name])} are not in "
                f"{format_path(self.label)}. For levels, pass --categorical; if they are numbers, --no-labels.",
            )
        elif kind == Kind.TEXT and name in self.categories:
            notices.note("value_labels", "Value labels are read as levels; --no-labels reads the codes instead.")

    def category_orders(self) -> dict[str, list[str]]:
        return {name: list(self._labels[name].values()) for name in self.categories}

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        shared = (self.label, self._labels, self.categories, self._whole, self.layout.markers)
        return [LabelledPiece(piece, *shared) for piece in super().pieces(columns, piece_bytes, mapper)]
