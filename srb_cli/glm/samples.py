"""When a sample of the rows pays, and how large it is."""

import math

from srb_cli.design.data import Data
from srb_cli.design.thinning import Thinning
from srb_cli.glm.convergence import is_cheap

SAMPLE_ROWS_PER_TERM = 60
FEWEST_SAMPLE_ROWS = 20_000
# A sample has one row in so many. The first is large, as its information steers the passes over all rows.
LEAST_STEP, FIRST_STEP, LATER_STEP = 4, 8, 32
SHORTEST_RUN = 64
# In a sorted table, long runs would take all of a thin level's events or none.
RUN_AMONG_LEVELS = 7


def sample_of(data: Data, most_step: int, run: int = 0) -> Thinning | None:
    """None where a sample would not pay."""
    step = data.rows // max(SAMPLE_ROWS_PER_TERM * data.basis.size, FEWEST_SAMPLE_ROWS)
    # Long runs of rows are quicker to fetch, and many make a sample representative.
    run = run or (RUN_AMONG_LEVELS if data.basis.sizes else max(math.isqrt(data.rows) // 8, SHORTEST_RUN))
    return None if step < LEAST_STEP or is_cheap(data) else Thinning(min(step, most_step), run)
