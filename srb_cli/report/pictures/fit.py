"""The picture of a fit: its terms, its estimates of --estimate, and its root if that is asked for."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from srb_cli.report.formats.page import number, percent
from srb_cli.report.pictures.drawing import BLUE, GREY, MOST_TERMS, ORANGE, add_heading, short_label
from srb_cli.report.pictures.event_studies import draw_event_study
from srb_cli.report.pictures.penalties import draw_panels, height_of, panels_of
from srb_cli.report.text.fit import title
from srb_cli.report.text.terms import (
    LARGEST_EXPONENT,
    figures,
    ratio_figures,
    ratio_name,
    shown_coefficients,
)
from srb_cli.results.fit import Coefficient, Estimate, FitDocument

MOST_ASKED_FOR, MOST_ESTIMATES, MOST_STUDIES = 150, 12, 6
# On one axis, a coefficient whose interval extends less than this fraction of the largest would look like zero.
LEAST_EXTENT = 0.1
LONGEST_LABEL = 60
ROW_INCHES, ESTIMATE_INCHES = 0.2, 0.45


class Row(NamedTuple):
    label: str
    estimate: float
    # NaN where there is no interval.
    low: float
    high: float
    caption: str

    @property
    def finite(self) -> list[float]:
        return [value for value in (self.estimate, self.low, self.high) if math.isfinite(value)]


def _row(label: str, estimand: Coefficient | Estimate, texts: list[str]) -> Row:
    estimate, low, high = np.array([estimand.estimate, estimand.ci_low, estimand.ci_high], float).tolist()
    interval = "no interval" if math.isnan(low) else f"{texts[1]} to {texts[2]}"
    return Row(short_label(label, LONGEST_LABEL), estimate, low, high, f"{texts[0]}  ({interval})")


def _choose_terms(result: FitDocument) -> tuple[list[Coefficient], int]:
    """Those to draw, and how many there are. Numbers come before levels, and a short list of levels before a long."""
    terms = result._terms
    found = [each for each in shown_coefficients(result) if each.estimate is not None]
    if result._shown is None:
        found = [each for each in found if terms[each.term].variables] or found
    sizes = Counter(term.name for term in terms.values())

    def rank(each: Coefficient) -> tuple[bool, int, float]:
        wald_statistic = abs(each.estimate or 0) / each.std_error if each.std_error else 0
        return terms[each.term].has_levels, sizes[terms[each.term].name], -wald_statistic

    kept = {each.term for each in sorted(found, key=rank)[: MOST_TERMS if result._shown is None else MOST_ASKED_FOR]}
    return [each for each in found if each.term in kept], len(found)


def _draw_rows(axes: Axes, rows: list[Row], scales: list[float], colours: list[str], span: tuple[float, float]) -> None:
    margin = 0.06 * (span[1] - span[0]) or abs(span[0]) or 1
    left, right = span[0] - margin, span[1] + margin
    for index, (row, scale, colour) in enumerate(zip(rows, scales, colours, strict=True)):
        ends = np.clip([row.low / scale, row.high / scale], left, right)
        axes.plot(ends, [index, index], color=colour, linewidth=1.8, solid_capstyle="butt")
        for end, drawn, arrow in zip((row.low, row.high), ends, "<>", strict=True):
            if math.isinf(end):
                axes.plot(drawn, index, arrow, color=colour, markersize=5, clip_on=False)
        face = "white" if math.isnan(row.low) else colour
        axes.plot(row.estimate / scale, index, "o", color=colour, markerfacecolor=face, markersize=4.5, zorder=3)
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), [row.label for row in rows])
    captions = axes.secondary_yaxis("right")
    captions.set_yticks(range(len(rows)), [row.caption for row in rows], fontsize=8.5)
    for each in (axes, captions):
        each.tick_params(axis="y", length=0)
        each.spines[["left", "right"]].set_visible(False)
    axes.grid(False, axis="y")


def _draw_terms(axes: Axes, result: FitDocument, drawn: list[Coefficient], count: int) -> None:
    """Ratios are placed by their logarithms, which are the coefficients."""
    terms, exponentiated = result._terms, result._exponentiated
    rows = []
    for each in drawn:
        baseline = exponentiated and terms[each.term].is_baseline
        rows.append(
            _row(each.term + ", baseline" * baseline, each, (ratio_figures if exponentiated else figures)(each))
        )
    bands = [terms[each.term].name for each in drawn]
    extents: dict[str, float] = {}
    for band, row in zip(bands, rows, strict=True):
        extents[band] = max(extents.get(band, 0), *map(abs, row.finite))
    shared = exponentiated or min(extents.values()) >= LEAST_EXTENT * max(extents.values())
    scales = [1 if shared else extents[band] or 1 for band in bands]
    values = [0, *(value / scale for row, scale in zip(rows, scales, strict=True) for value in row.finite)]
    colours = [BLUE if row.low > 0 or row.high < 0 else GREY for row in rows]
    axes.axvline(0, color="black", linewidth=0.8)
    _draw_rows(axes, rows, scales, colours, (min(values), max(values)))

    name, null = (ratio_name(result), "1") if exponentiated else ("Coefficient", "0")
    if not shared:
        axes.set_xticks([0], [null])
        shaded = set(list(extents)[::2])
        for index, band in enumerate(bands):
            if band in shaded:
                axes.axhspan(index - 0.5, index + 0.5, color="#F0F0F0", linewidth=0, zorder=0)
    elif exponentiated:
        ratio_ticks(axes)
    else:
        axes.locator_params(axis="x", nbins=5)
    notes = f"Grey: the interval holds {null}." + " Each stripe has its own scale." * (not shared)
    axes.set_xlabel(f"{name}{', on a log scale' * exponentiated}\n{notes}")
    kind = f"{percent(result.bootstrap.level)}{' simultaneous' * result.bootstrap.simultaneous} intervals"
    axes.set_title(f"Terms, with {kind}" + f": {len(rows)} of {count:,} (--show picks others)" * (len(rows) < count))


def ratio_ticks(axes: Axes) -> None:
    low, high = axes.get_xlim()
    if high - low < 1.5:
        # With these steps, 1 is among the ticks.
        locator = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
        ticks = np.log([tick for tick in locator.tick_values(math.exp(low), math.exp(high)) if tick > 0])
    else:
        unit = math.log(2 if high - low < 5 else 10)
        ticks = unit * np.asarray(MaxNLocator(6, integer=True).tick_values(low / unit, high / unit))
    axes.set_xticks([tick for tick in ticks if low <= tick <= high and abs(tick) <= LARGEST_EXPONENT])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{math.exp(value):.12g}"))


def _draw_estimate(axes: Axes, estimate: Estimate) -> None:
    """With no line at 0 or 1, since only the user knows which value would mean no effect."""
    row = _row(estimate.name or estimate.expression, estimate, figures(estimate))
    _draw_rows(axes, [row], [1], [ORANGE], (min(row.finite), max(row.finite)))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))


def _draw_root(axes: Axes, result: FitDocument) -> None:
    name = result.roots[0].root
    axes.hist(result._root_values[name], 40, color=BLUE, alpha=0.55, edgecolor="white", linewidth=0.4)
    for root, dashes in zip((root for root in result.roots if root.root == name), ["-", "--", ":", "-."], strict=False):
        label = f"{percent(root.level)}: {number(root.quantile)}"
        axes.axvline(root.quantile, color=ORANGE, linestyle=dashes, label=label)
    axes.legend(title="Quantile", loc="upper right", frameon=True, edgecolor="none")
    axes.set(title=f"The root in {result.bootstrap.resamples:,} resamples", xlabel=f"Root {name}", ylabel="Resamples")


def draw_fit(figure: Figure, result: FitDocument) -> None:
    (drawn, count), estimates = _choose_terms(result), result.estimates[:MOST_ESTIMATES]
    shown = {each.term for each in shown_coefficients(result)}
    if studies := [each for each in result._event_studies if shown.intersection(each.coefficients.values())]:
        figure.set_size_inches(9, 1 + 3.6 * len(studies[:MOST_STUDIES]))
        add_heading(figure, f"{title(result.model)} ({result.data.rows_used:,} rows)")
        for axes, study in zip(figure.subplots(len(studies[:MOST_STUDIES]), squeeze=False).flat, studies, strict=False):
            draw_event_study(axes, result, study)
        return
    heights = [max(ROW_INCHES * len(drawn), 1.2), *[ROW_INCHES * 1.3] * len(estimates)]
    inches = max(
        3.6 * result._root_asked, 1.5 + heights[0] + ESTIMATE_INCHES * 1.3 * len(estimates) + 0.3 * bool(estimates)
    )
    add_heading(figure, f"{title(result.model)} ({result.data.rows_used:,} rows)")
    panels, lower = panels_of(result), figure
    if not result.roots:
        figure.set_size_inches(12, height_of(panels) + 0.8)
        draw_panels(figure, panels)
        return
    wide = panels or result._root_asked or any(len(each.term) > LONGEST_LABEL / 2 for each in drawn)
    figure.set_size_inches(12 if wide else 9, inches + height_of(panels))
    if panels:
        upper, lower = figure.subfigures(2, squeeze=False, height_ratios=(height_of(panels), inches)).flat
        draw_panels(upper, panels)
    if result._root_asked:
        lower, right = lower.subfigures(1, 2, squeeze=False, width_ratios=(5, 2)).flat
        # Beside a long list of terms, the histogram keeps its shape.
        _draw_root(right.add_subplot(right.add_gridspec(2, height_ratios=(3, max(inches - 4.2, 1e-3)))[0]), result)
    first, *others = lower.subplots(len(heights), squeeze=False, height_ratios=heights).flat
    if drawn:
        _draw_terms(first, result, drawn, count)
    else:
        first.set_axis_off()
        first.set_title("None of the terms asked for has an estimate")
    for axes, estimate in zip(others, estimates, strict=True):
        _draw_estimate(axes, estimate)
    if estimates:
        some = f": the first {len(estimates)} of {len(result.estimates)}" * (len(estimates) < len(result.estimates))
        others[0].set_title(f"Estimates, with {percent(result.bootstrap.level)} intervals{some}")
