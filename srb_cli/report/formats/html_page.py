"""A page as HTML. It takes its colours from what is around it, so that it suits a dark notebook too."""

from collections.abc import Sequence

from srb_cli.report.formats.escaping import for_html
from srb_cli.report.formats.page import Page

STYLES = {"bold": "font-weight:bold", "dim": "opacity:0.7"}
RULE = "border-top:1px solid"
WARNING = "border-left:3px solid #D55E00;padding-left:0.5em"


class HtmlPage(Page):
    def __init__(self, *, whole: bool = False) -> None:
        """A `whole` page is a file of its own."""
        super().__init__()
        self._start = b'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>srb</title>\n' * whole

    def gap(self) -> None:
        self._add('<div style="height:0.7em"></div>')

    def say(self, text: str, style: str = "", label: str = "") -> None:
        if not text:
            return
        content, look = for_html(text), WARNING if label == "Warning" else STYLES.get(style, "")
        if label:
            content = f'<b style="flex:0 0 7em">{for_html(label)}</b><span>{content}</span>'
        self._add(
            f'<div style="display:flex;{look}">{content}</div>' if label else f'<div style="{look}">{content}</div>'
        )

    def footnote(self, text: str, mark: str = "") -> None:
        raised = f"<sup>{for_html(mark)}</sup> " if mark else ""
        self._add(f'<div style="{STYLES["dim"]}">{raised}{for_html(text)}</div>')

    def table(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        dim: Sequence[int] = (),
        marks: Sequence[str] = (),
        rules: Sequence[int] = (),
    ) -> None:
        side = "center;padding:0 0.6em" if rules else "right;padding-left:1em"

        def line(tag: str, row: Sequence[str], mark: str, style: str = "") -> str:
            cells = [*map(for_html, row), *[f"<sup>{for_html(mark)}</sup>"] * bool(marks)]
            looks = [
                f"text-align:left;white-space:{'pre' if rules else 'pre-wrap'}",
                *[f"text-align:{side};white-space:nowrap"] * len(cells),
            ]
            parts = (f'<{tag} style="{look}">{cell}</{tag}>' for cell, look in zip(cells, looks, strict=False))
            return f'<tr style="{style}">{"".join(parts)}</tr>'

        self._add(
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;'
            'margin:0 0 0.3em;font-variant-numeric:tabular-nums">'
        )
        self._add(f"<thead>{line('th', header, '')}</thead><tbody>")
        for index, row in enumerate(rows):
            self._add(
                line(
                    "td",
                    row,
                    marks[index] if marks else "",
                    STYLES["dim"] if index in dim else RULE * (index in (0, *rules)),
                )
            )
        self._add("</tbody></table>")

    def render(self) -> bytes:
        return self._start + b'<div class="tex2jax_ignore mathjax_ignore">\n' + super().render() + b"</div>\n"
