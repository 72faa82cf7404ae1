"""The rows as later steps see them: the columns with the effects projected out, and the rest in the offset."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.absorb.dummies import codes_of, sum_by_level
from srb_cli.absorb.levels import marked, touching
from srb_cli.absorb.panel import Panel
from srb_cli.absorb.regression import Regression, projected
from srb_cli.absorb.step import AbsorbedDesign, predictor_of
from srb_cli.common.arrays import Array
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.base import Chunk
from srb_cli.glm.separation import ByRow

KEPT = ("response", "weights", "trials", "counts", "clusters", "origin")
# The most that the smaller factors may take of what the largest leaves a row.
LARGEST_FRACTION = 0.9


def _weights_by_level(single: Array, weights: Callable[[Block], Array], block: Block) -> tuple[Array, float]:
    others = ~touching(single, block)
    return sum_by_level(len(single), block, weights(block) * others), block.counted_sum(others)


def _leverages(first: int, single: Array, reciprocals: Array, factor: float, codes: Array, weights: Array) -> Array:
    fractions = [reciprocals.take(own) * weights for own in codes]
    rest = np.minimum(factor * (sum(fractions) - fractions[first]), LARGEST_FRACTION)
    return np.where(marked(single, codes), 1, fractions[first] + (1 - fractions[first]) * rest)


def rough_leverages(panel: Panel, weights: Callable[[Block], Array]) -> Callable[[Array, Array], Array]:
    """What stands in for the rows' leverages in the absorbed levels, where those would cost too much.

    A row's fraction of the weight of its level in the largest factor is exact for that factor alone. To that are added
    its fractions in the other factors, scaled so that all leverages add up to about the rank.
    """
    data, factors, single, rank = panel.data, panel.factors, panel.single, panel.rank
    totals, rows = data.total(partial(_weights_by_level, single, weights))
    first = int(np.argmax(factors.sizes))
    largest, levels = int((~single[factors.spans[first]]).sum()), int((~single).sum())
    factor = (rank - (data.observations - rows) - largest) / max((levels - largest) * (1 - largest / max(rows, 1)), 1)
    return partial(_leverages, first, single, 1 / totals.clip(1e-300), max(factor, 0))


def _new_arrays(
    basis: Basis,
    change: ByRow,
    weights: ByRow,
    slopes: Array,
    regressions: Array,
    leverages: Callable[[Array, Array], Array],
    block: Block,
) -> tuple[Array, Array, Array]:
    columns = projected(basis.stored, regressions, block)
    return columns, predictor_of(change, block) - slopes @ columns, leverages(codes_of(block), weights(block))


def _project(mixing: Array, arrays: Callable[[Block], tuple[Array, ...]], chunk: Chunk, blocks: list[Block]) -> Chunk:
    columns, offset, leverages = (np.concatenate(each, axis=-1) for each in zip(*map(arrays, blocks), strict=True))
    # Clustered errors must know which levels lie within a cluster.
    kept = {key: chunk[key] for key in (*KEPT, *["absorbed"] * ("clusters" in chunk)) if key in chunk}
    kept |= {"numbers": mixing @ columns, "offset": offset, "absorbed_leverages": leverages}
    # Back in the table's order, which the resamples depend on.
    positions = np.full(int(chunk["origin"].max()) + 1, -1)
    positions[chunk["origin"]] = np.arange(len(chunk["origin"]))
    order = positions[positions >= 0]
    return {key: array.take(order, axis=-1) for key, array in kept.items()}


def project(design: AbsorbedDesign, parameters: Array, regression: Regression, weights: ByRow, r_factor: Array) -> Data:
    """The data for a plain fit of the slopes alone, whose optimum is `r_factor` times the kept slopes.

    `regression` is that of the columns under the `weights`. The caller closes the new rows' store.
    """
    panel, kept = design.panel, regression.kept
    basis = replace(design.data.basis.keeping(kept), r_factor=r_factor, projected=True)
    leverages = regression.direct.leverages() if regression.direct else rough_leverages(panel, weights)
    fitted = design.change(parameters), weights, parameters[: len(kept)][kept], regression.regressions[:, kept]
    rows = design.data.rewritten(
        partial(_project, np.linalg.inv(r_factor).T, partial(_new_arrays, basis, *fitted, leverages))
    )
    return replace(rows, basis=basis, least_block_rows=0)
