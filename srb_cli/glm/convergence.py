"""When to stop. The Newton decrement, score' F^-1 score, bounds each estimate's squared error in standard errors."""

import math

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.curvature import Curvature
from srb_cli.glm.evaluation import Point
from srb_cli.glm.model import Model

# In standard errors. One more step is added to the estimate for free, so the true error is far smaller.
TOLERANCE = 2e-5
TOLERANCE_WHEN_CHEAP = 1e-8
# Multiplications in X'WX below which it is simply computed at every step.
CHEAP_WORK = 5e6
# A decrement that keeps this share of the last has stalled.
STALLED_RATIO = 0.25
# The least decrement that is sought, in units of its own rounding error, and the same after a stall.
ROUNDING_MARGIN, STALLED_ROUNDING_MARGIN = 16, 1e4
# A last step that went this share of the way to a boundary may still be creeping toward it.
SETTLED_REACH = 0.01
# Under separation the decrement is at least the squared Pearson residual of some row. This share of it is safely less.
SEPARATION_MARGIN = 1e-3
# A last step that changed no predictor by this share is not on its way to infinity.
SETTLED_CHANGE = 1e-4


class ConvergenceError(Exception):
    def __init__(self, *, at_boundary: bool = False) -> None:
        super().__init__()
        self.at_boundary = at_boundary


@structure
class Goal:
    # Seek only a start for a larger table: within the estimates' own sampling error.
    rough: bool = False
    # Give up when a step nears the boundary.
    interior: bool = False
    # Raise if the first information matrix is ill-conditioned.
    check_rank: bool = False
    offset_size: float = 0.0
    # For a rough goal, a penalty on each parameter's square.
    ridge: Array | None = None

    def decrement(self, terms: int, dispersion: float, tolerance: float = TOLERANCE) -> float:
        """What counts as converged, rounding aside."""
        return (terms if self.rough else tolerance**2) * dispersion


def is_cheap(data: Data) -> bool:
    basis = data.basis
    return data.rows * (basis.dense_width + len(basis.sizes) + 4) ** 2 < CHEAP_WORK


def dispersion_at(data: Data, model: Model, point: Point) -> float:
    """Errs on the small side, as it scales the tolerance."""
    dispersion = min(point.deviance, point.detail.pearson if point.detail else math.inf) / data.observations
    return max(dispersion if model.family.estimates_dispersion else min(dispersion, 1), 0)


def target_decrement(data: Data, model: Model, goal: Goal, point: Point, curvature: Curvature, stalled: bool) -> float:
    tolerance = TOLERANCE_WHEN_CHEAP if is_cheap(data) and not stalled else TOLERANCE
    wanted = goal.decrement(len(point.parameters), dispersion_at(data, model, point), tolerance)
    # An exact fit has no dispersion; there the predictor's own rounding is the floor.
    scale = goal.offset_size**2 + model.link.logarithmic
    rounding = EPSILON**2 * (curvature.diagonal @ point.parameters**2 + curvature.weight * scale)
    return max(wanted, (STALLED_ROUNDING_MARGIN if stalled else ROUNDING_MARGIN) * float(rounding))


def is_optimum(model: Model, point: Point, decrement: float, iteration: int) -> bool:
    """Given a small decrement, which is also found on the way to infinity or to a boundary."""
    assert point.detail is not None
    if model.linear:
        # A second pass refines the first step and measures its residuals.
        return iteration > 0 or decrement == 0
    if model.bounded and (point.movement is None or point.movement.reach.value > SETTLED_REACH):
        return False
    if not model.distant_edges or decrement < -SEPARATION_MARGIN * point.detail.closest.value:
        return True
    return point.movement is not None and point.movement.relative.value < SETTLED_CHANGE
