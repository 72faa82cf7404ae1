"""What can be averaged over rows. A probe gives its sums with their gradients, and its sums at other coefficients."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.layout import Layout
from srb_cli.design.specification import Term
from srb_cli.glm.links import Link, Mean
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.applied import Applied, Settings
from srb_cli.postfit.new_rows import take
from srb_cli.tables.columns import Batch

# From coefficients, a column for each resample, to sums by average, group and resample.
Evaluator = Callable[[Array], Array]


@structure
class View:
    """Rows to average over. Every group has some."""

    applied: Applied
    batch: Batch
    block: Block
    predictor: Array
    weights: Array
    codes: Array
    groups: int
    # The values of columns that the table lacks.
    fixed: Settings

    @property
    def link(self) -> Link:
        return self.applied.model.link

    @cached_property
    def mean(self) -> Mean:
        return self.link.inverse(self.predictor)

    def total(self, values: Array) -> Array:
        if self.groups == 1:
            return np.array([values @ self.weights])
        return np.bincount(self.codes, values * self.weights, self.groups)

    def gradient(self, matrix: Matrix, slopes: Array) -> Array:
        if self.groups == 1:
            return matrix.transposed_times(slopes * self.weights)[None]
        dense = [self.total(slopes)] * matrix.intercept + [self.total(slopes * column) for column in matrix.numbers]
        groups = CodedColumns(self.codes, self.groups, self.weights)
        return np.column_stack(
            [*dense, *(groups.cross(part).sum(slopes).reshape(self.groups, -1) for part in matrix.coded)]
        )

    def sums(self, matrix: Matrix, predictor: Array) -> Array:
        """For each group, the sum of the means and then its gradient."""
        mean = self.mean if predictor is self.predictor else self.link.inverse(predictor)
        return np.column_stack([self.total(mean.value), self.gradient(matrix, mean.slope)])

    def totals(self, values: Array) -> Array:
        """With a column for each resample. The rows must be in the order of their groups."""
        if self.groups == 1:
            return (self.weights @ values)[None]
        return np.add.reduceat(values * self.weights[:, None], np.searchsorted(self.codes, np.arange(self.groups)))

    def changed(self, settings: Settings) -> Block:
        """A row that can then no longer be encoded keeps its place, with an offset of NaN."""
        block, rows, *_ = self.applied.encoder.encode(self.batch, {**self.fixed, **settings})
        if len(rows) == self.batch.height:
            return block
        places = np.full(self.batch.height, -1)
        places[rows] = np.arange(len(rows))
        block = block.select(places) if len(rows) else self.block
        return block._replace(offset=np.where(places < 0, np.nan, 0 if block.offset is None else block.offset))


def predictors(block: Block, coefficients: Array) -> Array:
    values = block.matrix.times(coefficients)
    return values if block.offset is None else np.add(values, block.offset[:, None], out=values)


def columns_of(layout: Layout, chosen: Callable[[Term], bool]) -> Array:
    """Which of a block's columns belong to the chosen terms."""
    terms = [*layout.predictors.dense_terms, *layout.predictors.coded_terms]
    return np.repeat(list(map(chosen, terms)), [1] * layout.dense_width + [cells.size for cells in layout.cells])


class Probe(ABC):
    # Whether its averages are means of the response, and so have a place on the link's scale.
    means = True

    @property
    @abstractmethod
    def size(self) -> int:
        """How many averages it gives."""

    def cost(self, link: Link) -> int:
        """How often a row's mean is worked out for one resample."""
        return self.size

    @abstractmethod
    def sums(self, view: View) -> Array:
        """By average and group: the sum, and then its gradient."""

    @abstractmethod
    def evaluator(self, view: View) -> Evaluator: ...


class Scenarios(Probe):
    """Means with the rows changed in several ways."""

    @abstractmethod
    def blocks(self, view: View) -> Iterator[Block]: ...

    def sums(self, view: View) -> Array:
        estimates = view.applied.estimates
        return np.array(
            [
                view.sums(block.matrix, view.predictor if block is view.block else block.predictor(estimates))
                for block in self.blocks(view)
            ]
        )

    def evaluator(self, view: View) -> Evaluator:
        blocks = list(self.blocks(view))
        return lambda coefficients: np.array(
            [view.totals(view.link.mean_in_place(predictors(block, coefficients))) for block in blocks]
        )


@structure
class SetColumns(Scenarios):
    """No settings leave the rows as they are."""

    settings: Sequence[Mapping[str, str | float]]

    @property
    def size(self) -> int:
        return len(self.settings)

    def blocks(self, view: View) -> Iterator[Block]:
        return (view.changed(each) if each else view.block for each in self.settings)


@structure
class SetFactor(Scenarios):
    """Each level in turn. It works on the codes, so it serves a factor that is no column too, such as cut(age, 3)."""

    key: str
    levels: int

    @property
    def size(self) -> int:
        return self.levels

    def blocks(self, view: View) -> Iterator[Block]:
        matrix = view.block.matrix
        for level in range(self.levels):
            parts = list(matrix.coded)
            for place, cells in enumerate(view.applied.encoder.layout.cells):
                if self.key in cells.factor_keys:
                    stride = math.prod(cells.level_counts[: cells.factor_keys.index(self.key)])
                    codes = parts[place].codes.astype(np.intp)
                    parts[place] = parts[place]._replace(codes=codes + (level - codes // stride % self.levels) * stride)
            yield view.block._replace(matrix=Matrix(matrix.intercept, matrix.numbers, parts))


@structure
class Shifts(Probe):
    """Changes that move every row's predictor alike, once some columns are taken out: those without interactions.

    The sum is then a smooth function of one number, the shift. A few values of it give all the others.
    """

    removed: Array
    # What is put in, a row for each change.
    added: Array

    @property
    def size(self) -> int:
        return len(self.added)

    def cost(self, link: Link) -> int:
        return 1 if link.name in ("log", "identity") else self.size

    def sums(self, view: View) -> Array:
        estimates, matrix = view.applied.estimates, view.block.matrix
        rest = view.block.predictor(np.where(self.removed, 0, estimates))
        nodes, mixing = _interpolation(view.link, self.added @ estimates)
        found = []
        for node in nodes:
            mean = view.link.inverse(rest + node)
            parts = view.total(mean.value), view.gradient(matrix, mean.slope) * ~self.removed, view.total(mean.slope)
            found.append(np.column_stack(parts))
        sums = np.array(found) if mixing is None else np.tensordot(mixing, found, 1)
        sums[..., 1:-1] += sums[..., -1:] * self.added[:, None]
        return sums[..., :-1]

    def evaluator(self, view: View) -> Evaluator:
        def evaluate(coefficients: Array) -> Array:
            rest, shifts = predictors(view.block, coefficients * ~self.removed[:, None]), self.added @ coefficients
            if view.link.name == "log":
                return view.totals(np.exp(rest + shifts[0])) * np.exp(shifts - shifts[0])[:, None]
            return np.array([view.totals(view.link.mean_in_place(rest + shift)) for shift in shifts])

        return evaluate


def _interpolation(link: Link, shifts: Array) -> tuple[Array, Array | None]:
    """The shifts to work out, and the weights that give all from those. Chebyshev's nodes leave an error near 1e-8."""
    middle, reach = (shifts.max() + shifts.min()) / 2, np.ptp(shifts) / 2
    if link.name == "log":
        return np.array([middle]), np.exp(shifts - middle)[:, None]
    count = 2 if link.name == "identity" else 6 + math.ceil(10 * reach) if link.logarithmic else len(shifts)
    if count >= len(shifts) or not reach:
        return shifts, None
    angles, orders = math.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    wanted = np.cos(np.outer(np.arccos(((shifts - middle) / reach).clip(-1, 1)), orders)) * np.where(orders, 2, 1)
    return middle + reach * np.cos(angles), wanted @ np.cos(np.outer(orders, angles)) / count


@structure
class SetApart(Probe):
    """As SetColumns, for columns that share no term with any other."""

    settings: Sequence[Mapping[str, str | float]]
    columns: Array

    @property
    def size(self) -> int:
        return len(self.settings)

    def _plainest(self, view: View) -> Probe:
        row = take(view.batch, np.zeros(1, np.intp))
        blocks = [view.applied.encoder.encode(row, {**view.fixed, **each}).block for each in self.settings]
        if not all(block.matrix.rows for block in blocks):
            return SetColumns(self.settings)
        return Shifts(self.columns, np.array([block.matrix.to_array()[:, 0] for block in blocks]) * self.columns)

    def sums(self, view: View) -> Array:
        return self._plainest(view).sums(view)

    def evaluator(self, view: View) -> Evaluator:
        return self._plainest(view).evaluator(view)
