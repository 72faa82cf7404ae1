"""How well predictions rank the responses, from a histogram whose size does not grow with the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.results.findings import Bin

EDGES = 2**15
CURVE_POINTS = 400


def scores_of(rates: Array) -> Array:
    """Rounded to twelve digits, so that equal rows tie whatever order their sums were taken in."""
    fractions, exponents = np.frexp(rates)
    return np.ldexp(np.rint(fractions * 2.0**40), exponents - 40)


def cells_of(edges: Array, scores: Array) -> Array:
    """Each edge has a cell to itself, an odd one, so ties are exact. The even cells lie between the edges."""
    # Sorted scores are found so much faster that the sort pays.
    indices, order = np.empty(len(scores), np.intp), scores.argsort()
    indices[order] = np.searchsorted(edges, scores[order])
    return (2 * indices + (edges.take(indices, mode="clip") == scores)).astype(np.uint32)


class Histogram(NamedTuple):
    """By cell, in rising order of the predictions."""

    rows: Array
    weight: Array
    actual: Array
    expected: Array

    def against(self, events: bool) -> Array:
        """What the responses are ranked against: the non-events, or else all the weight."""
        return self.weight - self.actual if events else self.weight

    def placements(self, events: bool) -> tuple[Array, Array]:
        """By cell, the fraction of the one side that lies below it, and of the responses above it. Ties count half."""
        others = self.against(events)
        return (others.cumsum() - others / 2) / others.sum(), 1 - (
            self.actual.cumsum() - self.actual / 2
        ) / self.actual.sum()

    def concordance(self, events: bool) -> float:
        return float(self.actual @ self.placements(events)[0] / self.actual.sum())

    def doubt(self, events: bool) -> float:
        """The most that the order within cells could change the Gini coefficient."""
        others, mixed = self.against(events), (np.arange(len(self.rows)) % 2 == 0) & (self.rows > 1)
        return float(self.actual[mixed] @ others[mixed] / (self.actual.sum() * others.sum()))

    def bins(self, count: int) -> list[Bin]:
        """Of equal weight as far as ties allow."""
        indices = (
            ((self.weight.cumsum() - self.weight / 2) / self.weight.sum() * count).astype(np.intp).clip(max=count - 1)
        )
        sums = np.column_stack([np.bincount(indices, each) for each in self]).tolist()
        return [
            Bin(round(rows), weight, actual / weight, expected / weight)
            for rows, weight, actual, expected in sums
            if rows
        ]

    def curve(self) -> list[list[float]]:
        parts = np.array([self.weight, self.actual, self.weight - self.actual])[:, self.rows > 0][:, ::-1]
        fractions = np.pad(parts.cumsum(axis=1) / parts.sum(axis=1, keepdims=True), [(0, 0), (1, 0)])
        marks = np.linspace(0, 1, CURVE_POINTS)
        after = np.concatenate([np.searchsorted(each, marks) for each in fractions[:2]]).clip(1, fractions.shape[1] - 1)
        return fractions[:, np.unique([after - 1, after])].tolist()
