"""The picture of effects, and the panels with bars of exposure that validations and tariffs share."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure

from srb_cli.common.arrays import Array
from srb_cli.report.formats.page import number, percent
from srb_cli.report.pictures.drawing import (
    BLUE,
    GREY,
    MOST_TERMS,
    PALETTE,
    add_heading,
    estimates_and_ends,
    log_axis,
    short_label,
)
from srb_cli.report.text.findings import (
    baseline_name,
    effect_name,
    effects_title,
    response_name,
    settings_name,
    value_name,
)
from srb_cli.results.findings import Effect, EffectsDocument, StandardizedMean

COLOURS = (*PALETTE, "#000000", GREY)
MOST_PANELS, MOST_BARS, MOST_TICKS = 16, 120, 26
# The rows' names and figures, the axis's label, and the value that means no effect.
Panel = tuple[list[str], Array, str, float | None]


def draw_effects(figure: Figure, found: EffectsDocument) -> None:
    add_heading(figure, f"{effects_title(found)} ({found.data.rows_used:,} rows)")
    intervals = f"{percent(found.level)} intervals"
    rows: Sequence[Effect | StandardizedMean] = found.means or found.effects
    along = [name for name, value in rows[0].at.items() if not isinstance(value, str)]
    counts = {name: len({each.at[name] for each in rows}) for name in along}
    if banded := [name for name, bands in found._bands.items() if len(set(bands.values())) > 1]:
        _curves(figure, found, banded[0], intervals)
    elif counts and max(counts.values()) > 2:
        _curves(figure, found, max(counts, key=counts.__getitem__), intervals)
    elif found.means:
        names = [settings_name(each.at | each.by) for each in found.means]
        _forest(figure, [(names, estimates_and_ends(found.means), "Mean", None)], intervals)
    else:
        # A slope is for one unit of its column, and levels would dwarf it or be dwarfed.
        kinds: dict[tuple[str, float], list[Effect]] = {}
        for each in found.effects:
            kinds.setdefault((_meaning(each, found.ratio), float(found.ratio)), []).append(each)
        for each in found.differences:
            kinds.setdefault((f"{_meaning(each, found.ratio)}, less that {baseline_name(found)}", 0), []).append(each)
        panels: list[Panel] = [
            ([_named(each, found.ratio) for each in own], estimates_and_ends(own), *kind) for kind, own in kinds.items()
        ]
        _forest(figure, panels, f"{intervals}, grey if they cross the line")


def _meaning(effect: Effect, ratio: bool) -> str:
    if effect.level is None:
        return "Ratio for one unit more" if ratio else "Change for one unit"
    return "Ratio of means" if ratio else "Difference in means"


def _named(effect: Effect, ratio: bool) -> str:
    """Slopes differ in their units, so some are too small to be read off the axis."""
    parts = effect_name(effect, ratio), settings_name(effect.at), *map(value_name, effect.by.values())
    name = " | ".join(filter(None, parts))
    return name if effect.level is not None else f"{name}: {number(effect.estimate, 5 if ratio else 3)}"


def _forest(figure: Figure, panels: list[Panel], title: str) -> None:
    heights = [min(len(names), MOST_TERMS) + 1 for names, *_ in panels]
    figure.set_size_inches(8.5, max(2.6, 0.7 + 0.6 * len(panels) + 0.21 * sum(heights)))
    all_axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (names, figures, meaning, null) in zip(all_axes, panels, strict=True):
        with np.errstate(all="ignore"):
            clearness = np.abs(figures[0] - null) / (figures[2] - figures[1]) if null is not None else 0 * figures[0]
        shown = np.sort(np.argsort(-clearness, kind="stable")[:MOST_TERMS])
        (estimates, low, high), positions = figures[:, shown], np.arange(len(shown))
        colours = np.where(null is None or (low > null) | (high < null), BLUE, GREY).tolist()
        if null is not None:
            axes.axvline(null, color="black", linewidth=0.8)
        axes.hlines(positions, low, high, colours, linewidth=1.8)
        axes.scatter(estimates, positions, 16, colours, zorder=3)
        axes.set_yticks(positions, [short_label(names[index], 48) for index in shown])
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
    lines: dict[str, list[Effect | StandardizedMean]] = {}
    bands, rows = found._bands.get(along, {}), list[Effect | StandardizedMean](found.means or found.effects)
    for each in rows if bands else sorted(rows, key=lambda each: each.at[along]):
        others = settings_name({name: value for name, value in each.at.items() if name != along} | each.by)
        effect = effect_name(each, found.ratio) if isinstance(each, Effect) else ""
        lines.setdefault(" | ".join(filter(None, (effect, others))), []).append(each)
    figure.set_size_inches(8.5, 4.6)
    axes = figure.subplots()
    for (name, means), colour in zip(lines.items(), COLOURS, strict=False):
        if bands:
            positions, (estimates, low, high) = _steps(means, along, bands)
        else:
            positions, (estimates, low, high) = np.array([each.at[along] for each in means]), estimates_and_ends(means)
        axes.fill_between(positions, low, high, color=colour, alpha=0.16, linewidth=0)
        marker = "o" if len(means) < 8 and not bands else ""
        axes.plot(positions, estimates, color=colour, label=f" {short_label(name)}", marker=marker, markersize=4)
    if len(lines) > 1:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes.set_title(
        f"Pointwise {intervals}" + f": the first {len(COLOURS)} of {len(lines):,} curves" * (len(lines) > len(COLOURS))
    )
    measure = f"{'Mean' if found.model.event is None else 'Probability'} of {short_label(response_name(found.model))}"
    if found.effects:
        axes.axhline(float(found.ratio), color="black", linewidth=0.8)
        measure = ("Ratio" if found.ratio else "Effect") + f" of {short_label(next(iter(lines)))}" * (len(lines) == 1)
    axes.set(xlabel=f"Every row's {short_label(along)} set to", ylabel=measure)


def _steps(
    means: Sequence[Effect | StandardizedMean], along: str, bands: Mapping[str | float, tuple[float, float]]
) -> tuple[Array, Array]:
    """The corners of a staircase, and the figures at each. The line breaks where a band is left out."""
    by_band = dict(
        sorted(((bands[each.at[along]], each) for each in means if each.at[along] in bands), key=itemgetter(0))
    )
    ends, numbers = np.array(list(by_band)), [each for each in bands if not isinstance(each, str)]
    finite = ends[np.isfinite(ends)]
    # An open band stops at the last value that was asked for, and else is as wide as the others are on average.
    width = np.ptp(finite) / max(len(set(finite)) - 1, 1) or 1
    outer = (
        [min(*numbers, finite.min() - width / 4), max(*numbers, finite.max() + width / 4)]
        if numbers
        else [finite.min() - width, finite.max() + width]
    )
    corners, figures = (
        np.nan_to_num(ends, neginf=outer[0], posinf=outer[1]).ravel(),
        estimates_and_ends([*by_band.values()]).repeat(2, axis=1),
    )
    gaps = 2 + 2 * np.flatnonzero(ends[1:, 0] > ends[:-1, 1])
    return np.insert(corners, gaps, np.nan), np.insert(figures, gaps, np.nan, axis=1)


def panels_for(figure: Figure | SubFigure, count: int) -> list[Axes]:
    """Two to a row, for as many of `count` as a picture can hold."""
    shown = min(count, MOST_PANELS)
    if shown < count:
        figure.supxlabel(f"The first {shown} panels of {count:,}")
    return [figure.add_subplot((shown + 1) // 2, min(shown, 2), index + 1) for index in range(shown)]


def exposure_bars(axes: Axes, labels: Sequence[str], exposures: Sequence[float]) -> Array:
    """Draw a bar for each level behind the panel, and name the levels. Returns the indices of those that are shown."""
    shown = np.sort(np.argsort(np.negative(exposures), kind="stable")[:MOST_BARS])
    behind, positions = axes.twinx(), np.arange(len(shown))
    behind.bar(positions, np.take(exposures, shown), color="#D9D9D9")
    behind.set_ylim(0, 2.5 * max(exposures) or 1)
    behind.set_yticks([tick for tick in behind.get_yticks() if tick <= 1.3 * max(exposures)])
    behind.yaxis.set_major_formatter("{x:,.10g}")
    behind.set_ylabel("Exposure", color=GREY, y=0.22)
    behind.tick_params(colors=GREY, length=0)
    behind.grid(visible=False)
    axes.set_zorder(behind.get_zorder() + 1)
    axes.patch.set_visible(False)
    axes.grid(visible=False, axis="x")
    name_levels(axes.xaxis, [labels[index] for index in shown])
    if len(shown) < len(labels):
        axes.set_xlabel(f"The {len(shown)} levels with the most exposure, of {len(labels):,}")
    return shown


def name_levels(axis: Axis, labels: Sequence[str]) -> None:
    """Put as many of the labels as fit at the positions 0, 1, 2 and so on."""
    upright = axis is axis.axes.yaxis
    step = -(-len(labels) * (1 + upright) // MOST_TICKS)
    names = [short_label(label, 20) for label in labels[::step]]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = not upright and len(names) * (max(map(len, names)) + 1) > 50
    axis.set_ticks(range(0, len(labels), step), names, **slanted if crowded else {})


def fit_to_large_levels(axes: Axes, lines: Array, ends: Array, exposure: Array) -> None:
    """Set the vertical range. Levels with under 1% of the exposure would flatten the others, so they may run off it."""
    large = exposure >= min(exposure.sum() / 100, np.median(exposure))
    seen = np.append(lines[:, large], ends[:, large])
    if len(seen := seen[np.isfinite(seen)]) and (height := np.ptp(seen)):
        # The smaller levels' own points come in too, as long as that at most trebles the range.
        seen = np.append(seen, lines[np.abs(lines - seen.min() - height / 2) < 1.5 * height])
        axes.set_ylim(seen.min() - 0.05 * np.ptp(seen), seen.max() + 0.05 * np.ptp(seen))
