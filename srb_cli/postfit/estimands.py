"""Estimands that are averages over rows, as in marginaleffects. Coefficients and gradients are in block columns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.links import Link, Mean
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.applied import Applied, Settings
from srb_cli.tables.columns import Batch

TILE_VALUES = 2**17


@structure
class EvaluationRows:
    """The rows to average over, with each one's linear predictor, weight and group. No group is empty."""

    applied: Applied
    batch: Batch
    block: Block
    predictor: Array
    weights: Array
    codes: Array
    groups: int

    @property
    def link(self) -> Link:
        return self.applied.model.link

    @cached_property
    def mean(self) -> Mean:
        return self.link.inverse(self.predictor)

    def total(self, values: Array) -> Array:
        """Each group's weighted sum of the values, shape (groups,)."""
        if self.groups == 1:
            return np.array([values @ self.weights])
        return np.bincount(self.codes, values * self.weights, self.groups)

    def gradient(self, matrix: Matrix, slopes: Array) -> Array:
        """Each group's weighted sum of slope times design row, shape (groups, columns)."""
        if self.groups == 1:
            return matrix.transposed_times(slopes * self.weights)[None]
        dense = [self.total(slopes)] * matrix.intercept + [self.total(slopes * column) for column in matrix.numbers]
        groups = CodedColumns(self.codes, self.groups, self.weights)
        return np.column_stack(
            [*dense, *(groups.cross(part).sum(slopes).reshape(self.groups, -1) for part in matrix.coded)]
        )

    def totals_at(self, values: Callable[[Array], Array], coefficients: Array) -> Array:
        """`total` of `values(coefficients)`, shape (groups, replicates). The rows must be sorted by group."""
        step, starts = max(TILE_VALUES // len(self.codes), 16), np.searchsorted(self.codes, np.arange(self.groups))
        tiles = (values(coefficients[:, start : start + step]) for start in range(0, coefficients.shape[1], step))
        if self.groups == 1:
            return np.hstack([self.weights @ tile for tile in tiles])[None]
        return np.hstack([np.add.reduceat(tile * self.weights[:, None], starts) for tile in tiles])

    def means_at(self, block: Block, coefficients: Array) -> Array:
        """`totals_at` for the means of a block of these rows."""
        return self.totals_at(lambda tile: self.link.mean_in_place(predictors(block, tile)), coefficients)

    def changed(self, settings: Settings) -> Block:
        """The rows with some columns replaced. One that then cannot be encoded stays, with an offset of NaN."""
        block, rows, *_ = self.applied.encoder.encode(self.batch, {**self.applied.constants, **settings})
        if len(rows) == self.batch.height:
            return block
        indices = np.full(self.batch.height, -1)
        indices[rows] = np.arange(len(rows))
        block = block.select(indices) if len(rows) else self.block
        return block._replace(offset=np.where(indices < 0, np.nan, 0 if block.offset is None else block.offset))


def predictors(block: Block, coefficients: Array) -> Array:
    """The linear predictors, shape (rows, replicates), for coefficients of shape (columns, replicates)."""
    values = block.matrix.times(coefficients)
    return values if block.offset is None else np.add(values, block.offset[:, None], out=values)


class Estimand(ABC):
    """One average over the rows, or several that share their work."""

    # Means of the response keep to the family's range, and can be put on the link's scale. Slopes cannot.
    is_mean = True

    @abstractmethod
    def __len__(self) -> int:
        """The number of averages."""

    def cost(self, link: Link) -> int:
        """How many times `sums_at` computes a row's mean for one replicate."""
        return len(self)

    @abstractmethod
    def sums(self, rows: EvaluationRows) -> Array:
        """The weighted sums at the estimates and then their gradients, shape (averages, groups, 1 + columns)."""

    @abstractmethod
    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        """The weighted sums at each column of `coefficients`, shape (averages, groups, replicates)."""


class Counterfactuals(Estimand):
    """The mean response under each of several changes to the rows."""

    @abstractmethod
    def blocks(self, rows: EvaluationRows) -> Iterator[Block]:
        """The rows under each change."""

    def sums(self, rows: EvaluationRows) -> Array:
        found = []
        for block in self.blocks(rows):
            mean = rows.mean if block is rows.block else rows.link.inverse(block.predictor(rows.applied.estimates))
            found.append(np.column_stack([rows.total(mean.value), rows.gradient(block.matrix, mean.slope)]))
        return np.array(found)

    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        return np.array([rows.means_at(block, coefficients) for block in self.blocks(rows)])


@structure
class SetColumns(Counterfactuals):
    """Columns set to given values. Empty settings leave the rows as they are."""

    settings: Sequence[Settings]

    def __len__(self) -> int:
        return len(self.settings)

    def blocks(self, rows: EvaluationRows) -> Iterator[Block]:
        return (rows.changed(each) if each else rows.block for each in self.settings)


@structure
class SetFactor(Counterfactuals):
    """A factor set to each level. It changes the codes, so the factor need be no column: cut(age, 3) will do."""

    key: str
    levels: int

    def __len__(self) -> int:
        return self.levels

    def blocks(self, rows: EvaluationRows) -> Iterator[Block]:
        matrix = rows.block.matrix
        for level in range(self.levels):
            parts = list(matrix.coded)
            for index, cells in enumerate(rows.applied.encoder.layout.cells):
                if self.key in cells.factor_keys:
                    stride = math.prod(cells.level_counts[: cells.factor_keys.index(self.key)])
                    codes = parts[index].codes.astype(np.intp)
                    parts[index] = parts[index]._replace(codes=codes + (level - codes // stride % self.levels) * stride)
            yield rows.block._replace(matrix=Matrix(matrix.intercept, matrix.numbers, parts))


@structure
class Shifts(Estimand):
    """The mean response under changes that enter no interaction, and so shift every row's linear predictor alike.

    The sum is then a smooth function of the shift, so a few passes over the rows serve hundreds of levels.
    """

    # Which columns are zeroed, shape (columns,), and what each change puts in, shape (averages, columns).
    removed: Array
    added: Array

    def __len__(self) -> int:
        return len(self.added)

    def cost(self, link: Link) -> int:
        return 1 if link.name == "log" else len(self)

    def sums(self, rows: EvaluationRows) -> Array:
        estimates, matrix = rows.applied.estimates, rows.block.matrix
        rest = rows.block.predictor(np.where(self.removed, 0, estimates))
        nodes, mixing = _interpolation(rows.link, self.added @ estimates)
        found = []
        for node in nodes:
            mean = rows.link.inverse(rest + node)
            parts = rows.total(mean.value), rows.gradient(matrix, mean.slope) * ~self.removed, rows.total(mean.slope)
            found.append(np.column_stack(parts))
        sums = np.array(found) if mixing is None else np.tensordot(mixing, found, 1)
        sums[..., 1:-1] += sums[..., -1:] * self.added[:, None]
        return sums[..., :-1]

    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        rest, shifts = coefficients * ~self.removed[:, None], self.added @ coefficients

        def shifted_means(tile: Array) -> Array:
            return rows.link.mean_in_place(predictors(rows.block, tile[:-1]) + tile[-1])

        if rows.link.name == "log":
            return rows.totals_at(shifted_means, np.vstack([rest, shifts[0]])) * np.exp(shifts - shifts[0])[:, None]
        return np.array([rows.totals_at(shifted_means, np.vstack([rest, shift])) for shift in shifts])


def _interpolation(link: Link, shifts: Array) -> tuple[Array, Array | None]:
    """The shifts at which to compute the sums, and the weights (shifts, nodes) that give all the sums from those.

    This is exact under the log and identity links. Otherwise Chebyshev's nodes leave an error near 1e-8.
    """
    middle, radius = (shifts.max() + shifts.min()) / 2, np.ptp(shifts) / 2
    if link.name == "log":
        return np.array([middle]), np.exp(shifts - middle)[:, None]
    count = 2 if link.name == "identity" else 6 + math.ceil(10 * radius) if link.logarithmic else len(shifts)
    if count >= len(shifts) or not radius:
        return shifts, None
    angles, orders = math.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    wanted = np.cos(np.outer(np.arccos(((shifts - middle) / radius).clip(-1, 1)), orders)) * np.where(orders, 2, 1)
    return middle + radius * np.cos(angles), wanted @ np.cos(np.outer(orders, angles)) / count
