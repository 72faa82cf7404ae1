"""The picture of a tariff: a panel for each factor, and for each two-way table."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from srb_cli.report.formats.page import number, percent
from srb_cli.report.pictures.drawing import BLUE, add_heading, short_label
from srb_cli.report.pictures.findings import MOST_PANELS, exposure_bars, fit_to_large_levels, name_levels, panels_for
from srb_cli.report.text.tariff import tables_of
from srb_cli.results.findings import Relativity, TariffDocument

# A two-way table with up to so many levels a side has its figures written in.
MOST_WRITTEN = 10


def draw_tariff(figure: Figure, found: TariffDocument) -> None:
    tables = [table for table in tables_of(found) if len(table[0].levels) <= 2]
    figure.set_size_inches(12 if tables[1:] else 8, 0.5 + 3.6 * np.ceil(min(len(tables), MOST_PANELS) / 2))
    about = f"base rate {number(found.base)}, relativities with {percent(found.level)} intervals"
    add_heading(figure, f"Tariff for {short_label(found.model.response, 44)}: {about}")
    for table, axes in zip(tables, panels_for(figure, len(tables)), strict=False):
        (_one_way if len(table[0].levels) == 1 else _two_way)(axes, table)
        axes.set_title(short_label(" x ".join(table[0].levels), 64))


def _one_way(axes: Axes, table: Sequence[Relativity]) -> None:
    shown = exposure_bars(axes, [row.level for row in table], [row.exposure for row in table])
    figures = [[row.exposure, row.relativity, row.ci_low, row.ci_high] for row in table]
    exposure, estimates, *ends = np.array(figures, np.float64)[shown].T
    positions = np.arange(len(shown))
    axes.axhline(1, color="black", linewidth=0.8)
    if isinstance(table[0].levels[table[0].variable], str):
        axes.plot(positions, estimates, "o", color=BLUE, markersize=4)
        axes.vlines(positions, ends[0], ends[1], color=BLUE, linewidth=1.2)
    else:
        axes.plot(positions, estimates, color=BLUE)
        axes.fill_between(positions, ends[0], ends[1], color=BLUE, alpha=0.16, linewidth=0)
        steps = np.diff([float(row.level) for row in table])[1:]
        if len(steps) and steps.max() > 2 * steps.min():
            axes.set_xlabel("The steps are uneven")
    fit_to_large_levels(axes, np.array([estimates, np.ones(len(shown))]), np.array(ends), exposure)
    axes.set_ylabel("Relativity")


def _two_way(axes: Axes, table: Sequence[Relativity]) -> None:
    names = list(table[0].levels)
    down, across = (list(dict.fromkeys(row.levels[name] for row in table)) for name in names)
    logarithms = np.log(np.array([row.relativity for row in table], np.float64)).reshape(len(down), len(across))
    image = axes.imshow(logarithms, "RdBu_r", CenteredNorm(), aspect="auto", interpolation="nearest")
    axes.set_facecolor("#999999")
    label = "Relativity" + ", grey where there is none" * bool(np.isnan(logarithms).any())
    scale = axes.inset_axes((1.02, 0, 0.03, 1))
    axes.figure.colorbar(image, scale, label=label, format=lambda value, _: f"{np.exp(value):.2f}")
    for (row, column), value in np.ndenumerate(logarithms if max(logarithms.shape) <= MOST_WRITTEN else []):
        colour = "white" if abs(value) > 0.6 * np.nanmax(np.abs(logarithms)) else "black"
        axes.text(
            column, row, f"{np.exp(value):.2f}" * bool(np.isfinite(value)), color=colour, ha="center", va="center"
        )
    for axis, levels, name in zip((axes.yaxis, axes.xaxis), (down, across), names, strict=True):
        name_levels(axis, [each if isinstance(each, str) else f"{each:g}" for each in levels])
        axis.set_label_text(short_label(name))
    axes.grid(visible=False)
