"""What every command's result can do. A subclass says how it is written, drawn and listed, and gets each format."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from srb_cli.common.notices import Notice
from srb_cli.report.page import Page
from srb_cli.results.fit import to_document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Presentable(ABC):
    warnings: list[Notice]
    notes: list[Notice]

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

    def __str__(self) -> str:
        return self._render(Page())

    def _repr_html_(self) -> str:
        from srb_cli.report.html_page import HtmlPage

        return self._render(HtmlPage())

    def _render(self, page: Page) -> str:
        """The report with its notes too, since Python has no other place where they would be seen."""
        self._write(page)
        page.notices(self.warnings, self.notes)
        return page.render().decode().rstrip("\n")
