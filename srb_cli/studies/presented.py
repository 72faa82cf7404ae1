"""The studies' results, with their reports and pictures."""

from typing import TYPE_CHECKING, Any

from srb_cli.report.page import Page
from srb_cli.report.presentation import Presentable
from srb_cli.results.fit import to_plain
from srb_cli.studies.compare import Comparison
from srb_cli.studies.pages import write_comparison, write_simulation
from srb_cli.studies.simulate import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PresentedComparison(Comparison, Presentable):
    def _write(self, page: Page) -> None:
        write_comparison(page, self)

    def _draw(self, figure: "Figure") -> None:
        from srb_cli.studies.plots import draw_comparison

        draw_comparison(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.rows))


class PresentedSimulation(Simulation, Presentable):
    def _write(self, page: Page) -> None:
        write_simulation(page, self)

    def _draw(self, figure: "Figure") -> None:
        from srb_cli.studies.plots import draw_simulation

        draw_simulation(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.rows))
