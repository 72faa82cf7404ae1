"""The studies' results, with their reports and pictures."""

from typing import TYPE_CHECKING, Any

from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.presentation import Presentable
from srb_cli.report.text.fit import describe_model
from srb_cli.results.fit import to_plain
from srb_cli.studies.compare import Comparison
from srb_cli.studies.simulate import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PresentedComparison(Comparison, Presentable):
    def _write(self, page: Page) -> None:
        describe_model(page, self.data, self.model)
        page.say(
            f"{percent(self.quantile)} quantile of {self.root} from {self.resamples:,} resamples, "
            f"{self.repeats:,} times over; {self.fold} fold, {self.pool} pool, "
            f"{self.errors} errors",
            label="Root",
        )
        page.gap()
        rows = [
            [
                "RB" if row.method == "rb" else f"SRB {row.gamma:g}",
                f"{row.subsample_size:,}",
                number(row.quantile_mean),
                f"{number(row.quantile_low)} to {number(row.quantile_high)}",
                number(row.seconds, 3),
                f"{row.time_gain:.1f}",
                f"{row.theoretical_gain:.1f}",
                "" if row.method == "rb" else "yes" if row.matches_rb else "no",
            ]
            for row in self.rows
        ]
        page.table(["Method", "b", "Mean", f"{percent(self.level)} range", "Seconds", "Gain", "Theory", "As RB"], rows)
        page.say("Seconds include the fold. Gain is RB's time over SRB's; in theory nR / (n + bR).", "dim")
        page.gap()
        best = next((row for row in self.rows[1:] if row.gamma == self.smallest_gamma), None)
        if best is None:
            page.say("The largest gamma tried gives an answer that differs from RB's. Try larger --gammas.", "bold")
        else:
            page.say(
                f"The smallest gamma whose answer cannot be told from RB's is {best.gamma:g} "
                f"(b = {best.subsample_size:,}), at {best.time_gain:.1f} times RB's speed.",
                "bold",
            )

    def _draw(self, figure: "Figure") -> None:
        from srb_cli.studies.plots import draw_comparison

        draw_comparison(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.rows))


class PresentedSimulation(Simulation, Presentable):
    def _write(self, page: Page) -> None:
        study = self.study
        page.say(
            f"Simulated {study.family} regression, n = {study.n:,}, p = {study.p:,}"
            + " and an intercept" * study.intercept,
            "bold",
        )
        page.say(
            f"{study.datasets:,} data sets x {study.repeats:,} repeats x {study.resamples:,} resamples; "
            f"{'redrawn' if study.redraw else 'fixed'} design, seed {study.seed}"
        )
        for truth in self.truth:
            page.gap()
            page.say(
                f"True {percent(truth.level)} quantile of {truth.root}, from {study.truth_draws:,} refits: "
                f"{number(truth.quantile)} (Monte Carlo error {number(truth.mc_error, 2)})"
            )
            rows = [
                [
                    row.label,
                    "" if row.method == "rb" else f"{row.gamma:g}",
                    f"{row.subsample_size:,}",
                    f"{row.error_mean:.2f}",
                    "-" if row.error_sd is None else f"{row.error_sd:.2f}",
                    number(row.seconds, 3),
                ]
                for row in self.rows
                if row.root == truth.root
            ]
            page.table(["Method", "Gamma", "b", "Error %", "Spread", "Seconds"], rows)
        page.gap()
        page.say("Error is |q_hat / q - 1|; spread is its standard deviation over the data sets.", "dim")

    def _draw(self, figure: "Figure") -> None:
        from srb_cli.studies.plots import draw_simulation

        draw_simulation(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.rows))
