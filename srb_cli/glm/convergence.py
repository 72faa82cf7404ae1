"""When to stop. The Newton decrement, score' F^-1 score, bounds each estimate's squared error in standard errors."""

import math

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.evaluation import Point
from srb_cli.glm.model import Model

# In standard errors. One more step is added to the estimate for free, so the true error is far smaller.
TOLERANCE = 2e-5
TOLERANCE_WHEN_CHEAP = 1e-8
# A last step that went this fraction of the way to a boundary may still be creeping toward it.
SETTLED_BOUNDARY_FRACTION = 0.01
# Under separation the decrement is at least the squared Pearson residual of some row. This much of it is safely less.
SEPARATION_MARGIN = 1e-3
# A last step that changed no predictor by this fraction is not on its way to infinity.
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
    # The largest offset in absolute value, which sets the predictor's rounding error.
    offset_size: float = 0.0
    # For a rough goal, a penalty on each parameter's square.
    ridge: Array | None = None

    def decrement(self, terms: int, dispersion: float, tolerance: float = TOLERANCE) -> float:
        """The Newton decrement that counts as converged, rounding aside."""
        return (terms if self.rough else tolerance**2) * dispersion


def dispersion_at(data: Data, model: Model, point: Point) -> float:
    """An estimate of the dispersion that errs on the small side, as it scales the tolerance."""
    dispersion = min(point.deviance, point.detail.pearson if point.detail else math.inf) / data.observations
    return max(dispersion if model.family.estimates_dispersion else min(dispersion, 1), 0)


def is_optimum(model: Model, point: Point, decrement: float, iteration: int) -> bool:
    """Whether a small decrement marks an optimum. One is also found on the way to infinity or to a boundary."""
    assert point.detail is not None
    if model.linear:
        # A second pass refines the first step and measures its residuals.
        return iteration > 0 or decrement == 0
    if model.bounded and (point.movement is None or point.movement.boundary_fraction.value > SETTLED_BOUNDARY_FRACTION):
        return False
    if not model.distant_edges or decrement < -SEPARATION_MARGIN * point.detail.closest.value:
        return True
    return point.movement is not None and point.movement.relative.value < SETTLED_CHANGE
