"""The picture of a validation."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srb_cli.report.formats.page import number, percent
from srb_cli.report.pictures.drawing import BLUE, GREEN, GREY, ORANGE, add_heading, short_label
from srb_cli.report.pictures.findings import MOST_PANELS, exposure_bars, fit_to_large_levels, panels_for
from srb_cli.report.text.findings import response_name, value_name
from srb_cli.results.findings import Group, ValidationDocument

MARKED: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1.2}


def draw_validation(figure: Figure, found: ValidationDocument) -> None:
    """A row of panels for all the rows, and under it a panel for each column of --by."""
    ranked = bool(found._curves) and bool(np.isfinite(found._curves[0][1]).all())
    drawers = [_calibration, _lift, *[_ranking] * ranked, *[_double_lift] * bool(found.against)]
    columns = [list(groups) for _, groups in groupby(found.groups, attrgetter("variable"))]
    below = 3.8 * np.ceil(min(len(columns), MOST_PANELS) / 2)
    figure.set_size_inches(4 * len(drawers), 4.2 + below)
    add_heading(figure, f"Validation of the model of {response_name(found.model)} ({found.data.rows_used:,} rows)")
    top, *rest = figure.subfigures(2, squeeze=False, height_ratios=[4, below])[:, 0] if columns else [figure]
    for draw, axes in zip(drawers, top.subplots(1, len(drawers)), strict=True):
        draw(axes, found)
    for groups, axes in zip(columns, panels_for(rest[0], len(columns)) if columns else (), strict=False):
        _actual_against_expected(axes, groups, found.level)


def _calibration(axes: Axes, found: ValidationDocument) -> None:
    actual, expected = np.array([[each.actual, each.expected] for each in found.calibration]).T
    axes.axline((expected.mean(),) * 2, slope=1, color=GREY, linewidth=0.8, linestyle="--")
    axes.plot(expected, actual, color=BLUE, **MARKED)
    axes.set(title="Calibration: on the dashed line is right", xlabel="Expected, by bin", ylabel="Actual")


def _lift(axes: Axes, found: ValidationDocument) -> None:
    actual, expected, weights = np.array([[each.actual, each.expected, each.weight] for each in found.calibration]).T
    bins, mean = np.arange(len(actual)) + 1, actual @ weights / weights.sum()
    # Lift is a ratio to the mean, which needs responses that are not negative.
    unit = mean if found._curves else 1
    axes.bar(bins, actual / unit, color=BLUE, alpha=0.55, label="Actual")
    axes.plot(bins, expected / unit, color=ORANGE, label="Expected", **MARKED)
    axes.axhline(mean / unit, color="black", linewidth=0.8)
    _number_bins(axes, len(bins))
    label = "Times the mean" if found._curves else "Mean"
    axes.set(title="Lift", xlabel="Bin, from the lowest predictions", ylabel=label)


def _number_bins(axes: Axes, count: int) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set_xlim(0.3, count + 0.7)
    axes.legend(loc="best")


def _ranking(axes: Axes, found: ValidationDocument) -> None:
    events = found.confusion is not None
    name, title = ("auc", "ROC: AUC") if events else ("gini", "Gains: Gini")
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--")
    sides = zip(("Model", found.against or ""), (found.metrics, found.against_metrics), (ORANGE, GREEN), strict=True)
    for (weight, actual, others), (label, metrics, colour) in zip(found._curves, sides, strict=False):
        label = (
            f" {short_label(label, 24)}: {number(next(each.estimate for each in metrics if each.metric == name), 3)}"
        )
        axes.plot(others if events else weight, actual, color=colour if found.against else BLUE, label=label)
    metric = next(each for each in found.comparison or found.metrics if each.metric == name)
    if found.against:
        axes.legend(loc="lower right")
        title = title.partition(": ")[2] + " ahead by"
    ends = f"{number(metric.ci_low, 2)} to {number(metric.ci_high, 2)}"
    axes.set_title(f"{title} {number(metric.estimate, 2 if found.against else 3)} ({ends})")
    if events:
        axes.set(xlabel="False positive rate", ylabel="True positive rate")
    else:
        axes.set(xlabel="Fraction of the weight, from the highest predictions", ylabel="Fraction of the actual")


def _double_lift(axes: Axes, found: ValidationDocument) -> None:
    weights, *lines = np.array(
        [[each.weight, each.actual, each.expected, each.against] for each in found.double_lift]
    ).T
    names = "Actual", "Model", f" {short_label(found.against or '', 24)}"
    for means, name, colour in zip(lines, names, (BLUE, ORANGE, GREEN), strict=True):
        # Each over its own mean, so that a loading on the prices does not pass for a difference in ranking.
        unit = means @ weights / weights.sum() if found._curves else 1
        axes.plot(np.arange(len(means)) + 1, means / unit, color=colour, label=name, **MARKED)
    _number_bins(axes, len(weights))
    label = "Times its own mean" if found._curves else "Mean"
    axes.set(title="Double lift: the better follows the actual", xlabel="Bin, by model over challenger", ylabel=label)


def _actual_against_expected(axes: Axes, groups: Sequence[Group], level: float) -> None:
    shown = exposure_bars(axes, [value_name(each.level) for each in groups], [each.exposure for each in groups])
    figures = [[each.exposure, each.actual, each.expected, each.ci_low, each.ci_high] for each in groups]
    exposure, actual, expected, low, high = np.array(figures, np.float64)[shown].T
    positions, rates = np.arange(len(shown)), expected / exposure
    axes.plot(positions, actual / exposure, color=BLUE, label=f"Actual, with {percent(level)} interval", **MARKED)
    axes.plot(positions, rates, color=ORANGE, label="Fitted", **MARKED)
    axes.vlines(positions, low * rates, high * rates, color=BLUE, alpha=0.45, linewidth=1.2)
    fit_to_large_levels(axes, np.array([actual, expected]) / exposure, np.array([low, high]) * rates, exposure)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, columnspacing=1, handlelength=1.5)
    axes.set(title=f"By {short_label(groups[0].variable, 24)}", ylabel="Rate")
