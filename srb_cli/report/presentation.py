"""What every command's result can do. A subclass says how it is written, drawn and listed, and gets each format."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self, TypeVar

from srb_cli.common.deferred import pl, require_extra
from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notice, Notices
from srb_cli.common.outputs import Outputs
from srb_cli.common.progress import Progress
from srb_cli.report.formats.page import Page
from srb_cli.results.fit import to_document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


PICTURE_FORMATS = ("png", "svg", "pdf")


def check_picture(path: str) -> str:
    """The format that a picture's name asks for, if it can be drawn."""
    if (ending := os.path.splitext(path)[1][1:].lower()) not in PICTURE_FORMATS:
        raise InputError(f"--plot {format_path(path)} must end in .png, .svg or .pdf.")
    require_extra("matplotlib", "plot", "A picture")
    return ending


def new_page(format_name: str, *, whole: bool = False) -> Page:
    """An empty page of "markdown", "latex" or "html". A `whole` one is for a file of its own."""
    from srb_cli.report.formats.html_page import HtmlPage
    from srb_cli.report.formats.latex_page import LatexPage
    from srb_cli.report.formats.markdown_page import MarkdownPage

    return HtmlPage(whole=whole) if format_name == "html" else LatexPage() if format_name == "latex" else MarkdownPage()


class Presentable(ABC):
    warnings: list[Notice]
    notes: list[Notice]

    @classmethod
    def _of(cls, document: Any, **changes: Any) -> Self:
        """From the plain data class that this class extends. A document is made below `report`, and cannot print."""
        return cls(**{each.name: getattr(document, each.name) for each in fields(document)} | changes)

    @abstractmethod
    def _write(self, page: Page) -> None:
        """Put the report for people on the page, whatever its markup."""

    @abstractmethod
    def _draw(self, figure: "Figure") -> None:
        """Draw the picture of `--plot`. Matplotlib is an extra, so the drawing code is imported only here."""

    @abstractmethod
    def _rows(self) -> list[dict[str, Any]]:
        """The rows of `--format csv`."""

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        return to_document(self)

    def to_frame(self) -> Any:
        """What `--format csv` prints, as a polars frame."""
        return pl.DataFrame(self._rows(), infer_schema_length=None)

    def __str__(self) -> str:
        return self._render(Page())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The report as a notebook shows it, to be put into a web page."""
        return self._render(new_page("html"))

    def to_markdown(self) -> str:
        """What `--format markdown` prints."""
        return self._render(new_page("markdown"), notes=False)

    def to_latex(self) -> str:
        """What `--format latex` prints."""
        return self._render(new_page("latex"), notes=False)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The picture of `--plot`, as a matplotlib figure. With a path, it is also written as PNG, SVG or PDF."""
        ending = check_picture(os.fspath(path or "figure.png"))
        from srb_cli.report.pictures.drawing import make_picture, save_picture

        if path is None:
            return make_picture(self._draw)
        with Outputs({"--plot": path}, []) as outputs, outputs.open("--plot") as file:
            return save_picture(self._draw, file, ending)

    def _render(self, page: Page, *, notes: bool = True) -> str:
        """The report with its warnings and, as Python has no standard error on which they would be seen, its notes."""
        self._write(page)
        page.notices(self.warnings, self.notes if notes else ())
        return page.render().decode().rstrip("\n")


Presented = TypeVar("Presented", bound=Presentable)


def plotted(
    run: Callable[[Mapping[str, Any], Progress, Notices], Presented], arguments: Mapping[str, Any]
) -> Presented:
    """A run from Python, drawn to the path of its keyword `plot`. A wrong path is refused before the work."""
    notices = Notices(arguments["allow"] or ())
    if (path := arguments["plot"]) is not None:
        check_picture(os.fspath(path))
        Outputs({"--plot": path}, [])
    result = run(arguments, Progress(), notices)
    if path is not None:
        result.plot(path)
    return result
