"""When a shortcut pays: a sample of the rows, or steps that reuse an old information matrix."""

import math

from srb_cli.design.data import Data
from srb_cli.design.thinning import Thinning

# Multiplications in X'WX below which it is simply computed at every step.
CHEAP_WORK = 5e6
SAMPLE_ROWS_PER_TERM = 60
FEWEST_SAMPLE_ROWS = 20_000
# A sample has one row in so many. The first is large, as its information steers the passes over all rows.
LEAST_STEP, FIRST_STEP, LATER_STEP = 4, 8, 32
SHORTEST_RUN = 64
# In a sorted table, long runs would take all of a rare level's events or none.
RUN_AMONG_LEVELS = 7


def is_cheap(data: Data) -> bool:
    """Whether the table is so small that no shortcut is worth its risk."""
    return data.rows * (data.basis.dense_width + len(data.basis.sizes) + 4) ** 2 < CHEAP_WORK


def sample_of(data: Data, most_step: int, run: int = 0) -> Thinning | None:
    """A systematic sample of at least one row in `most_step`, in runs of `run` rows. None where it would not pay."""
    step = data.rows // max(SAMPLE_ROWS_PER_TERM * data.basis.size, FEWEST_SAMPLE_ROWS)
    # Long runs of rows are quicker to fetch, and many make a sample representative.
    run = run or (RUN_AMONG_LEVELS if data.basis.sizes else max(math.isqrt(data.rows) // 8, SHORTEST_RUN))
    return None if step < LEAST_STEP or is_cheap(data) else Thinning(min(step, most_step), run)


def information_pays(data: Data, decrement: float, ratio: float, target: float, dispersion: float) -> bool:
    """Whether a fresh information matrix would cost less than the passes, each cutting the decrement by `ratio`."""
    passes_left = math.log(max(target, 1e-300) / decrement) / math.log(ratio) if ratio else 0
    return (
        decrement < data.basis.size * dispersion
        and passes_left > (8 if data.basis.sizes else 6) + data.basis.dense_width / 60
    )
