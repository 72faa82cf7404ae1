"""Actual against expected by a column: its levels or bands, and the ratio of their totals with an interval."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.encoder import Encoder
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.columns import GRID_POINTS, Extent, label_of
from srb_cli.postfit.groups import Grouping, Key, in_order
from srb_cli.postfit.new_rows import PRIVATE, Columns, numbers_in
from srb_cli.postfit.validate.influence import Sampling
from srb_cli.results.findings import Group
from srb_cli.results.fit import existing
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.table import Table

# What a piece says of a column: the extent of its numbers, or the labels behind its codes.
Seen = Extent | list[Key]


class GroupTotals(NamedTuple):
    """Each field has shape (groups,). `other` is the total that a challenger expects."""

    rows: Array
    exposure: Array
    actual: Array
    expected: Array
    other: Array


@structure
class Segmenting:
    """One column of --by. Numbers and dates are banded, unless they are few or the model takes them as levels."""

    name: str
    kind: Kind
    grouping: Grouping
    # The order of its labels, if the model or the table gives one.
    order: Sequence[str]
    bands: int

    @classmethod
    def all(cls, table: Table, by: Sequence[str], encoders: Sequence[Encoder], bands: int) -> list[Segmenting]:
        found = []
        for name in table.resolve_all(by, "--by"):
            grouping = Grouping.of(table, [name], *encoders)
            numeric = table.kind(name) in (Kind.NUMBER, Kind.DATE) and not grouping.spellings[name].labels
            order = table.category_orders.get(name)
            kind = table.kind(name) if numeric else Kind.TEXT
            found.append(cls(name, kind, grouping, order or grouping.spellings[name].own_order, bands))
        return found

    @property
    def key(self) -> str:
        return f"{PRIVATE}by {self.name}"

    @property
    def columns(self) -> Columns:
        return {self.key: (self.name, self.kind)}

    def read(self, batch: Batch) -> tuple[Array, Seen]:
        """Each row's number, or its code among the piece's own labels."""
        if self.kind != Kind.TEXT:
            return (values := numbers_in(batch, self.key)), Extent.of(values, max(self.bands, GRID_POINTS))
        codes, keys = self.grouping.codes(batch)
        self._check_size(keys)
        return codes.astype(np.uint16), keys

    def _check_size(self, keys: Sequence[Key]) -> None:
        if len(keys) > limits.TERMS:
            raise InputError(
                f"--by names {quoted(self.name)}, which has over {limits.TERMS:,} levels. Choose a coarser column."
            )

    def settle(self, seen: Sequence[Seen], sample: Array, exposure: Array) -> tuple[list[str | None], list[Array]]:
        """The groups' labels, and for each piece what `codes` needs. Bands have equal exposure in the sample."""
        if pieces := [each for each in seen if isinstance(each, list)]:
            self._check_size(keys := list({key for own in pieces for key in own}))
            indices = {keys[index]: code for code, index in enumerate(in_order(keys, self.order))}
            return [key[0] for key in indices], [np.array([indices[key] for key in own], np.intp) for own in pieces]
        extents = [each for each in seen if isinstance(each, Extent)]
        extent = reduce(lambda first, second: first.joined(second, max(self.bands, GRID_POINTS)), extents)
        if extent.values is not None:
            values = sorted(map(float, extent.values))
            edges, labels = values[:-1], [label_of(self.kind, value) for value in values] or [""]
        else:
            rounded = _rounded(equal_exposure_edges(sample, exposure, self.bands), self.kind)
            edges = [edge for edge in rounded if extent.low <= edge < extent.high]
            shown = [label_of(self.kind, each, digits=6) for each in (extent.low, extent.high)]
            ends = [shown[0], *(label_of(self.kind, edge) for edge in edges), shown[1]]
            labels = [f"{'(' if index else '['}{low},{high}]" for index, (low, high) in enumerate(pairwise(ends))]
        return [*labels, None], [np.array([*edges, np.inf])] * len(seen)

    def codes(self, values: Array, settled: Array) -> Array:
        """Each row's group. NaN sorts after infinity, and so falls in the last, which is for missing values."""
        return settled[values] if self.kind == Kind.TEXT else np.searchsorted(settled, values)


def equal_exposure_edges(values: Array, exposure: Array, bands: int) -> Array:
    """The upper ends of all bands but the last: weighted quantiles of the finite values, without repeats."""
    order = np.flatnonzero(np.isfinite(values))
    if not len(order := order[values[order].argsort()]):
        return np.zeros(0)
    reached = exposure[order].cumsum()
    return np.unique(values[order][np.searchsorted(reached, reached[-1] * (np.arange(1, bands) / bands - 1e-9))])


def _rounded(edges: Array, kind: Kind) -> list[float]:
    """To the fewest digits that move none by over a tenth of the gap to its neighbour. Times go to whole days."""
    gaps = np.diff(edges, prepend=-np.inf, append=np.inf)
    gaps = np.minimum(gaps[1:], gaps[:-1])
    found = set()
    for edge, gap in zip(edges.tolist(), gaps.tolist(), strict=True):
        digits = -int(np.floor(np.log10(gap / 5))) if np.isfinite(gap) else 6
        found.add(round(edge, max(digits, 0) if kind == Kind.DATE else digits))
    return sorted(found)


def as_groups(
    name: str, labels: Sequence[str | None], totals: GroupTotals, sampling: Sampling, claim_size: float, level: float
) -> list[Group]:
    """The groups that have rows. `claim_size` is the variance of a total over its mean, or 0 if none is assumed.

    A group may have few claims or none, which show too little variance. So claims get the gamma interval of Fay and
    Feuer (1997), whose upper end allows for one more large claim. For a Poisson count, that is the exact interval.
    """
    ratios = totals.actual / totals.expected
    low, high = ratios + np.where(sampling.errors > 0, sampling.margins(level), np.nan)
    if claim_size:
        critical = critical_score(level)
        variances = (sampling.errors * to_student(critical, sampling.units - 1) / critical) ** 2
        variances = np.where(ratios > 0, variances, 0)
        one_more = np.fmax(sampling.skewness * sampling.errors, claim_size / totals.expected)
        low = np.where(ratios > 0, _gamma_quantile(ratios, variances, -critical), 0)
        high = _gamma_quantile(ratios + one_more, variances + one_more**2, critical)
    figures = np.column_stack([*totals[:4], ratios, low, high]).tolist()
    return [
        Group(name, label, round(rows), exposure, actual, expected, *map(existing, rest))
        for label, (rows, exposure, actual, expected, *rest) in zip(labels, figures, strict=True)
        if rows
    ]


def _gamma_quantile(means: Array, variances: Array, score: float) -> Array:
    """At a normal score, by the cube root of Wilson and Hilferty (1931), which spares a run the import of SciPy."""
    spread = variances / means**2 / 9
    return np.asarray(means * (1 - spread + score * np.sqrt(spread)).clip(0) ** 3)
