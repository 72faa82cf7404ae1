import datetime
import struct
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.tables.columns import Kind
from srb_cli.tables.formats.parquet import ParquetFile
from tests.support import assert_same_fit, mixed_table, read_table

TABLE = mixed_table().select("region", "a", "month", "real").sort("region")
NUMBERS = [pa.int8(), pa.int64(), pa.uint8(), pa.uint32(), pa.uint64(), pa.float16(), pa.float32(), pa.float64()]


@pytest.mark.parametrize("compression", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_every_type_keeps_its_values(tmp_path, compression):
    decimals = [Decimal("-1.25"), None, Decimal("300.10")]
    columns = {str(kind): (pa.array([1, None, 100]).cast(kind), [1, None, 100]) for kind in NUMBERS} | {
        "decimal": (pa.array(decimals, pa.decimal128(9, 2)), [-1.25, None, 300.1]),
        "wide decimal": (pa.array(decimals, pa.decimal256(50, 2)), [-1.25, None, 300.1]),
        "huge": (pa.array([2**63 + 2**12, 0, 1], pa.uint64()), [2**63 + 2**12, 0, 1]),
        "dictionary": (pa.array(["k", None, "NA"]).dictionary_encode(), ["k", None, "NA"]),
        "boolean": (pa.array([True, None, False]), [True, None, False]),
        "^odd.*$": (pa.array([1, 2, 3]), [1, 2, 3]),
    }
    path = tmp_path / "types.parquet"
    pq.write_table(pa.table({name: pair[0] for name, pair in columns.items()}), path, compression=compression)
    assert read_table(path) == {name: pair[1] for name, pair in columns.items()}


def test_byte_stream_split_and_old_timestamps(tmp_path):
    times = [datetime.datetime(9999, 12, 31), datetime.datetime(2024, 1, 1, 12)]
    table = pa.table({"half": pa.array([1.5, -2.0]).cast(pa.float16()), "whole": [7, -8], "time": times})
    pq.write_table(
        table, tmp_path / "t.parquet", use_dictionary=False, use_byte_stream_split=["half", "whole"],
        use_deprecated_int96_timestamps=True,
    )  # fmt: skip
    assert read_table(tmp_path / "t.parquet") == {"half": [1.5, -2], "whole": [7, -8], "time": times}


def test_a_far_date_as_spark_writes_it(tmp_path):
    path, far = tmp_path / "t.parquet", 9_089_380_393_200_000_000
    table = pa.table({"time": [datetime.datetime(1970, 1, 1)]})
    options = {"use_dictionary": False, "compression": "none", "store_schema": False}
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, **options)
    # Spark adds the Julian epoch in 64 bits, which overflows, and then divides toward zero.
    days, rest = divmod(2**64 - far - 2_440_588 * 86_400_000_000, 86_400_000_000)
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<qi", 0, 2_440_588), struct.pack("<qi", -1000 * rest, -days))
    )
    (piece,) = ParquetFile(str(path), "", ReadOptions(), Notices()).pieces(1, 2**20, map)
    assert piece.read({"time": Kind.DATE}).series("time").to_physical().to_list() == [far]


@pytest.mark.parametrize("row_group_size", [70, 1000])
def test_text_that_is_stored_as_codes(tmp_path, row_group_size):
    labels = ["k", " k", "", "l"] * 100 + ["m", "k"] * 100
    table = pa.table({"plain": labels, "coded": pa.array(labels).dictionary_encode(), "gaps": [*labels[1:], None]})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=row_group_size)
    tidy = [label.strip() or None for label in labels]
    assert read_table(tmp_path / "t.parquet") == {"plain": tidy, "coded": tidy, "gaps": [*tidy[1:], None]}


@given(
    st.lists(st.none() | st.text(" \u00a0ae\u0301\u00e9Z-", max_size=3), min_size=1, max_size=9),
    st.sampled_from([1, 50, 1000]),
    st.sampled_from([pa.string(), pa.large_string()]),
    st.sampled_from([(), ("-",), ("7",)]),
)
def test_plain_columns_are_read_as_polars_reads_them(tmp_path, labels, row_group_size, text, na):
    gaps = [label is None for label in labels] * 20
    numbers = {str(kind): pa.array(np.arange(len(gaps)) % 99, mask=np.array(gaps)).cast(kind) for kind in NUMBERS}
    huge = pa.array(2**60 + np.arange(len(gaps)), mask=np.array(gaps))
    table = pa.table({"a.b": pa.array(labels * 20, text), "": range(len(gaps)), "huge": huge} | numbers)
    pq.write_table(table.drop_columns("halffloat"), path := tmp_path / "t.parquet", row_group_size=row_group_size)
    assert read_table(path, na=na) == read_table(pl.read_parquet(path), na=na)


def test_small_integers_do_not_overflow():
    frame = pl.DataFrame({"age": pl.Series(np.arange(20, 120), dtype=pl.Int8), "y": np.sin(np.arange(100))})
    options = {"formula": "y ~ age + I(age * age)", "where": "age + age > 50"}
    assert_same_fit(srb_cli.fit(frame, **options), srb_cli.fit(frame.cast(pl.Float64), **options))


def test_a_partitioned_folder(tmp_path):
    pq.write_to_dataset(TABLE.to_arrow(), tmp_path, ["region"])
    (tmp_path / "_SUCCESS").touch()
    assert_same_fit(srb_cli.fit(tmp_path), srb_cli.fit(TABLE))


def test_many_files_are_matched_by_name(tmp_path):
    TABLE[:100].write_parquet(tmp_path / "part1.parquet")
    TABLE[100:300].select(reversed(TABLE.columns)).write_csv(tmp_path / "part2.csv")
    TABLE[300:].cast({"month": pl.Float32}).write_parquet(tmp_path / "part3.parquet")
    TABLE[:0].write_parquet(tmp_path / "part4.parquet")
    assert_same_fit(srb_cli.fit(tmp_path / "part*", categorical="month"), srb_cli.fit(TABLE, categorical="month"))
    TABLE.drop("a").write_parquet(tmp_path / "part5.parquet")
    with pytest.raises(srb_cli.InputError, match=r"part5\.parquet' has no column 'a'"):
        srb_cli.fit(tmp_path)
