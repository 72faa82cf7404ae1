"""The functions that a validation runs on each chunk of scored rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.engine.base import Chunk
from srb_cli.glm.links import Mean
from srb_cli.glm.model import Model
from srb_cli.postfit.validate.influence import Influences
from srb_cli.postfit.validate.metrics import Metrics, Sums
from srb_cli.postfit.validate.ranking import Histogram, cells_of, scores_of
from srb_cli.postfit.validate.segments import GroupTotals, Segmenting

# The key of a chunk's bins of the double lift chart. Those of --by are under the keys of their `Segmenting`.
LIFT = "lift"


class Passes:
    """There is one side for the model's predictions, and with `compared` a second for the challenger's."""

    def __init__(
        self, model: Model, by: Sequence[Segmenting], threshold: float, *, events: bool, compared: bool
    ) -> None:
        self.model, self.by, self.threshold, self.events, self.compared = model, by, threshold, events, compared
        self.null_intercept = math.nan

    def _means(self, chunk: Chunk) -> list[Mean]:
        own = self.model.link.inverse(chunk["predictor"])
        return [own, Mean(chunk["other"], chunk["other"])] if self.compared else [own]

    def _units(self, chunk: Chunk) -> Array | float:
        """What a prediction is divided by to give a rate. Events are ranked by their probabilities as they are."""
        return np.exp(chunk["offset"]) if "offset" in chunk and self.model.link.name == "log" and not self.events else 1

    def _scores(self, chunk: Chunk) -> list[Array]:
        """What each side ranks the rows by, and then with two sides the ratio of their predictions."""
        means, units = [each.value for each in self._means(chunk)], self._units(chunk)
        return [*(scores_of(each / units) for each in means), *(scores_of(means[0] / each) for each in means[1:])]

    def sample(self, fraction: float, chunk: Chunk, first_row: int) -> Array:
        """A column for each sampled row: its exposure, its values of --by, and its scores."""
        chosen = stream((0,), SAMPLE, first_row).random(len(chunk["response"])) < fraction
        chunk = {key: values[..., chosen] for key, values in chunk.items()}
        exposure = _weights(chunk) * self._units(chunk)
        return np.array([exposure, *(chunk[each.key] for each in self.by), *self._scores(chunk)])

    def classify(self, edges: Sequence[Array], chunk: Chunk, settled: Sequence[Array]) -> Chunk:
        """The chunk with each row's exposure, its cell in each side's histogram, and its groups."""
        with np.errstate(all="ignore"):
            scores, exposure = self._scores(chunk), _weights(chunk) * self._units(chunk)
        codes = {each.key: each.codes(chunk[each.key], own) for each, own in zip(self.by, settled, strict=True)}
        if self.compared:
            codes[LIFT] = np.searchsorted(edges[-1], scores.pop())
        cells = np.array(list(map(cells_of, edges, scores)))
        return (
            chunk | {key: own.astype(np.uint16) for key, own in codes.items()} | {"cells": cells, "exposure": exposure}
        )

    def _parts(self, chunk: Chunk) -> list[Sums]:
        family, response, weights = self.model.family, chunk["response"], _weights(chunk)
        null = self.model.link.inverse(self.null_intercept + chunk.get("offset", np.zeros(1)))
        actual, null_deviance, sides = weights * response, weights * family.deviance(response, null), []
        for mean in self._means(chunk):
            deviance, squares = weights * family.deviance(response, mean), weights * (response - mean.value) ** 2
            parts = [weights, actual, weights * mean.value, deviance, null_deviance, squares]
            if self.events:
                positive = scores_of(mean.value) >= scores_of(np.array(self.threshold))
                correct = np.where(positive, actual, weights - actual)
                parts += [squares + actual * (1 - response), weights * positive, actual * positive, correct]
            sides.append(Sums(*parts))
        return sides

    def tally(
        self, cells: Sequence[int], groups: dict[str, int], chunk: Chunk
    ) -> tuple[tuple[Sums, ...], tuple[Histogram, ...], tuple[GroupTotals, ...], float]:
        """Each side's sums and histogram, each grouping's totals, and the sum of the squared weighted residuals."""
        sides, counts = self._parts(chunk), chunk.get("counts")

        def sums(codes: Array, size: int, *expected: Array) -> list[Array]:
            codes = codes.astype(np.intp)
            return [np.bincount(codes, each, size) for each in (counts, chunk["exposure"], sides[0].actual, *expected)]

        squares = (sides[0].actual - sides[0].expected) ** 2
        ranked = zip(chunk["cells"], cells, sides, strict=True)
        return (
            tuple(Sums(*(part.sum() for part in each)) for each in sides),
            tuple(Histogram(*sums(codes, size, side.expected)) for codes, size, side in ranked),
            tuple(GroupTotals(*sums(chunk[key], groups[key], sides[0].expected, sides[-1].expected)) for key in groups),
            float(squares.sum() if counts is None else squares @ (1 / counts)),
        )

    def influences(
        self, metrics: Sequence[Metrics], totals: Sequence[GroupTotals], chunk: Chunk
    ) -> tuple[Influences, ...]:
        """On each side's metrics, on their differences if there are two, and on the ratios of each column of --by."""
        sides, units = self._parts(chunk), (chunk.get("counts"), chunk.get("clusters"))
        found = [
            own.influences(parts, cells.astype(np.intp), chunk["exposure"])
            for own, parts, cells in zip(metrics, sides, chunk["cells"], strict=True)
        ]
        summaries = [Influences.of(each, *units) for each in [*found, *(found[0] - other for other in found[1:])]]
        for each, own in zip(self.by, totals, strict=False):
            codes = chunk[each.key].astype(np.intp)
            on_ratio = (sides[0].actual - (own.actual / own.expected)[codes] * sides[0].expected) / own.expected[codes]
            summaries.append(Influences.of(on_ratio[None], *units, codes, len(own.rows)))
        return tuple(summaries)

    def fit_null(self, total: Callable[[Callable[[Chunk], Array]], Array], has_offset: bool) -> None:
        """Find the intercept that suits these rows best beside their offsets, by Fisher scoring. There may be none."""
        power = self.model.family.variance_power if self.model.link.name == "log" else None
        weight, response, offset = total(partial(_null_sums, power))
        intercept, step, least = self.model.link.at(response / weight) - offset / weight, 0.0, math.inf
        if not has_offset or power is not None or not math.isfinite(intercept):
            self.null_intercept = intercept if math.isfinite(intercept) else math.nan
            return
        for _ in range(100):
            score, information, deviance = total(partial(self._null_step, intercept + step))
            if not deviance <= least:
                step /= 2
            elif score**2 / information <= 1e-12 * deviance:
                self.null_intercept = intercept + step
                return
            else:
                intercept, step, least = intercept + step, score / information, deviance
            if not step:
                return

    def _null_step(self, intercept: float, chunk: Chunk) -> Array:
        """The null model's score, information and deviance."""
        family, response = self.model.family, chunk["response"]
        mean = self.model.link.inverse(intercept + chunk["offset"])
        ratio = mean.slope / family.variance(mean)
        parts = ratio * (response - mean.value), ratio * mean.slope, family.deviance(response, mean)
        return np.array(parts) @ _weights(chunk)


def _weights(chunk: Chunk) -> Array:
    return chunk["weights"] if "weights" in chunk else np.ones(len(chunk["response"]))


def _null_sums(power: float | None, chunk: Chunk) -> Array:
    """The weight, the responses and the offsets. For V(mu) = mu^power under a log link, the exact solution's sums."""
    weights, response = _weights(chunk), chunk["response"]
    if "offset" not in chunk:
        return np.array([weights.sum(), weights @ response, 0])
    if power is None:
        return np.array([weights.sum(), weights @ response, weights @ chunk["offset"]])
    scaled = weights * np.exp((1 - power) * chunk["offset"])
    return np.array([scaled @ np.exp(chunk["offset"]), scaled @ response, 0])
