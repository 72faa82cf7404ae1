"""The panels that a penalty adds to a fit's picture: each smooth, each random intercept, and the path."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogFormatter

from srb_cli.report.formats.page import number, percent
from srb_cli.report.pictures.drawing import BLUE, GREY, ORANGE, PALETTE, estimates_and_ends, short_label
from srb_cli.results.fit import FitDocument
from srb_cli.results.penalties import PenaltySummary, SmoothTerm

Panel = Callable[[Axes], None]
MOST_PANELS, PANELS_ACROSS, PANEL_INCHES = 12, 3, 3.6
MOST_LEVELS, MOST_NAMED_LEVELS, MOST_TRACES = 300, 20, 200
# A surface is left blank further than so many points of its grid from any row.
NEAR_ROWS = 2


def panels_of(result: FitDocument) -> list[Panel]:
    if penalty := result.penalty:
        validated = [partial(_draw_cross_validation, penalty)] if penalty.lambda_min else []
        return [*validated, partial(_draw_path, penalty)]
    draw = {"curve": _draw_curve, "surface": _draw_surface, "random intercept": _draw_levels}
    return [partial(draw[each.kind], result, each) for each in result.smooths[:MOST_PANELS]]


def height_of(panels: list[Panel]) -> float:
    return PANEL_INCHES * math.ceil(len(panels) / PANELS_ACROSS)


def draw_panels(figure: Figure | SubFigure, panels: list[Panel]) -> None:
    rows = math.ceil(len(panels) / PANELS_ACROSS)
    grid = figure.add_gridspec(rows, max(math.ceil(len(panels) / rows), 2))
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(grid[index]))


def _effect_label(result: FitDocument) -> str:
    link = result.model.link
    return f"Effect on {short_label(result.model.response, 24)}" + f", {link} scale" * (link != "identity")


def _title(smooth: SmoothTerm) -> str:
    return f"{short_label(smooth.term)}, {smooth.edf:,.1f} effective df"


def _draw_curve(result: FitDocument, smooth: SmoothTerm, axes: Axes) -> None:
    positions, estimates, low, high = np.array([[*vars(point).values()] for point in smooth.curve or ()], float).T
    axes.axhline(0, color="black", linewidth=0.8)
    axes.fill_between(positions, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(positions, estimates, color=BLUE, linewidth=1.8)
    axes.set(xlabel=short_label(smooth._variables[0]), ylabel=_effect_label(result), xlim=positions[[0, -1]])
    axes.set_title(f"{_title(smooth)}, {percent(result.bootstrap.level)} band")


def _draw_surface(result: FitDocument, smooth: SmoothTerm, axes: Axes) -> None:
    surface = smooth._surface
    assert surface is not None
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(surface.rows, NEAR_ROWS), (2 * NEAR_ROWS + 1,) * 2)
    shown = np.where(windows.any(axis=(2, 3)), surface.estimates, np.nan).T
    largest = float(np.abs(surface.estimates[surface.rows > 0]).max()) or 1
    mesh = axes.pcolormesh(surface.x, surface.z, shown, cmap="RdBu_r", vmin=-largest, vmax=largest, rasterized=True)
    axes.clabel(axes.contour(surface.x, surface.z, shown, 6, colors="black", linewidths=0.5), fontsize=7)
    axes.figure.colorbar(mesh, ax=axes, label=_effect_label(result))
    axes.set(title=_title(smooth), facecolor="#E4E4E4", ylabel=short_label(smooth._variables[1]))
    axes.set_xlabel(f"{short_label(smooth._variables[0])}\nGrey: no rows are near.")
    axes.grid(False)


def _draw_levels(result: FitDocument, smooth: SmoothTerm, axes: Axes) -> None:
    """In the order of their effects. Of many levels, some are drawn at even steps through that order."""
    levels = [each for each in result.coefficients if result._terms[each.term].name == smooth.term][:-1]
    levels.sort(key=lambda each: each.estimate or 0)
    positions = np.unique(np.linspace(0, len(levels) - 1, MOST_LEVELS).round().astype(int))
    estimates, low, high = estimates_and_ends(levels[at] for at in positions)
    colours, named = np.where((low > 0) | (high < 0), BLUE, GREY), len(levels) <= MOST_NAMED_LEVELS
    axes.axvline(0, color="black", linewidth=0.8)
    axes.hlines(positions + 1, low, high, colours.tolist(), linewidth=1.8 if named else 0.6, alpha=1 if named else 0.6)
    axes.scatter(estimates, positions + 1, 18 if named else 4, colours.tolist(), zorder=3, linewidths=0)
    if named:
        axes.set_yticks(
            positions + 1, [short_label(each.term[len(smooth._variables[0]) + 1 : -1], 20) for each in levels]
        )
    else:
        axes.set_ylabel("Levels, in order" + f": {len(positions)} of {len(levels):,}" * (len(positions) < len(levels)))
    axes.set_xlabel(f"{_effect_label(result)}\nGrey: the {percent(result.bootstrap.level)} interval holds 0.")
    axes.set_title(f"{short_label(smooth.term)}, standard deviation {number(smooth.std_dev, 3)}")
    axes.grid(False, axis="y")


def _strength_axis(penalty: PenaltySummary, axes: Axes) -> None:
    axes.axvline(penalty.strength, color="black", linewidth=0.9)
    axes.set(xscale="log", xlabel=f"lambda\nThe line marks the fit's, {number(penalty.strength, 3)}.")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0.9, 0.3)))


def _draw_cross_validation(penalty: PenaltySummary, axes: Axes) -> None:
    figures = [[each.strength, each.cv_deviance, each.cv_std_error] for each in penalty.path]
    strengths, means, errors = np.array(figures, float).T
    axes.fill_between(strengths, means - errors, means + errors, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(strengths, means, color=BLUE, linewidth=1.8)
    for rule, strength, marker in (("min", penalty.lambda_min, "o"), ("1se", penalty.lambda_1se, "s")):
        at = int(np.argmax(strengths == strength))
        label = f"{rule}: {number(strength, 3)}" + f", {penalty.path[at].nonzero:,} terms" * bool(penalty.alpha)
        axes.plot(strengths[at], means[at], marker, color=ORANGE, label=label)
    # An overfitted end can be so bad that the rest would look flat.
    least, most = np.nanmin(means - errors), np.nanmax(means + errors)
    most = min(most, 2 * (means[0] + errors[0]) - least)
    axes.set_ylim(least - (margin := (most - least) / 20 or 1), most + margin)
    axes.legend(loc="best", frameon=True, edgecolor="none")
    axes.set(title=f"Cross-validation in {penalty.folds} folds, with one standard error", ylabel="Mean deviance")
    _strength_axis(penalty, axes)


def _draw_path(penalty: PenaltySummary, axes: Axes) -> None:
    strengths = np.array([each.strength for each in penalty.path])
    at = int(np.argmin(np.abs(strengths - penalty.strength))) if len(strengths) else slice(0)
    traces = sorted(penalty._traces.items(), key=lambda pair: -float(np.abs(pair[1][at]).sum()))[:MOST_TRACES]
    for (name, values), colour in zip(traces, PALETTE, strict=False):
        axes.plot(strengths, values, color=colour, linewidth=1.6, label=short_label(name, 28), zorder=3)
    for _, values in traces[len(PALETTE) :]:
        axes.plot(strengths, values, color="#B5B5B5", linewidth=0.6)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title="Largest in the fit", alignment="left")
    some = f": the {len(traces)} largest of {penalty.penalized:,}" * (len(traces) < penalty.penalized)
    axes.set(title=f"The path{some}", ylabel="Coefficient; for a number,\nper standard deviation")
    _strength_axis(penalty, axes)
