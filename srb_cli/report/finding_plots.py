"""Pictures of effects and of a validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srb_cli.common.arrays import Array
from srb_cli.report.finding_pages import effect_name, effects_title, response_name, settings_name, value_name
from srb_cli.report.page import number, percent
from srb_cli.report.plots import BLUE, GREY, MOST_TERMS, ORANGE, add_heading, log_axis, short_label
from srb_cli.results.findings import Effect, EffectsDocument, StandardizedMean, ValidationDocument

# Okabe and Ito's.
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", GREY)


def _figures(answers: Sequence[Any]) -> Array:
    return np.array([[each.estimate, each.ci_low, each.ci_high] for each in answers], np.float64).reshape(-1, 3).T


def draw_effects(figure: Figure, found: EffectsDocument) -> None:
    add_heading(figure, f"{effects_title(found)} ({found.data.rows_used:,} rows)")
    intervals = f"{percent(found.level)} intervals"
    along = [name for name in found.means[0].at if not isinstance(found.means[0].at[name], str)] if found.means else []
    counts = {name: len({each.at[name] for each in found.means}) for name in along}
    if counts and max(counts.values()) > 2:
        _curves(figure, found, max(counts, key=counts.__getitem__), intervals)
    elif found.means:
        names = [settings_name(each.at | each.by) for each in found.means]
        _forest(figure, [(names, _figures(found.means), "Mean")], None, intervals)
    else:
        # A slope is for one unit of its column, and levels would dwarf it or be dwarfed.
        kinds = {
            "Ratio to the reference level" if found.ratio else "Difference from the reference level": [
                each for each in found.effects if each.level is not None
            ],
            "Ratio for one unit more" if found.ratio else "Change for one unit": [
                each for each in found.effects if each.level is None
            ],
        }
        panels = [
            (
                [_named(each, found.ratio) for each in own],
                _figures(own),
                name,
            )
            for name, own in kinds.items()
            if own
        ]
        _forest(figure, panels, float(found.ratio), f"{intervals}, grey if they hold {int(found.ratio)}")


def _named(effect: Effect, ratio: bool) -> str:
    """Slopes differ in their units, so some are too small to be read off the axis."""
    name = " | ".join([effect_name(effect, ratio), *map(value_name, effect.by.values())])
    return name if effect.level is not None else f"{name}: {number(effect.estimate, 5 if ratio else 3)}"


def _forest(figure: Figure, panels: list[tuple[list[str], Array, str]], null: float | None, title: str) -> None:
    heights = [min(len(names), MOST_TERMS) + 1 for names, *_ in panels]
    figure.set_size_inches(8.5, max(2.6, 0.7 + 0.6 * len(panels) + 0.21 * sum(heights)))
    all_axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (names, figures, meaning) in zip(all_axes, panels, strict=True):
        with np.errstate(all="ignore"):
            clearness = np.abs(figures[0] - null) / (figures[2] - figures[1]) if null is not None else 0 * figures[0]
        shown = np.sort(np.argsort(-clearness, kind="stable")[:MOST_TERMS])
        (estimates, low, high), places = figures[:, shown], np.arange(len(shown))
        colours = np.where(null is None or (low > null) | (high < null), BLUE, GREY).tolist()
        if null is not None:
            axes.axvline(null, color="black", linewidth=0.8)
        axes.hlines(places, low, high, colours, linewidth=1.8)
        axes.scatter(estimates, places, 16, colours, zorder=3)
        axes.set_yticks(places, [short_label(names[place], 48) for place in shown])
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        if (
            null
            and np.nanmin(figures[:, shown], initial=1) > 0
            and np.nanmax(figures[:, shown], initial=1) > 3 * np.nanmin(figures[:, shown], initial=1)
        ):
            log_axis(axes, "x")
        choice = "first" if null is None else "clearest"
        axes.set_xlabel(meaning + f": the {MOST_TERMS} {choice} of {len(names):,}" * (len(names) > MOST_TERMS))
    all_axes[0].set_title(title)


def _curves(figure: Figure, found: EffectsDocument, along: str, intervals: str) -> None:
    lines: dict[str, list[StandardizedMean]] = {}
    for each in sorted(found.means, key=lambda each: each.at[along]):
        lines.setdefault(
            settings_name({name: value for name, value in each.at.items() if name != along} | each.by), []
        ).append(each)
    figure.set_size_inches(8.5, 4.6)
    axes = figure.subplots()
    for (name, means), colour in zip(lines.items(), COLOURS, strict=False):
        places, (estimates, low, high) = [each.at[along] for each in means], _figures(means)
        axes.fill_between(places, low, high, color=colour, alpha=0.16, linewidth=0)
        axes.plot(
            places,
            estimates,
            color=colour,
            label=f" {short_label(name)}",
            marker="o" if len(means) < 8 else "",
            markersize=4,
        )
    if len(lines) > 1:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes.set_title(
        f"Pointwise {intervals}" + f": the first {len(COLOURS)} of {len(lines):,} curves" * (len(lines) > len(COLOURS))
    )
    measure = "Mean" if found.model.event is None else "Chance"
    axes.set(
        xlabel=f"Every row's {short_label(along)} set to",
        ylabel=f"{measure} of {short_label(response_name(found.model))}",
    )


def draw_validation(figure: Figure, found: ValidationDocument) -> None:
    ranked, events = bool(found._curve) and bool(np.isfinite(found._curve[1]).all()), found.confusion is not None
    figure.set_size_inches(4 * (2 + ranked), 4.2)
    add_heading(figure, f"Validation of the model of {response_name(found.model)} ({found.data.rows_used:,} rows)")
    calibration, lift, *rest = figure.subplots(1, 2 + ranked)
    actual, expected, weights = np.array([[each.actual, each.expected, each.weight] for each in found.calibration]).T

    calibration.axline((expected.mean(),) * 2, slope=1, color=GREY, linewidth=0.8, linestyle="--")
    calibration.plot(expected, actual, "o-", color=BLUE, markersize=4, linewidth=1)
    calibration.set(title="Calibration: on the dashed line is right", xlabel="Expected, by bin", ylabel="Actual")

    places, mean = np.arange(len(actual)) + 1, actual @ weights / weights.sum()
    # Lift is a ratio to the mean, which needs responses that are not negative.
    unit = mean if ranked else 1
    lift.bar(places, actual / unit, color=BLUE, alpha=0.55, label="Actual")
    lift.plot(places, expected / unit, "o-", color=ORANGE, markersize=4, linewidth=1, label="Expected")
    lift.axhline(mean / unit, color="black", linewidth=0.8)
    lift.xaxis.get_major_locator().set_params(integer=True)
    lift.set_xlim(0.3, len(places) + 0.7)
    lift.legend(loc="upper left")
    lift.set(title="Lift", xlabel="Bin, from the lowest predictions", ylabel="Times the mean" if ranked else "Mean")
    for axes in rest:
        _ranking(axes, found, events)


def _ranking(axes: Axes, found: ValidationDocument, events: bool) -> None:
    weight, actual, others = found._curve
    metric = next(each for each in found.metrics if each.metric == ("auc" if events else "gini"))
    figure = f"{number(metric.estimate, 3)} ({number(metric.ci_low, 3)} to {number(metric.ci_high, 3)})"
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--")
    axes.plot(others if events else weight, actual, color=BLUE)
    if events:
        axes.set(title=f"ROC: AUC {figure}", xlabel="False positive rate", ylabel="True positive rate")
    else:
        axes.set(
            title=f"Gains: Gini {figure}",
            xlabel="Share of the weight, from the highest predictions",
            ylabel="Share of the actual",
        )
