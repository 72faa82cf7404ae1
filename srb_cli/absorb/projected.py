"""The rows as later steps see them: the columns with the effects projected out, and the rest in the offset."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.absorb.dummies import codes_of
from srb_cli.absorb.leverages import rough_leverages
from srb_cli.absorb.regression import Regression, projected
from srb_cli.absorb.step import AbsorbedDesign, predictor_of
from srb_cli.common.arrays import Array
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.base import Chunk
from srb_cli.glm.separation import ByRow

KEPT = ("response", "weights", "trials", "counts", "clusters", "origin")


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
