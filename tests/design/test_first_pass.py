"""What is learnt from the rows does not depend on where they are kept, or on the rows that are not used."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from srb_cli.common.options import ResourceOptions
from srb_cli.common.progress import Progress
from srb_cli.engine.opening import open_engine
from srb_cli.formula.sorted_sample import SortedSample, sort_into
from tests.cluster import cluster
from tests.support import assert_same_fit, column, mixed_table

TABLE = mixed_table(30_000).with_columns(pl.when(pl.col("b") > 1.5).then("real"))
LEARNING = (
    "real ~ ns(a, 4) * kind + poly(scale(years), 3) + cut(b, 3) + fct_lump_min(firm, 700) + interaction(month, region)"
)
FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([-1.0, -0.0, 0.0, 2.0])


def sorted_chunk(rows):
    values, counts = np.array(rows, float).reshape(-1, 2).T
    sort_into(chunk := {}, "x", values, counts.astype(int))
    return chunk, None


@given(st.lists(st.lists(st.tuples(FLOATS, st.integers(1, 3)), max_size=9), min_size=1, max_size=4).filter(any))
def test_every_order_statistic_is_exact(pieces):
    ordered = sorted(value for piece in pieces for value, count in piece for _ in range(count))
    with open_engine(ResourceOptions(threads=1), Progress()) as engine:
        (store := engine.new_store()).load(sorted_chunk, pieces)
        sample = SortedSample(store, len(pieces), "x", len(ordered), ordered[0], ordered[-1])
        assert sample._ranked(np.arange(len(ordered)) + 1).tolist() == ordered
        for count in (2, len(ordered) + 1):
            assert sample.smallest_distinct(count).tolist() == sorted(set(ordered))[:count]


def test_rows_that_are_not_used_teach_nothing():
    table = TABLE[:3000].with_columns(pl.col("weight") * (pl.col("a") < 4))
    options = {"formula": LEARNING.replace("700", "45"), "weights": "weight", "resamples": 10}
    result = srb_cli.fit(table, where="years > 0.8", **options)
    alone = srb_cli.fit(table.drop_nulls().filter(pl.col("years") > 0.8, pl.col("weight") > 0), **options)
    assert_same_fit(result, alone)
    assert ["learnt_from_rows_used" in [note.code for note in each.notes] for each in (result, alone)] == [True, False]


def test_counted_rows_teach_what_they_would_written_out():
    table = TABLE[:2000]
    written_out = table[np.repeat(np.arange(table.height), table["weight"])]
    options = {"formula": LEARNING.replace("700", "95"), "resamples": 2}
    found, expected = srb_cli.fit(table, counts="weight", **options), srb_cli.fit(written_out, **options)
    np.testing.assert_allclose(column(found), column(expected), 1e-8)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pieces")
    TABLE[:9000].write_csv(folder / "first.csv")
    TABLE[9000:].write_parquet(folder / "second.parquet", row_group_size=5000)
    return folder


def test_on_disk_and_on_dask(folder):
    expected = srb_cli.fit(TABLE, formula=LEARNING, resamples=10)
    assert_same_fit(srb_cli.fit(folder, formula=LEARNING, resamples=10, memory="1MB"), expected)
    with cluster(2) as (address, _):
        assert_same_fit(srb_cli.fit(folder, formula=LEARNING, resamples=10, scheduler=address), expected)


def test_a_term_of_several_columns_is_pruned_whole():
    result = srb_cli.fit(TABLE[:500], formula="real ~ b + poly(a, 2) + ns(a, 3)", max_vif=5, resamples=2)
    assert len(result.model.pruned) == 1 and result.model.pruned[0].term in ("poly(a,2)", "ns(a,3)")
