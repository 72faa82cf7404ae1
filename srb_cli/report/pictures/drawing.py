"""Pictures. Matplotlib is the extra `plot`, and is imported only when one is asked for."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from srb_cli.common.arrays import Array
from srb_cli.report.formats.escaping import visible

# From Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
MOST_TERMS = 40
LONGEST_LABEL = 36
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    # A dollar sign in a column's name is not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
}


class _Picture(Figure):
    """A notebook shows it as an image, also where pyplot has not been set up."""

    def _repr_png_(self) -> bytes:
        with _style():
            self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def make_picture(draw: Callable[[Figure], None]) -> Figure:
    with _style():
        draw(figure := _Picture(layout="constrained"))
    return figure


def save_picture(draw: Callable[[Figure], None], file: BinaryIO, format_name: str) -> Figure:
    with _style():
        (figure := make_picture(draw)).savefig(file, format=format_name, dpi=150)
    return figure


def short_label(text: str, longest: int = LONGEST_LABEL) -> str:
    text = visible(text)
    return text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[-(longest // 2 - 2) :]}"


def add_heading(figure: Figure, text: str) -> None:
    figure.suptitle(short_label(text, 110), x=0.01, ha="left", fontweight="bold", fontsize=11.5)


def log_axis(axes: Axes, which: str) -> None:
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def estimates_and_ends(estimands: Iterable[Any]) -> Array:
    """Their estimates, lower ends and upper ends, (3, estimands). NaN stands for a missing figure or estimand."""
    figures = [[each.estimate, each.ci_low, each.ci_high] if each else [None] * 3 for each in estimands]
    return np.array(figures, np.float64).reshape(-1, 3).T
