"""The pictures of `compare` and `simulate`."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from srb_cli.report.formats.page import percent
from srb_cli.report.pictures.drawing import BLUE, GREY, ORANGE, add_heading, log_axis
from srb_cli.report.text.fit import title
from srb_cli.studies.compare import Comparison
from srb_cli.studies.simulate import Simulation, SimulationRow


def draw_comparison(figure: Figure, comparison: Comparison) -> None:
    classical, *rows = comparison.rows
    figure.set_size_inches(10, 4)
    add_heading(figure, f"{title(comparison.model)} ({comparison.data.rows_used:,} rows)")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))

    left.axhspan(classical.quantile_low, classical.quantile_high, color=ORANGE, alpha=0.08, linewidth=0)
    left.axhline(classical.quantile_mean, color=ORANGE, linewidth=0.8, linestyle="--")
    for group, colour, label in ((rows, BLUE, "SRB, marked with gamma"), ([classical], ORANGE, "RB")):
        seconds = [row.seconds for row in group]
        left.vlines(seconds, [row.quantile_low for row in group], [row.quantile_high for row in group], colour)
        left.plot(seconds, [row.quantile_mean for row in group], "o", color=colour, label=label)
    for index, row in enumerate(rows):
        # Labels alternate above and below, since small gammas take nearly the same time.
        end, rise = (row.quantile_low, -11) if index % 2 else (row.quantile_high, 4)
        left.annotate(
            f"{row.gamma:g}",
            (row.seconds, end),
            (0, rise),
            textcoords="offset points",
            ha="center",
            color=BLUE,
            fontsize=8,
        )
    left.margins(y=0.22)
    log_axis(left, "x")
    left.legend(loc="upper right", ncols=2)
    left.set_title(f"The answer: mean and {percent(comparison.level)} range of {comparison.repeats:,} runs")
    left.set_xlabel(f"Seconds for {comparison.resamples:,} resamples, the fold included")
    left.set_ylabel(f"{percent(comparison.quantile)} quantile of the root {comparison.root}")

    gammas = [row.gamma for row in rows]
    right.plot(gammas, [row.theoretical_gain for row in rows], "s--", color=GREY, markersize=4, label="nR / (n + bR)")
    right.plot(gammas, [row.time_gain for row in rows], "o-", color=BLUE, label="Measured")
    log_axis(right, "y")
    right.legend()
    right.set(title="The gain", xlabel="Gamma, where b = n^gamma", ylabel="RB's time over SRB's")


def draw_simulation(figure: Figure, simulation: Simulation) -> None:
    study = simulation.study
    figure.set_size_inches(9, 0.4 + 3.8 * len(study.roots))
    add_heading(figure, f"Simulated {study.family} regression, n = {study.n:,}, p = {study.p:,}")
    palette = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(study.gammas)))
    colours = dict(zip(study.gammas, map(tuple, palette), strict=True))

    def marker(row: SimulationRow) -> str:
        return {"rb": "^", "subsample": "D"}.get(row.method, "o" if row.fold == study.folds[0] else "s")

    for axes, root in zip(figure.subplots(len(study.roots), squeeze=False).flat, study.roots, strict=True):
        rows = [row for row in simulation.rows if row.root == root]
        # RB, the yardstick, is drawn last and so on top.
        for row in reversed(rows):
            colour = ORANGE if row.method == "rb" else colours[row.gamma]
            axes.scatter(row.times, row.errors, 14, [colour], marker=marker(row), alpha=0.35, linewidths=0)
            axes.scatter(row.seconds, row.error_mean, 60, [colour], marker=marker(row), edgecolors="white", zorder=3)
        log_axis(axes, "x")
        log_axis(axes, "y")
        keys: dict[str, tuple[str, Any]] = {
            row.label: (marker(row), ORANGE if row.method == "rb" else GREY) for row in rows
        }
        keys |= {f"gamma {gamma:g}": ("o", colour) for gamma, colour in colours.items()}
        handles = [Line2D([], [], marker=shape, color=colour, linestyle="") for shape, colour in keys.values()]
        axes.legend(handles, list(keys), loc="center left", bbox_to_anchor=(1, 0.5))
        axes.set_title(
            f"Root {root}: a small mark for each of {study.datasets:,} data sets, a large one for their mean"
        )
        axes.set_xlabel(f"Seconds for {study.resamples:,} resamples, the fold included")
        axes.set_ylabel(f"Error of the {percent(study.quantile)} quantile, in percent")
