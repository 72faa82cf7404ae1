"""How a text table writes its numbers and dates: the evidence of each file, and one decision for all of them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from srb_cli.common.classes import structure
from srb_cli.common.errors import listed, quoted
from srb_cli.tables import numbers, words
from srb_cli.tables.columns import Kind
from srb_cli.tables.text import dates
from srb_cli.tables.text.cells import Style, all_plain


@dataclass
class Evidence:
    """What the sampled cells of one column in one file show."""

    # Whether polars can parse them as they stand.
    plain: bool = True
    # The decimal mark that most of them prove, and a number with each mark in it.
    decimal: str | None = None
    examples: dict[str, str] = field(default_factory=dict)
    # Whether they have a percent sign. Zeros count apart, as they are the same either way.
    percents: frozenset[bool] = frozenset()
    zero_percents: frozenset[bool] = frozenset()
    currencies: frozenset[str] = frozenset()
    leading_zero: str | None = None
    shortest: int = 0
    has_words: bool = False
    day_first: bool | None = None
    short_year: str | None = None
    pair: tuple[str, ...] | None = None

    @classmethod
    def of(cls, cells: Sequence[str], kind: Kind) -> Evidence:
        found = cls(not cells or (kind == Kind.NUMBER and all_plain(cells)))
        if kind == Kind.DATE:
            found.day_first = dates.proven_day_first(cells)
            found.short_year = next(filter(dates.has_short_year, cells), None)
        elif kind == Kind.NUMBER:
            found._inspect_numbers(cells)
        elif kind == Kind.BOOLEAN:
            found.pair = words.pair_of(cells)
        return found

    def _inspect_numbers(self, cells: Sequence[str]) -> None:
        self.leading_zero = next((cell for cell in cells if cell[0] == "0" and cell[1:] and cell.isdigit()), None)
        self.shortest = min(map(len, cells), default=0)
        if self.plain:
            self.decimal = "." if any("." in cell and numbers.possible_marks(cell) == "." for cell in cells) else None
            self.percents, self.zero_percents = frozenset([False] * any(map(float, cells))), frozenset([False])
        else:
            fitting = list(filter(numbers.is_number, cells))
            self.has_words, cells = len(fitting) < len(cells), fitting
            proof = numbers.proven_marks(cells)
            self.decimal = max(proof, key=proof.__getitem__, default=None)
            normal = [cell.translate(numbers.TRANSLATION) for cell in cells]
            self.percents = frozenset("%" in cell for cell in normal if re.search("[1-9]", cell))
            self.zero_percents = frozenset("%" in cell for cell in normal)
            self.currencies = frozenset(sign for cell in normal for sign in re.findall(numbers.CURRENCY, cell))
        for mark in "." if self.plain else ".,":
            if example := next((cell for cell in cells if mark in cell), None):
                self.examples[mark] = example


@structure
class FileEvidence:
    """One text file's evidence, by the table's names."""

    delimiter: str
    columns: Mapping[str, Evidence]
    from_workbook: bool = False


def _marks(evidence: Iterable[Evidence]) -> set[str]:
    return {each.decimal for each in evidence if each.decimal}


def settle(files: Sequence[FileEvidence], decimal: str | None) -> list[dict[str, Style]]:
    """The styles of each file's columns. They differ only where the files prove that they do."""
    columns: dict[str, list[Evidence]] = {}
    for file in files:
        for name, evidence in file.columns.items():
            columns.setdefault(name, []).append(evidence)
    proven = _marks(evidence for column in columns.values() for evidence in column)
    marks = {name: _marks(column) for name, column in columns.items()}
    shared = {name: _shared_style(column) for name, column in columns.items()}
    commas = {name for name, column in columns.items() if any("," in each.examples for each in column)}
    # Files with another delimiter come from another program, whose mark says nothing of this one's.
    apart = any(len(each) > 1 for each in marks.values()) or len({file.delimiter for file in files}) > 1
    styles = []
    for file in files:
        own, settled = _marks(file.columns.values()), {}
        for name, evidence in file.columns.items():
            candidates = (_marks([evidence]) or own) if apart else (marks[name] or proven)
            # Semicolons come from places where a point may group thousands; tabs come from everywhere.
            doubtful = (
                bool(candidates)
                or (apart and "," in proven)
                or file.delimiter == ";"
                or (file.delimiter != "," and name in commas)
            )
            mark = decimal or (min(candidates) if len(candidates) == 1 else None if doubtful else ".")
            if file.from_workbook:
                # Numbers that a workbook holds as text prove nothing, so a comma in one is never guessed at.
                mark, candidates = decimal or ".", set()
            style = shared[name]
            settled[name] = replace(
                style,
                decimal=mark,
                assumed=not (decimal or candidates) and (file.delimiter != "," or file.from_workbook),
                proven=len(candidates) == 1,
                day_first=style.day_first if evidence.day_first is None else evidence.day_first,
                plain=evidence.plain and style.percents != {True},
                pair=evidence.pair,
                notes=tuple(_notes(evidence, mark)),
            )
        styles.append(settled)
    return styles


def _shared_style(column: Sequence[Evidence]) -> Style:
    percents = frozenset(sign for each in column for sign in each.percents)
    percents = percents or frozenset(sign for each in column for sign in each.zero_percents)
    currencies = frozenset(sign for each in column for sign in each.currencies)
    orders = {each.day_first for each in column} - {None}
    short_year = next((each.short_year for each in column if each.short_year), None)
    warnings = []
    if short_year:
        warnings.append(
            f"two-digit years, as in {quoted(short_year)}, are read as 1970 to 2069; for others, save four digits"
        )
    if len(percents) > 1:
        warnings.append("only some values have a percent sign, and only those are divided by 100")
    if len(currencies) > 1:
        warnings.append(f"the currencies {listed(sorted(currencies))} are mixed, and are not converted")
    return Style(
        day_first=orders.pop() if len(orders) == 1 else None,
        percents=percents or None,
        currencies=currencies if percents else None,
        short_years=bool(short_year),
        warnings=tuple(warnings),
    )


def _notes(evidence: Evidence, decimal: str | None) -> Iterator[tuple[str, str]]:
    group = "." if decimal == "," else ","
    if decimal and (example := evidence.examples.get(group)):
        yield group, f"the '{group}' in {quoted(example)} is read as a thousands separator (see --decimal)"
    if True in evidence.zero_percents:
        yield "%", "percentages are read as fractions, 12% as 0.12"
    if evidence.leading_zero:
        yield "0", f"{quoted(evidence.leading_zero)} is read as a number; if it is a code, pass --categorical"
