"""The forest plot of several models."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srb_cli.report.formats.page import percent
from srb_cli.report.pictures.drawing import MOST_TERMS, PALETTE, add_heading, short_label
from srb_cli.report.pictures.fit import ratio_ticks
from srb_cli.report.text.model_grid import INTERCEPT, MOST_COLUMNS, Column, Grid
from srb_cli.report.text.models import grid_title, terms_of_groups

MARKERS = "osD^vP"
MOST_PANELS, PANELS_IN_A_ROW = 12, 4
MOST_LABELLED = 200
# A term gets a panel of its own if, on a shared axis, it would span less than this fraction of the widest.
LEAST_EXTENT = 0.02


def _values(column: Column, name: str) -> list[float]:
    """The estimate and its interval, on the coefficients' scale. NaN stands for none, and a reference is at 0."""
    if (cell := column.cells.get(name)) and cell.status == "reference":
        return [0, math.nan, math.nan]
    return np.array([getattr(cell, each, None) for each in ("estimate", "ci_low", "ci_high")], float).tolist()


def _points(axes: Axes, values: Sequence[list[float]], heights: Sequence[float], style: int, label: str = "") -> None:
    """A hollow point has no interval, and an arrow stands for an infinite end."""
    estimates, lows, highs = np.array(values).T
    colour, marker, bare = PALETTE[style], MARKERS[style], np.isnan(lows) & np.isnan(highs)
    finite = np.array([0, *(each for row in values for each in row if math.isfinite(each))])
    left, right = finite.min() - 0.05 * np.ptp(finite), finite.max() + 0.05 * np.ptp(finite)
    axes.hlines(heights, lows.clip(left), highs.clip(max=right), colour, linewidth=1.6)
    for ends, edge, arrow in ((lows, left, "<"), (highs, right, ">")):
        axes.plot(np.where(np.isinf(ends), edge, np.nan), heights, arrow, color=colour, markersize=5)
    axes.plot(np.where(bare, np.nan, estimates), heights, marker, color=colour, markersize=4.5, label=f" {label}")
    axes.plot(np.where(bare, estimates, np.nan), heights, marker, color=colour, markersize=4.5, markerfacecolor="white")


def _finish(axes: Axes, labels: Sequence[str], ratio: str | None) -> None:
    axes.axvline(0, color="black", linewidth=0.8)
    ticks = range(0, len(labels), math.ceil(len(labels) / MOST_LABELLED))
    axes.set_yticks(ticks, [short_label(labels[index]) for index in ticks])
    axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"{ratio}, on a log scale" if ratio else "Estimate")
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
    if ratio:
        ratio_ticks(axes)
    else:
        axes.locator_params(axis="x", nbins=5)


def draw_models(figure: Figure, grid: Grid) -> None:
    """A few models share one axis, term by term. Many models, or terms of very different sizes, get a panel a term."""
    columns, quantities = grid.columns, {name for each in grid.columns for name in each.quantities}
    names = [name for name in grid.shown if (grid.picked or name != INTERCEPT) and name not in quantities] or grid.shown
    if not set(names) & set(grid.terms):
        add_heading(figure, f"{grid_title(grid)}: there is no coefficient to draw")
        return
    ratios = {column.ratio for column in columns}
    # Where ratios stand beside coefficients, all are drawn as coefficients.
    ratio = None if None in ratios else str(next(iter(ratios))) if len(ratios) == 1 else "Ratio"
    levels = {percent(fit.bootstrap.level) for fit in grid.fits}
    sizes = [np.nanmax(np.abs([0, *(value for each in columns for value in _values(each, name))])) for name in names]
    sizes = [size for size in sizes if size]
    alike = bool(ratio) or min(sizes, default=1) >= LEAST_EXTENT * max(sizes, default=1) or len(names) > MOST_PANELS
    if len(columns) <= MOST_COLUMNS and alike:
        drawn, axes = names[:MOST_TERMS], figure.subplots()
        figure.set_size_inches(8, 1.6 + len(drawn) * (0.16 + 0.11 * len(columns)))
        for style, column in enumerate(columns):
            heights = np.arange(len(drawn)) + 0.7 * (style - (len(columns) - 1) / 2) / len(columns)
            _points(axes, [_values(column, name) for name in drawn], list(heights), style, short_label(column.heading))
        handles = axes.get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=min(len(columns), 3))
        _finish(axes, drawn, ratio)
    else:
        drawn = terms_of_groups(grid, PANELS_IN_A_ROW if grid.one_row_a_group else MOST_PANELS)[:MOST_PANELS]
        across, down = min(len(drawn), PANELS_IN_A_ROW), math.ceil(len(drawn) / PANELS_IN_A_ROW)
        figure.set_size_inches(max(8, 2 + 2.4 * across), 0.5 + down * (1 + 0.18 * min(len(columns), MOST_LABELLED)))
        panels = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
        for axes, name in zip(panels, drawn, strict=False):
            _points(axes, [_values(column, name) for column in columns], range(len(columns)), 0)
            _finish(axes, [column.heading for column in columns], None if name in quantities else ratio)
            axes.set_title(short_label(name))
        for axes in panels[len(drawn) :]:
            axes.set_axis_off()
    some = f" ({len(drawn)} of {len(names):,} terms)" * (len(drawn) < len([n for n in names if n in grid.terms]))
    add_heading(figure, f"{grid_title(grid)}, with {' and '.join(sorted(levels))} intervals{some}")
