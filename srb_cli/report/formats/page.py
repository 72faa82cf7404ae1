"""Lines of text and aligned tables, styled by rich on a terminal.

Columns are aligned here since rich's own table takes longer over 500 terms than fitting them does.
"""

import shutil
import sys
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

from srb_cli.common.notices import Notice
from srb_cli.report.formats.escaping import visible

PLAIN_WIDTH = 80
WIDEST = 120
LABEL_WIDTH = 11
NARROWEST_NAMES = 16


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    if value and 1e-4 <= abs(value) < 1e7:
        whole_digits = int(f"{value:.{digits - 1}e}".partition("e")[2]) + 1
        return f"{value:.{max(digits - whole_digits, 0)}f}"
    return f"{value:.{digits - 1}e}" if value else "0"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.10g}%"


class Page:
    """Plain text. A subclass for each kind of markup takes the same calls, and escapes all that it is given."""

    def __init__(self, on_terminal: bool = False) -> None:
        self.on_terminal = on_terminal
        self.width = min(shutil.get_terminal_size().columns, WIDEST) if on_terminal else PLAIN_WIDTH
        self._lines: list[tuple[str, str]] = []

    @property
    def for_publication(self) -> bool:
        """Whether the page has markup, and so is likely to go into a document."""
        return type(self) is not Page

    def _add(self, line: str) -> None:
        self._lines.append((line, ""))

    @staticmethod
    def _with_marks(header: Sequence[str], rows: Sequence[Sequence[str]], marks: Sequence[str]) -> list[Sequence[str]]:
        if not marks:
            return [header, *rows]
        return [[*row, mark] for row, mark in zip((header, *rows), ("", *marks), strict=True)]

    def gap(self) -> None:
        self._add("")

    def footnote(self, text: str, mark: str = "") -> None:
        """Under a table, for the rows that carry the mark, or for all."""
        self.say(f"{mark}: {text}" if mark else text, "dim")

    def notices(self, warnings: Sequence[Notice], notes: Sequence[Notice] = ()) -> None:
        if warnings or notes:
            self.gap()
        for label, notices in (("Note", notes), ("Warning", warnings)):
            for notice in notices:
                self.say(notice.message, label=label)

    def say(self, text: str, style: str = "", label: str = "") -> None:
        indent = LABEL_WIDTH if label else 0
        # Neither a name nor "name = level" is broken. `visible` leaves no NUL in the text, so that can bind them.
        bound, width = visible(text).replace(" = ", "\0=\0"), max(self.width - indent, 20)
        lines = textwrap.wrap(bound, width, break_long_words=False, break_on_hyphens=False)
        lines = [line.replace("\0", " ") for line in lines]
        self._lines += [((label if not index else "").ljust(indent) + line, style) for index, line in enumerate(lines)]

    def name_files(self, files: Sequence[str]) -> None:
        if files := ["standard input" if file == "-" else file for file in files]:
            self.say(", ".join(files) if len(files) <= 3 else f"{len(files):,} files, from {files[0]} on", label="Data")

    def table(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        dim: Sequence[int] = (),
        marks: Sequence[str] = (),
        rules: Sequence[int] = (),
    ) -> None:
        """The first column is names. One that is too long takes a line of its own, and is never cut or wrapped.

        `dim` and `rules` are indices of rows: those to grey out, and those with a line above them. A table with rules
        sets models side by side, and its cells are centred.
        """
        lines = [list(map(visible, row)) for row in self._with_marks(header, rows, marks)]
        names = [row[0] for row in lines]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)][1:]
        narrowest = NARROWEST_NAMES * (2 if rules else 1)
        room = min(max(map(cell_len, names)), max(self.width - sum(widths) - 2 * len(widths), narrowest))
        for index, (name, row) in enumerate(zip(names, lines, strict=True)):
            style = "bold" if not index else "dim" if index - 1 in dim else ""
            if cell_len(name) > room:
                self._lines.append((name, style))
                name = ""
            cells = ""
            for cell, width in zip(row[1:], widths, strict=True):
                spare = width - cell_len(cell)
                after = spare // 2 if rules else 0
                cells += " " * (2 + spare - after) + cell + " " * after
            self._lines.append(((name + " " * (room - cell_len(name)) + cells).rstrip(), style))
            if not index or index in rules:
                self._lines.append(("-" * (room + len(cells)), "dim"))

    def render(self) -> bytes:
        if not self.on_terminal:
            return "".join(f"{text}\n" for text, _ in self._lines).encode()
        from rich.console import Console
        from rich.text import Text

        console = Console(file=sys.stdout, soft_wrap=True)
        with console.capture() as capture:
            console.print(Text("\n").join(Text(text, style) for text, style in self._lines))
        return capture.get().encode(sys.stdout.encoding, "backslashreplace")
