"""A page as Markdown, with GitHub's tables."""

from collections.abc import Sequence

from srb_cli.report.formats.escaping import for_markdown
from srb_cli.report.formats.page import Page


class MarkdownPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self._in_list = False

    def gap(self) -> None:
        self._in_list = False
        if self._lines and self._lines[-1][0]:
            self._add("")

    def say(self, text: str, style: str = "", label: str = "") -> None:
        """Lines with labels become a list. A blank label carries on the line before."""
        if not (text := for_markdown(text)):
            return
        if not (label and self._in_list):
            self.gap()
        if label.strip():
            self._add(f"- **{for_markdown(label)}:** {text}")
        else:
            self._add(f"  - {text}" if self._in_list else f"**{text}**" if style == "bold" else text)
        self._in_list |= bool(label.strip())

    def table(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        dim: Sequence[int] = (),
        marks: Sequence[str] = (),
        rules: Sequence[int] = (),
    ) -> None:
        lines = [
            [cell if cell == "-" else for_markdown(cell) for cell in row]
            for row in self._with_marks(header, rows, marks)
        ]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(
            1,
            [
                ":".ljust(widths[0], "-"),
                *(":" * bool(rules) + ":".rjust(width - bool(rules), "-") for width in widths[1:]),
            ],
        )
        self.gap()
        for name, *cells in lines:
            self._add(f"| {' | '.join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])} |")
