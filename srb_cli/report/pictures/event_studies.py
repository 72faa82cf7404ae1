"""The picture of an event study: time runs across, and the reference period stands at 0."""

import math

import numpy as np
from matplotlib.axes import Axes

from srb_cli.report.formats.page import percent
from srb_cli.report.pictures.drawing import BLUE, GREY, estimates_and_ends, short_label
from srb_cli.report.text.fit_tables import p_value
from srb_cli.report.text.terms import ratio_name
from srb_cli.results.fit import EventStudy, FitDocument
from srb_cli.tables.numbers import is_plain

MOST_TICK_CHARACTERS = 90


def draw_event_study(axes: Axes, result: FitDocument, study: EventStudy) -> None:
    labels, by_name = list(study.coefficients), {each.term: each for each in result.coefficients}
    times = np.array(labels, float) if all(map(is_plain, labels)) else np.arange(len(labels))
    figures = estimates_and_ends(by_name.get(name or "") for name in study.coefficients.values())
    estimates, low, high = np.exp(figures) if result._exponentiated else figures
    null, reference = float(result._exponentiated), labels.index(study.reference)

    axes.axhline(null, color="black", linewidth=0.8)
    axes.axvline(times[reference], color=GREY, linewidth=0.8, linestyle="--")
    colours = np.where(np.arange(len(times)) < reference, GREY, BLUE).tolist()
    axes.vlines(times, low, high, colours, linewidth=1.8)
    axes.scatter(times, estimates, 22, colours, zorder=3)
    axes.plot(times[reference], null, "o", color="black", markerfacecolor="white", markersize=5, zorder=3)
    step = math.ceil(sum(len(label) + 2 for label in labels) / MOST_TICK_CHARACTERS)
    axes.set_xticks(times[reference % step :: step], list(map(short_label, labels[reference % step :: step])))
    axes.grid(False, axis="x")
    kind = f"{percent(result.bootstrap.level)}{' simultaneous' * result.bootstrap.simultaneous} intervals"
    tested = [each.p_value for each in result.tests if each.hypothesis == study.hypothesis and each.p_value is not None]
    test = "".join(f". Joint test of the periods before: p-value {p_value(each)}" for each in tested)
    axes.set(
        title=f"{short_label(study.term)}, with {kind}{test}",
        xlabel=f"{short_label(study.time)} (the reference is {short_label(study.reference)})",
        ylabel=ratio_name(result) if result._exponentiated else "Coefficient",
    )
