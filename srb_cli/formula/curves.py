"""The terms of several columns: splines and polynomials, once they have learnt what they need."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.formula.settings import Settings
from srb_cli.formula.smooths import SMOOTHS, curve_columns, penalties_of
from srb_cli.formula.splines import Spline
from srb_cli.formula.trees import Tree

MOST_COLUMNS = 500
HIGHEST_SPLINE_DEGREE = 10
HIGHEST_DEGREE = 25
LEAST_REPEATS = 8


def spline_degree(settings: Settings) -> int:
    return settings.whole("degree", 3, 1, HIGHEST_SPLINE_DEGREE)


def polynomial_degree(settings: Settings) -> int:
    return settings.whole("degree", 1, 1, HIGHEST_DEGREE)


def boundary_of(settings: Settings) -> tuple[float, float]:
    if len(ends := np.unique(settings.numbers("Boundary.knots"))) != 2 or len(settings.values("Boundary.knots")) != 2:
        raise settings.wrong("Boundary.knots", "two different numbers")
    return float(ends[0]), float(ends[1])


def spline_of(tree: Tree) -> Spline:
    settings = Settings(tree)
    (low, high), knots = boundary_of(settings), np.sort(settings.numbers("knots"))
    if len(knots) > MOST_COLUMNS or ((knots < low) | (knots >= high)).any():
        raise settings.wrong("knots", f"up to {MOST_COLUMNS} values between the boundary knots, {low:g} and {high:g}")
    intercept = settings.truth("intercept", False)
    return Spline(tree[0] == "ns", spline_degree(settings), intercept, tuple(knots.tolist()), (low, high))


def width(tree: Tree) -> int:
    if tree[0] in SMOOTHS:
        return int(penalties_of(tree).shape[1])
    if tree[0] in ("ns", "bs"):
        return spline_of(tree).width
    return polynomial_degree(Settings(tree)) if tree[0] == "poly" else len(Settings(tree).numbers("alpha"))


def columns(tree: Tree, values: Array) -> Array:
    """A curve's basis at `values`, shape (columns, rows). Whole numbers in a short range are computed once each."""
    if len(values) > LEAST_REPEATS and not (values[:LEAST_REPEATS] % 1).any():
        low, high = values.min(), values.max()
        if high - low < len(values) / LEAST_REPEATS and max(-low, high) < 2**52 and (values == np.rint(values)).all():
            table = _columns(tree, np.arange(low, high + 1))
            return table.take((values - low).astype(np.intp), axis=1, mode="clip")
    return _columns(tree, values)


def _columns(tree: Tree, values: Array) -> Array:
    if tree[0] in ("ns", "bs"):
        return spline_of(tree).columns(values)
    if tree[0] == "smooth":
        return curve_columns(tree, values)
    if tree[0] == "poly":
        return np.array([values**power for power in range(1, width(tree) + 1)])
    settings = Settings(tree)
    return orthogonal_polynomials(values, settings.numbers("alpha"), settings.numbers("norms"))[1:]


def orthogonal_polynomials(values: Array, alpha: Array, norms: Array) -> Array:
    """R's poly() with the constant first, shape (degree + 1, rows), by the three-term recurrence (Forsythe, 1957)."""
    polynomials = np.empty((len(alpha) + 1, len(values)))
    polynomials[0] = 1 / norms[0]
    for degree, centre in enumerate(alpha):
        earlier = norms[degree] * polynomials[degree - 1] if degree else 0
        polynomials[degree + 1] = ((values - centre) * polynomials[degree] - earlier) / norms[degree + 1]
    return polynomials
