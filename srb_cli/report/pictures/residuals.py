"""The picture of residuals. It is drawn from counts in a grid, and so is the same size for any number of rows."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.glm.links import LINKS, Link
from srb_cli.report.pictures.drawing import BLUE, GREY, ORANGE, add_heading, log_axis

# Cells are even in arsinh of the distance from the centre: fine where most rows are, and ever wider for outliers.
EDGES = np.sinh(np.linspace(-14, 14, 841))
BINS = 25


class ResidualGrid:
    def __init__(self, link: Link, kind: str, response: str) -> None:
        self._scale, self._kind, self._response = link if link.logarithmic else LINKS["identity"], kind, response
        self._counts, self._sums = np.zeros((len(EDGES) - 1,) * 2, np.int64), np.zeros((2, len(EDGES) - 1))
        # For the predictions on the link's scale and for the residuals. The first rows set them.
        self._centres = self._units = np.zeros((2, 0))

    def count(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Take in a frame of `srb predict`, and hand it on."""
        self._add(frame["prediction"].to_numpy(), frame["residual"].to_numpy())
        return frame

    def _add(self, predictions: Array, residuals: Array) -> None:
        with np.errstate(all="ignore"):
            points = np.array([self._scale.forward(predictions), residuals])
        if not (known := np.isfinite(points).all(axis=0)).any():
            return
        points = points[:, known]
        if not self._units.size:
            self._centres = np.median(points, axis=1, keepdims=True)
            spread = np.abs(points - self._centres).mean(axis=1, keepdims=True)
            self._units = np.where(spread > 1e-9 * np.abs(self._centres), spread, np.abs(self._centres) / 10 + 1e-9)
        size, limit = len(self._counts), np.arcsinh(EDGES[-1])
        cells = (np.arcsinh((points - self._centres) / self._units) / limit + 1) * size / 2
        across, up = cells.clip(0, size - 1).astype(np.intp)
        self._counts += np.bincount(across * size + up, minlength=size**2).reshape(size, size)
        self._sums += [np.bincount(across, each, size) for each in points]

    def draw(self, figure: Figure) -> None:
        figure.set_size_inches(11.5, 4.6)
        add_heading(figure, f"{self._kind.capitalize()} residuals of {self._response} ({self._counts.sum():,} rows)")
        if self._units.size:
            cloud, quantiles = figure.subplots(1, 2, width_ratios=[3, 2])
            across, up = self._centres + self._units * EDGES
            self._draw_cloud(cloud, across, up)
            self._draw_quantiles(quantiles, up)

    def _draw_cloud(self, axes: Axes, across: Array, up: Array) -> None:
        (left, *_, right), (bottom, *_, top) = (np.flatnonzero(self._counts.any(axis)).repeat(2) for axis in (1, 0))
        edges, counts = (
            self._scale.inverse(across[left : right + 2]).value,
            self._counts[left : right + 1, bottom : top + 1],
        )
        colours = LinearSegmentedColormap.from_list("rows", ["#8FC1E3", BLUE, "#001B2E"])
        shading = LogNorm(1, max(counts.max(), 10))
        mesh = axes.pcolormesh(edges, up[bottom : top + 2], counts.T, cmap=colours, norm=shading, rasterized=True)
        axes.figure.colorbar(mesh, label="Rows in a cell", format="{x:,.0f}")
        rows = self._counts.sum(axis=1)
        bins = ((rows.cumsum() - rows / 2) / rows.sum() * np.clip(rows.sum() // 30, 1, BINS)).astype(np.intp)
        sizes, *sums = (np.bincount(bins, each) for each in (rows, *self._sums))
        predictors, means = np.array(sums)[:, sizes > 0] / sizes[sizes > 0]
        axes.axhline(0, color="black", linewidth=0.8)
        axes.plot(self._scale.inverse(predictors).value, means, "o-", color=ORANGE, markersize=3, label="Mean, by bin")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98))
        axes.set(title="Against the predictions", xlabel="Prediction", ylabel="Residual")
        if 0 < 20 * edges[0] < edges[-1]:
            log_axis(axes, "x")
        if up[top + 1] - up[bottom] > 40 * (unit := self._units[1, 0]):
            axes.set_yscale("asinh", linear_width=3 * unit)
            steps = np.outer(10.0 ** (np.floor(np.log10(unit)) + np.arange(8)), [1, 3]).ravel()
            ticks = [0, *(sign * step for step in steps if step > unit for sign in (-1, 1))]
            axes.set_yticks([tick for tick in ticks if up[bottom] <= tick <= up[top + 1]])
            axes.yaxis.set_major_formatter("{x:,.10g}")
            axes.set_ylabel("Residual, on a scale that shrinks outliers")

    def _draw_quantiles(self, axes: Axes, up: Array) -> None:
        rows = self._counts.sum(axis=0)
        used = np.flatnonzero(rows)
        normal = np.array(list(map(NormalDist().inv_cdf, ((rows.cumsum() - rows / 2) / rows.sum())[used])))
        residuals = (up[used] + up[used + 1]) / 2
        # Quantile residuals should be standard normal. For the others, the line goes through the quartiles.
        low, high = (-0.674, 0.674) if self._kind == "quantile" else np.interp([-0.674, 0.674], normal, residuals)
        axes.axline((-0.674, low), (0.674, high), color=GREY, linewidth=0.8, linestyle="--")
        axes.plot(normal, residuals, "o", color=BLUE, markersize=2.5)
        title = "On the dashed line if the model is right" if self._kind == "quantile" else "Against the normal"
        axes.set(title=title, xlabel="Normal quantile", ylabel="Residual")
