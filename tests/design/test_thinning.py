import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from srb_cli.design.blocks import Run
from srb_cli.design.thinning import Thinning


@settings(max_examples=200)
@given(st.integers(1, 9), st.integers(1, 12), st.lists(st.integers(0, 300), min_size=1, max_size=5), st.integers(0, 7))
def test_the_sample_depends_on_the_position_alone(step, length, counts, padding):
    thinning, first_row, parts = Thinning(step, length), 0, []
    for count in counts:
        positions = np.arange(first_row - padding, first_row + count + padding)
        chunk = {"response": positions, "numbers": np.array([positions, -positions])}
        parts.append(thinning.apply(chunk, Run(padding, padding + count, first_row, {})))
        first_row += count
    expected = np.flatnonzero(np.arange(first_row) // length % step == 0)
    np.testing.assert_array_equal(np.concatenate([part["response"] for part in parts]), expected)
    np.testing.assert_array_equal(np.hstack([part["numbers"] for part in parts]), [expected, -expected])
    assert thinning.rows_of(first_row) == len(expected)
