"""The metrics of one set of predictions: their values, each row's influence on them, and their intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.postfit.validate.influence import Sampling
from srb_cli.postfit.validate.ranking import Histogram
from srb_cli.results.findings import Metric
from srb_cli.results.fit import existing

METRICS = ("mean_deviance", "deviance_explained", "actual_over_expected", "rmse", "gini")
EVENT_METRICS = ("auc", "brier", "ks", "accuracy", "precision", "recall")
# The metrics that are a ratio of two of the `Sums`, or a function of one.
RATIOS = {
    "mean_deviance": ("deviance", "weight"),
    "deviance_explained": ("deviance", "null_deviance"),
    "actual_over_expected": ("actual", "expected"),
    "rmse": ("squares", "weight"),
    "brier": ("brier", "weight"),
    "accuracy": ("correct", "weight"),
    "precision": ("true_positives", "positives"),
    "recall": ("true_positives", "actual"),
}
# The others lie between 0 and 1.
BOUNDS: dict[str, tuple[float, float]] = {"deviance_explained": (-np.inf, 1), "gini": (-1, 1)}
BOUNDS |= dict.fromkeys(("mean_deviance", "actual_over_expected", "rmse"), (0, np.inf))


class Sums(NamedTuple):
    """Weighted sums over all rows, or each row's part in them. The last four are for events, and count trials."""

    weight: Array
    actual: Array
    expected: Array
    deviance: Array
    null_deviance: Array
    squares: Array
    brier: Array = np.zeros(())
    positives: Array = np.zeros(())
    true_positives: Array = np.zeros(())
    correct: Array = np.zeros(())


class Metrics:
    """`events` says that the responses are 0 or 1, or proportions of trials. Only those `rankable` have a Gini."""

    def __init__(self, sums: Sums, histogram: Histogram, *, events: bool, rankable: bool) -> None:
        self.names, self._sums, self._events = METRICS + EVENT_METRICS * events, sums, events
        self._placements, self._against = histogram.placements(events), histogram.against(events).sum()
        self._concordance = histogram.concordance(events) if rankable else np.nan
        # Kolmogorov and Smirnov's statistic is the widest gap between the others' and the events' distributions.
        below = np.array([histogram.against(events).cumsum() / self._against, histogram.actual.cumsum() / sums.actual])
        self._cut = int(np.abs(below[0] - below[1]).argmax())
        self._below = below[:, self._cut]
        values = {name: getattr(sums, top) / getattr(sums, bottom) for name, (top, bottom) in RATIOS.items()}
        values |= {"deviance_explained": 1 - values["deviance_explained"], "rmse": np.sqrt(values["rmse"])}
        values |= {"auc": self._concordance, "gini": 2 * self._concordance - 1, "ks": np.ptp(self._below)}
        self.values = np.array([values[name] for name in self.names])

    def influences(self, parts: Sums, cells: Array, exposure: Array) -> Array:
        """Shape (metrics, rows). Those on the concordance are the placements of DeLong et al. (1988)."""
        sums, found = self._sums, dict[str, Array]()
        slopes = {"deviance_explained": -1, "rmse": 0.5 / self.values[self.names.index("rmse")]}
        for name in filter(RATIOS.__contains__, self.names):
            top, bottom = RATIOS[name]
            above, below = getattr(sums, top), getattr(sums, bottom)
            found[name] = (getattr(parts, top) - above / below * getattr(parts, bottom)) * (slopes.get(name, 1) / below)
        actual, others = parts.actual / sums.actual, (exposure - parts.actual * self._events) / self._against
        below, above = (each - self._concordance for each in self._placements)
        found["auc"] = actual * below[cells] + others * above[cells]
        found["gini"] = 2 * found["auc"]
        if self._events:
            gaps = others * ((low := cells <= self._cut) - self._below[0]) - actual * (low - self._below[1])
            found["ks"] = np.sign(self._below[0] - self._below[1]) * gaps
        return np.array([found[name] for name in self.names])

    def with_intervals(self, sampling: Sampling, level: float) -> list[Metric]:
        ends = self.values + sampling.margins(level)
        for index, (name, value) in enumerate(zip(self.names, self.values, strict=True)):
            if name in ("mean_deviance", "rmse"):
                # The largest errors are what a sample most often lacks, so the upper end is taken on the log scale.
                ends[1, index] = value * np.exp(ends[1, index] / value - 1)
            if name == "rmse":
                # The skewness is that of the mean square.
                ends[0, index] = np.sqrt(max(value * (2 * ends[0, index] - value), 0))
            least, most = BOUNDS.get(name, (0, 1))
            ends[:, index] = ends[:, index].clip(least, most) if least <= value <= most else ends[:, index]
        return as_metrics(self.names, self.values, sampling.errors, ends)


def as_metrics(names: tuple[str, ...], values: Array, errors: Array, ends: Array) -> list[Metric]:
    """Where the rows show no variation, as at a bound, there is nothing to make an interval of."""
    figures = np.column_stack([values, errors, *np.where(errors > 0, ends, np.nan)]).tolist()
    return [Metric(name, *map(existing, row)) for name, row in zip(names, figures, strict=True)]
