"""The bases of s(x) and s(x, z): cubic regression splines and their tensor products (Wood, 2017, sections 5.3 and 5.6).

A basis is rotated so that its penalty is diagonal. Its first column is a straight line, which has no penalty.
"""

import math

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.formula.settings import Settings, evenly
from srb_cli.formula.signatures import with_settings
from srb_cli.formula.sorted_sample import SortedSample
from srb_cli.formula.splines import Spline
from srb_cli.formula.trees import ABSENT, Tree, vector

SMOOTHS = ("smooth", "tensor")
CURVE_SIZE, SURFACE_SIZE = 10, 36
FEWEST_KNOTS, MOST_KNOTS, LARGEST_SURFACE = 3, 100, 400
# Up to so many different values, the knots are spread among those. With ties, the rows' quantiles would coincide.
MOST_DISTINCT = 1000


def smooth_of(operands: list[Tree], size: Tree) -> Tree:
    """The tree of s(), for one operand or two. `size` is its k, which a surface shares between its two margins."""
    settings = Settings(("s", *operands, size))
    if len(operands) == 1:
        knots = settings.whole("k", CURVE_SIZE, FEWEST_KNOTS, MOST_KNOTS)
    elif operands[0] == operands[1]:
        raise InputError("In --formula, s() has one column twice. Write it once.")
    else:
        knots = math.ceil(math.sqrt(settings.whole("k", SURFACE_SIZE, FEWEST_KNOTS**2, LARGEST_SURFACE)))
    margins = [("smooth", operand, ("number", float(knots)), ABSENT, ABSENT, ABSENT) for operand in operands]
    return ("tensor", *margins) if margins[1:] else margins[0]


def margins_of(tree: Tree) -> tuple[Tree, ...]:
    """The curves that a smooth is made of: itself, or the two of a surface."""
    return tree[1:] if tree[0] == "tensor" else (tree,)


def knots_of(margin: Tree) -> Array:
    return Settings(margin).numbers("knots")


def learn_smooth(tree: Tree, sample: SortedSample, name: str) -> Tree:
    """The curve with its knots, each column's values at them, and each column's roughness. Columns have a mean of 0."""
    distinct = sample.smallest_distinct(MOST_DISTINCT + 1)
    if len(distinct) < FEWEST_KNOTS:
        raise InputError(f"{quoted(name)} needs at least {FEWEST_KNOTS} different values. Give the column without s().")
    levels = evenly(0, 1, min(int(Settings(tree).number("k")), len(distinct)))
    if len(distinct) <= MOST_DISTINCT:
        spline = _interpolating(knots := np.quantile(distinct, levels))
        sums = spline.columns(distinct) @ sample.rows_with(distinct)
    else:
        spline = _interpolating(knots := _spread_ties(sample.quantiles(levels)))
        sums = sample.sums(spline.columns)
    values, roughness = _orthogonal_shapes(knots)
    means = np.linalg.solve(spline.columns(knots), sums / sample.rows)
    values -= (values @ means)[:, None]
    learnt = {"knots": knots, "values": values.ravel(), "roughness": roughness}
    return with_settings(tree, {setting: vector(numbers.tolist()) for setting, numbers in learnt.items()})


def _spread_ties(quantiles: Array) -> Array:
    """Where one value holds many rows, as 0 often does, the knots that fall on it halve the widest gaps instead."""
    knots = np.unique(quantiles)
    while len(knots) < len(quantiles):
        widest = int(np.diff(knots).argmax())
        knots = np.insert(knots, widest + 1, knots[widest : widest + 2].mean())
    return knots


def _orthogonal_shapes(knots: Array) -> tuple[Array, Array]:
    """A line and ever rougher curves, by their values at the knots, and each one's integral of f''(x)^2.

    The integral is g' Q R^-1 Q' g for the values g (Green and Silverman, 1994, section 2.1), here with x from 0 to 1.
    """
    gaps = np.diff(knots) / (knots[-1] - knots[0])
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    _, roots, shapes = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(overlaps), differences), full_matrices=False)
    shapes, line = shapes[::-1], knots - knots.mean()
    # A singular vector's sign is arbitrary, and would otherwise differ between machines.
    shapes = shapes * np.sign(shapes @ 2.0 ** -np.arange(len(knots)))[:, None]
    return np.vstack([line / np.linalg.norm(line), shapes]) * len(knots) ** 0.5, np.append(0, roots[::-1] ** 2)


def _interpolating(knots: Array) -> Spline:
    return Spline(True, 3, True, tuple(knots[1:-1].tolist()), (float(knots[0]), float(knots[-1])))


def curve_columns(margin: Tree, operand: Array) -> Array:
    """A curve's basis at the operand's values, shape (knots - 1, rows). Beyond the knots, each column is straight."""
    spline = _interpolating(knots := knots_of(margin))
    values = Settings(margin).numbers("values").reshape(len(knots) - 1, len(knots))
    return np.asarray(np.linalg.solve(spline.columns(knots).T, values.T).T @ spline.columns(operand))


def surface_columns(first: Array, second: Array) -> Array:
    """Each product of two curves' columns or a constant, but the constant itself. The second varies fastest."""
    first, second = (np.vstack([np.ones(each.shape[1]), each]) for each in (first, second))
    return np.asarray((first[:, None] * second).reshape(len(first) * len(second), -1)[1:])


def penalties_of(tree: Tree) -> Array:
    """The diagonal of each margin's penalty, shape (margins, columns)."""
    roughness = [np.append(0, Settings(margin).numbers("roughness")) for margin in margins_of(tree)]
    return np.array([each.ravel()[1:] for each in np.meshgrid(*roughness, indexing="ij")])
