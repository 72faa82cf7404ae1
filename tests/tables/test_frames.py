import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import srb_cli
from tests.support import column, terms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GOOD = {"x": [1.0, 2, 3, 4, 5], "y": [2.0, 1, 5, 4, 9]}
LINE = np.polyfit(GOOD["x"], GOOD["y"], 1)[::-1]


@pytest.mark.parametrize("make", [pd.DataFrame, dict])
@pytest.mark.parametrize("values", [[1.5, "n/a", 2, 3, 4], ["a", 1, 2, 3, 4]])
def test_a_mixed_column_matters_only_if_used(make, values):
    frame = make({"odd": values, **GOOD})
    result = srb_cli.fit(frame, exclude="odd", resamples=2)
    assert column(result) == pytest.approx(LINE)
    assert len(srb_cli.predict(result, frame)) == 5
    for use in ({}, {"formula": "y ~ odd"}, {"predictors": "x", "cluster": "odd"}):
        with pytest.raises(srb_cli.InputError, match=r"Column 'odd' of the data frame .*\(str\)"):
            srb_cli.fit(frame, resamples=2, **use)
    with pytest.raises(srb_cli.InputError, match="Column 'odd'"):
        srb_cli.predict(result, frame, keep="odd")


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"odd": [object()] * 5, **GOOD}),
        pd.DataFrame({"odd": np.arange(5) * 1j, **GOOD}),
        pd.DataFrame({"odd": [[1], {"a": 2}, [], [], []], **GOOD}),
        pa.table({"odd": pa.UnionArray.from_sparse(pa.array([0] * 5, pa.int8()), [pa.array(range(5))]), **GOOD}),
    ],
)
def test_a_column_of_objects_is_left_out_by_name(frame):
    result = srb_cli.fit(frame, resamples=2)
    assert column(result) == pytest.approx(LINE)
    assert any("'odd'" in note.message for note in result.notes)
    with pytest.raises(srb_cli.InputError, match="Column 'odd'"):
        srb_cli.fit(frame, predictors="odd")


def test_sparse_columns_and_repeated_names():
    frame = pd.DataFrame({"x": pd.arrays.SparseArray(GOOD["x"]), 0: 1, "y": GOOD["y"]})
    result = srb_cli.fit(pd.concat([frame[[0]], frame], axis=1), predictors="x", resamples=2)
    assert terms(result)[1] == "x" and column(result) == pytest.approx(LINE)
