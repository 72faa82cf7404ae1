import weakref

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import srb_cli
from tests.support import assert_same_fit, column, mixed_table, terms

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


TABLE = mixed_table()
BATCHES = {
    "polars": lambda: TABLE.iter_slices(70),
    "list": lambda: [TABLE[:100].lazy(), TABLE[100:150].to_pandas(), TABLE[150:].to_arrow()],
    "dicts": lambda: (each.to_dict(as_series=False) for each in TABLE.iter_slices(70)),
    "reader": lambda: TABLE.to_arrow().to_reader(70),
    "dataset": lambda: ds.dataset(TABLE.to_arrow().to_batches(70)),
    "scanner": lambda: ds.dataset(TABLE.to_arrow()).scanner(batch_size=70),
    "rows": lambda: TABLE.iter_rows(named=True),
}


@pytest.mark.parametrize("batches", BATCHES.values(), ids=BATCHES)
def test_batches_give_the_fit_of_the_whole(batches):
    model = {"formula": "real ~ a + region", "resamples": 20}
    assert_same_fit(result := srb_cli.fit(batches(), **model), srb_cli.fit(TABLE, **model))
    assert srb_cli.predict(result, batches(), keep="a")["a"].equals(TABLE["a"])


def test_a_filtered_and_partitioned_dataset(tmp_path):
    table = pa.table({"k": [1, 1, 2, 2, 3, 3], "x": [*GOOD["x"], 0], "y": [*GOOD["y"], 99]})
    ds.write_dataset(table, tmp_path, format="parquet", partitioning=["k"], partitioning_flavor="hive")
    dataset = ds.dataset(tmp_path, partitioning="hive").filter(ds.field("x") > 0)
    assert column(srb_cli.fit(dataset, formula="y ~ x", where="k > 0", resamples=2)) == pytest.approx(LINE)


def test_objects_in_a_batch_matter_only_if_used():
    frame = pl.DataFrame({"odd": pl.Series([object()] * 5, dtype=pl.Object), **GOOD})
    assert column(srb_cli.fit([frame[:0], frame[:2], frame[2:]], resamples=2)) == pytest.approx(LINE)


def test_chunks_whose_types_differ(tmp_path):
    (path := tmp_path / "t.csv").write_text("g,x,y\n,1,1\n,2,3\na,1,2\nb,2,5\na,2.5,3\nb,4,1\na,,1\nb,3,3\n")
    with pd.read_csv(path, chunksize=2) as chunks:
        assert_same_fit(srb_cli.fit(chunks, resamples=20), srb_cli.fit(path, resamples=20))
    with pytest.raises(srb_cli.InputError, match="only once"):
        srb_cli.fit(iter([]))


def test_batches_are_not_held_in_memory():
    made = []

    def batches():
        for index in range(8):
            assert sum(each() is not None for each in made) <= 3
            made.append(weakref.ref(frame := pl.DataFrame({"y": np.full(200_000, float(index))})))
            yield frame

    assert column(srb_cli.fit(batches(), formula="y ~ 1", memory="32MiB", resamples=2)) == pytest.approx([3.5])
