"""Finds the rows that two absorbed factors separate together, though neither does alone.

Let a direction of recession raise a worker's effect by u and lower a firm's by v. A row whose predictor may not rise
needs u <= v, and one whose predictor may not fall needs v <= u. With an edge for each such inequality, all levels of
a strongly connected component must move alike, and every row that joins two components can be carried off.
"""

from functools import partial

import numpy as np

from srb_cli.absorb.dummies import codes_of
from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.model import Model
from srb_cli.glm.separation import ByRow


def _edges(model: Model, pair: tuple[int, int], block: Block) -> list[Array]:
    """Tails and heads, (2, edges)."""
    ends, sides = codes_of(block)[list(pair)], model.sides(block.response)
    return [ends.compress(sides <= 0, axis=1), ends[::-1].compress(sides >= 0, axis=1)]


def _between(components: Array, edges: Array) -> Array:
    ends = components.take(edges)
    return ends.compress(ends[0] != ends[1], axis=1)


def _contract(components: Array, pending: list[Array]) -> tuple[Array, Array]:
    """Merges the components that the edges connect strongly. Gives each level's, and the distinct edges left."""
    from scipy.sparse import csgraph, csr_array

    tails, heads = np.hstack(pending)
    graph = csr_array((np.ones(len(tails), bool), (tails, heads)), (len(components),) * 2)
    merged = csgraph.connected_components(graph, connection="strong")[1]
    return merged[components], _between(merged, np.array(graph.nonzero()))


def _joins_two(components: Array, pair: tuple[int, int], block: Block) -> Array:
    return np.asarray(np.not_equal(*components.take(codes_of(block)[list(pair)])))


def jointly_separated(data: Data, model: Model, levels: int, pair: tuple[int, int]) -> ByRow | None:
    """A function that marks the rows which these two factors separate, or None if there are none.

    Components are merged as the rows go by, so only the edges between components are held.
    """
    components, pending, limit = np.arange(levels, dtype=np.int32), [], 2 * levels
    for found in data.null_design().each(partial(_edges, model, pair)):
        pending += [_between(components, edges) for edges in found]
        if sum(edges.shape[1] for edges in pending) > limit:
            components, left = _contract(components, pending)
            pending, limit = [left], 2 * max(levels, left.shape[1])
    components, left = _contract(components, pending)
    return partial(_joins_two, components, pair) if left.size else None
