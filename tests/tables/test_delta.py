import datetime
import json
import shutil
import struct
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import srb_cli
from tests.tables.reading import opened, read_table


def commit(folder, *actions):
    version = DeltaTable(folder).version() + 1
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_only_live_rows_are_read(tmp_path):
    write_deltalake(tmp_path, pa.table({"x": [0], "y": [0]}))
    write_deltalake(tmp_path, pa.table({"x": [1, 2, 3], "y": [10, 20, 30]}), mode="overwrite")
    DeltaTable(tmp_path).delete("x = 2")
    DeltaTable(tmp_path).create_checkpoint()
    DeltaTable(tmp_path).update({"y": "31"}, predicate="x = 3")
    write_deltalake(tmp_path, pa.table({"x": [4], "y": [40], "z": [0.5]}), mode="append", schema_mode="merge")
    table = read_table(tmp_path)
    assert sorted(zip(*table.values(), strict=True)) == [(1, 10, None), (3, 31, None), (4, 40, 0.5)]
    assert srb_cli.fit(tmp_path, formula="y ~ 1", resamples=2).coefficients[0].estimate == pytest.approx(27)


def test_partitions_keep_their_type_and_place(tmp_path):
    days = [datetime.datetime(2024, 1, day) for day in (1, 2, 3, 4)]
    columns = {"x": [1, 2, 3, 4], "a b": ["p/%20 q", None, "NA", "ü"], "code": ["01", "1", "2", "2"], "day": days}
    columns |= {"y": [0.5, 1.5, None, 2.0]}
    write_deltalake(folder := tmp_path / "my table", pa.table(columns), partition_by=["a b", "code", "day", "y"])
    table = read_table(folder)
    assert list(table) == list(columns)
    assert sorted(zip(*table.values(), strict=True)) == list(zip(*columns.values(), strict=True))
    model = srb_cli.fit({"x": [0, 1, 3, 5], "z": [1.0, 2, 2, 5]})
    assert (
        srb_cli.predict(model, folder, keep=list(columns)).sort("x")[list(columns)].to_dict(as_series=False) == columns
    )


def test_the_columns_are_those_of_the_schema(tmp_path):
    write_deltalake(
        tmp_path, pa.table({"x": [1, 2], "y": [3, 4]}), configuration={"delta.enableChangeDataFeed": "true"}
    )
    (first,) = tmp_path.glob("*.parquet")
    pq.write_table(pa.table({"X": [1, 2], "y": [3, 4], "_row-id-col-1": [0, 1], "_change_type": pa.nulls(2)}), first)
    write_deltalake(tmp_path, pa.table({"x": [5], "y": [6]}), mode="append")
    DeltaTable(tmp_path).update({"y": "7"}, predicate="x = 5")
    assert read_table(tmp_path) == {"x": [1, 2, 5], "y": [3, 4, 7]}


@pytest.mark.parametrize("name", ["a%20b", "100%", "a#b [1] ü"])
def test_a_path_is_not_a_url(tmp_path, name):
    write_deltalake(tmp_path / "a b", pa.table({"x": [9]}))
    write_deltalake(tmp_path / "new", pa.table({"x": [1, 2], "k": ["a b"] * 2}), partition_by="k")
    assert read_table((tmp_path / "new").rename(tmp_path / name)) == {"x": [1, 2], "k": ["a b"] * 2}


def test_a_deletion_vector(tmp_path):
    """Laid out as the Delta protocol and the Roaring format say, since the library writes none."""
    folder, rows, deleted = tmp_path / "a table", 70_000, [0, 3, 65_535]
    table = pa.table({"x": range(rows), "part": ["a b"] * rows})
    write_deltalake(folder, table, partition_by="part", configuration={"delta.enableDeletionVectors": "true"})
    log = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    (add,) = [action["add"] for action in map(json.loads, log) if "add" in action]
    bitmap = struct.pack("<IQI IIHHI 3H", 1681511377, 1, 0, 12346, 1, 0, len(deleted) - 1, 16, *deleted)
    stored = folder / "deletion_vector_00000000-0000-0000-0000-000000000000.bin"
    stored.write_bytes(b"\x01" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap), "cardinality": 3}
    commit(folder, {"remove": {"path": add["path"], "dataChange": True}}, {"add": add | {"deletionVector": vector}})
    assert read_table(folder)["x"] == [row for row in range(rows) if row not in deleted]
    assert len(read_table(shutil.copytree(folder, tmp_path / "a%20copy"))["x"]) == rows - 3
    stored.unlink()
    with pytest.raises(srb_cli.InputError, match="Delta table"):
        read_table(folder)


def test_what_cannot_be_read_is_refused(tmp_path):
    write_deltalake(tmp_path, pa.table({"x": [1, 2]}))
    with pytest.raises(srb_cli.InputError, match="Name that folder itself"):
        read_table(tmp_path / "*.parquet")
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(srb_cli.InputError, match=r"part-.*cannot be read"), opened(tmp_path):
        pass
    features = {"readerFeatures": ["later"], "writerFeatures": ["later"]}
    commit(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(srb_cli.InputError, match="later"):
        read_table(tmp_path)


def test_renamed_columns_are_refused(tmp_path):
    write_deltalake(tmp_path, pa.table({"x": [1, 2]}), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(srb_cli.InputError, match="columnMapping"):
        read_table(tmp_path)
