"""What absorbed effects do to clustered errors, where their levels are spread over several clusters.

A level's effect takes variance out of its rows' residuals. Within one cluster that is harmless, since the predictors
have lost their level's mean too. Across clusters it makes the meat too small: by half, at two rows a level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.clustered import RowScores, cluster_keys
from srb_cli.design.blocks import Block
from srb_cli.design.keys import Distinct, KeyIndex, crossed
from srb_cli.glm.fit import Fit
from srb_cli.linalg.symmetric import spans

# A level with more than this fraction of its weight in one cluster lies within it.
NESTED = 1 - 1e-7
# A key and its sums, twice over while they are merged.
BYTES_PER_CELL = 96
# The most levels, and rows times parameters, for which CR2 is worked out with the dummies themselves.
MOST_DUMMIES, MOST_DUMMY_VALUES = 1200, 2_000_000

# `spread_levels` for one fit, with each answer kept, since it takes a pass.
SpreadLevels = Callable[[tuple[int, ...]], Array]


def _codes(block: Block) -> Array:
    assert block.absorbed is not None
    return block.absorbed


@structure
class _Homes:
    """A summary: for each level, the key of one of its clusters (0 if it has no row), and whether it has others."""

    keys: Array
    spread: Array

    def __add__(self, other: "_Homes") -> "_Homes":
        differ = (self.keys != other.keys) & (self.keys != 0) & (other.keys != 0)
        return _Homes(np.maximum(self.keys, other.keys), self.spread | other.spread | differ)


def _homes(levels: int, dimensions: tuple[int, ...], block: Block) -> _Homes:
    homes, keys = _Homes(np.zeros(levels, np.uint64), np.zeros(levels, bool)), cluster_keys(dimensions, block) | 1
    for codes in _codes(block):
        homes.keys[codes] = keys
        homes.spread[codes[homes.keys[codes] != keys]] = True
    return homes


def spread_levels(fit: Fit, dimensions: tuple[int, ...]) -> Array:
    """Which absorbed levels have rows in more than one cluster."""
    levels = sum(fit.absorbed_sizes)
    return fit.data.in_long_blocks(levels).total(partial(_homes, levels, dimensions)).spread


@dataclass
class _Cells:
    """A summary: the level, the weight and the total score of each cell, which is a level's rows in one cluster."""

    keys: Array
    levels: Array
    sums: Array
    # How many cells there were when repeats were last added up.
    merged: int = 0

    def __iadd__(self, other: "_Cells") -> "_Cells":
        keys, levels = np.append(self.keys, other.keys), np.append(self.levels, other.levels)
        joined = _Cells(keys, levels, np.hstack([self.sums, other.sums]), self.merged)
        return joined.distinct() if len(joined.keys) > 2 * self.merged else joined

    def distinct(self) -> "_Cells":
        """In the order of the keys. A stable sort merges runs that are sorted already, several times as fast."""
        order = np.argsort(self.keys, kind="stable" if self.merged else None)
        keys = self.keys[order]
        cells = np.cumsum(first := np.r_[True, keys[1:] != keys[:-1]]) - 1
        sums = np.array([np.bincount(cells, each[order]) for each in self.sums])
        return _Cells(keys[first], self.levels[order[first]], sums, sums.shape[1])


def _cell_keys(spread: Array, dimensions: tuple[int, ...], block: Block) -> tuple[Array, Array, Array]:
    """The row, the level and the cell's key of each entry of the codes whose level is spread over clusters."""
    factors, rows = np.nonzero(spread[_codes(block)])
    levels = _codes(block)[factors, rows]
    return rows, levels, crossed([levels.astype(np.uint64), crossed([cluster_keys(dimensions, block)[rows]] * 2)])


def _weights_and_scores(bread: Bread, block: Block) -> Array:
    rows = bread.model.rows(block, predictor := block.predictor(bread.coefficients))
    return np.array([bread.weights(rows, predictor), rows.scores])


def _sum_cells(bread: Bread, spread: Array, dimensions: tuple[int, ...], block: Block) -> _Cells | None:
    rows, levels, keys = _cell_keys(spread, dimensions, block)
    return _Cells(keys, levels, _weights_and_scores(bread, block)[:, rows]).distinct() if len(rows) else None


def _adjusted(
    bread: Bread, spread: Array, dimensions: tuple[int, ...], index: KeyIndex, shifts: Array, block: Block
) -> Array:
    (rows, _, keys), (weights, scores) = _cell_keys(spread, dimensions, block), _weights_and_scores(bread, block)
    return np.asarray(scores + weights * np.bincount(rows, shifts[index.find(keys)], len(scores)))


def absorbed_cr2_scores(fit: Fit, dimensions: tuple[int, ...], spread_over: SpreadLevels) -> RowScores:
    """The rows' scores, with Bell and McCaffrey's (2002) correction for the absorbed effects.

    A cell that has the fraction f of its level's weight has the leverage f, so its mean residual is divided by
    sqrt(1 - f). The corrections for several factors are added up. A fit with few levels is left to `dummies_cr2_meat`.
    """
    bread = Bread.of(fit)
    if not fit.absorbed_rank or has_few_levels(fit) or not (spread := spread_over(dimensions)).any():
        return bread.scores
    cells = fit.data.total(partial(_sum_cells, bread, spread, dimensions))
    assert cells is not None
    cells = cells.distinct()
    fit.data.engine.hold("the absorbed levels of each cluster", BYTES_PER_CELL * len(cells.keys), "pass --errors hc1")
    weights, scores = cells.sums[0].clip(1e-300), cells.sums[1]
    fractions = weights / np.bincount(cells.levels, weights)[cells.levels]
    shifts = np.where(fractions < NESTED, (1 - fractions.clip(max=NESTED)) ** -0.5 - 1, 0) * scores / weights
    return partial(_adjusted, bread, spread, dimensions, KeyIndex(cells.keys), shifts)


def has_few_levels(fit: Fit) -> bool:
    """Whether the fit has absorbed levels, and so few that `dummies_cr2_meat` is quick."""
    levels = sum(fit.absorbed_sizes)
    return 0 < levels <= MOST_DUMMIES and fit.data.rows * (levels + fit.data.basis.size) <= MOST_DUMMY_VALUES


def dummies_cr2_meat(fit: Fit, block: Block, dimension: int) -> Array:
    """The whitened meat of CR2, exactly as the model with dummies has it, from one block that holds all rows."""
    weights, scores = _weights_and_scores(Bread.of(fit), block)
    roots, dummies = np.sqrt(weights), np.zeros((len(weights), sum(fit.absorbed_sizes)))
    np.put_along_axis(dummies, _codes(block).T, roots[:, None], axis=1)
    dummies /= np.linalg.norm(dummies, axis=0)
    values, vectors = np.linalg.eigh(dummies.T @ dummies)
    slopes = block.matrix.times(fit.inverse_factor.transposed()) * roots[:, None]
    # The slopes' columns have been projected off the dummies, so these columns are orthonormal.
    whitened = np.hstack([slopes, dummies @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))])
    order, sums = np.argsort(keys := cluster_keys((dimension,), block)), []
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        axes, lengths, _ = np.linalg.svd(whitened[rows], full_matrices=False)
        residuals, factors = scores[rows] / roots[rows], np.where(lengths**2 < NESTED, 1 - lengths**2, np.inf) ** -0.5
        sums.append((residuals + axes @ (residuals @ axes * (factors - 1))) @ slopes[rows])
    return np.array(sums).T @ np.array(sums)


def _distinct_clusters(single: Array, block: Block) -> tuple[Distinct, ...]:
    assert block.clusters is not None
    kept = ~single[_codes(block)].any(axis=0) if single.any() else slice(None)
    return tuple(Distinct.of(keys[kept]) for keys in block.clusters)


def stata_counts(fit: Fit, dimensions: int, spread_over: SpreadLevels) -> tuple[int, float]:
    """G, the fewest clusters, and the meat's scale G / (G - 1) * (n - 1) / (n - k), as in reghdfe and fixest.

    Both leave out the levels of a single row. In k they count the levels of each factor that no dimension nests.
    """
    single = np.zeros(0, bool) if fit.single_levels is None else fit.single_levels
    count = max(min(len(each.keys()) for each in fit.data.total(partial(_distinct_clusters, single))), 2)
    rows, terms = fit.data.observations - fit.single_rows, fit.data.basis.size
    if fit.absorbed_rank:
        spread = [spread_over((dimension,)) & ~single for dimension in range(dimensions)]
        factors = [span for span in spans(0, fit.absorbed_sizes) if all(each[span].any() for each in spread)]
        terms += 1 + sum(int((~single[span]).sum()) - 1 for span in factors)
    return count, count / (count - 1) * (rows - 1) / max(rows - terms, 1)
