"""Which files are read, and that each is read whole or refused."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from pathlib import PureWindowsPath

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import srb_cli
from srb_cli.tables import paths
from srb_cli.tables.table import Table
from tests.tables.reading import notices_of, read_table, write_files


def rows(*values):
    return ("x,y\n" + "".join(f"{value},{value % 3}\n" for value in values)).encode()


def parquet(*values):
    pl.read_csv(rows(*values)).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_every_part_of_a_folder_is_read_or_named(tmp_path):
    parts = {
        "a.parquet.gzip": parquet(1),
        "b.csv.zip": zipped({"in/b.csv": rows(2), "__MACOSX/in/._b.csv": "?", "README.txt": "hello"}),
        "c.snappy": parquet(3),
        "d.gz": gzip.compress(rows(4)),
        "e.CSV.BZ2": bz2.compress(rows(5), 1),
        "header.csv": rows(),
    }
    others = dict.fromkeys(["f.xlsx", "_old.csv", "_temporary/0/g.csv", "notes.md"], rows(9)) | {"empty.csv": ""}
    write_files(tmp_path, parts | others | {"a.parquet.bak": parquet(1), "void.csv.gz": gzip.compress(b"")})
    assert read_table(tmp_path)["x"] == [1, 2, 3, 4, 5]
    notices = notices_of(tmp_path)
    (warning,) = notices.warnings
    assert all(name in warning.message for name in ("f.xlsx", "_old.csv", "a.parquet.bak"))
    assert all(name in str(notices.notes) for name in ("_temporary", "notes.md", "empty.csv'", "README.txt"))


@pytest.mark.parametrize("pattern", ["*", "**", "**/*.csv", "by the shell"])
def test_a_glob_leaves_out_what_spark_left_behind(tmp_path, pattern):
    files = {"_SUCCESS": "{}", "_temporary/0/p.csv": rows(9), "p0.csv": "", "p1.csv": rows(1), "p2.csv": rows(2)}
    write_files(tmp_path, files)
    data = [tmp_path / name for name in files] if pattern == "by the shell" else tmp_path / pattern
    assert read_table(data)["x"] == [1, 2]
    assert read_table(tmp_path / "_temporary/*/*.csv")["x"] == [9]


@pytest.mark.parametrize("pattern", ["", "*", "by the shell"])
def test_what_windows_leaves_in_a_folder_is_no_part(tmp_path, pattern):
    files = {"desktop.ini": "[.ShellClassInfo]", "Thumbs.db": b"\xd0\xcf\x11\xe0", "a.csv": rows(1, 2)}
    folder = write_files(tmp_path / "run[1]", files)
    data = [folder / name for name in files] if pattern == "by the shell" else folder / pattern
    assert read_table(data)["x"] == [1, 2]
    assert not notices_of(data).warnings


def test_a_database_is_named(tmp_path):
    """The first bytes are those of a file from DuckDB."""
    (tmp_path / "t.db").write_bytes((b"\x1c\x9e\n\xb7,\xe4R\xd3DUCK@").ljust(12_288, b"\0"))
    with pytest.raises(srb_cli.InputError, match="is a DuckDB database"):
        read_table(tmp_path / "t.db")


def test_a_parquet_file_that_is_rewritten_with_the_same_size_and_times(tmp_path, monkeypatch):
    path, options = tmp_path / "t.parquet", {"compression": "none", "store_schema": False}
    pq.write_table(table := pa.table({"x": [1.0, 2.0], "y": [3.0, 4.0]}), path, **options)
    status, stat = path.stat(), os.stat
    monkeypatch.setattr(os, "stat", lambda name, **given: status if str(name) == str(path) else stat(name, **given))
    assert read_table(path) == table.to_pydict()
    pq.write_table(table.select(["y", "x"]), path, **options)
    assert read_table(path) == table.to_pydict()


def test_a_packed_copy_is_warned_of(tmp_path):
    write_files(tmp_path, {"a.csv": rows(1), "a.csv.gz": gzip.compress(rows(1))})
    assert [warning.code for warning in notices_of(tmp_path).warnings] == ["packed_copy"]


@pytest.mark.parametrize("pattern", ["", "**/*.csv"])
def test_loops_of_links_end(tmp_path, pattern):
    write_files(tmp_path, {"in/a.csv": rows(1, 2)})
    for name in "bcd":
        (tmp_path / "in" / name).symlink_to(tmp_path)
    assert read_table(tmp_path / pattern)["x"] == [1, 2]


def test_partitions_of_a_windows_path(monkeypatch):
    monkeypatch.setattr(paths, "PurePath", PureWindowsPath)
    assert paths.partition("C:\\sales/year=2024\\month=1/a.csv") == {"year": "2024", "month": "1"}


@pytest.mark.parametrize("pattern", ["", "data/k=1", "**/*.parquet"])
@pytest.mark.parametrize(
    ("log", "name"), [("_delta_log/0.json", "Delta"), (".hoodie/a", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_a_table_kept_by_a_log_is_refused(tmp_path, pattern, log, name):
    write_files(tmp_path, {log: "{}", "data/k=1/a.parquet": parquet(1, 2)})
    with pytest.raises(srb_cli.InputError, match=f"{name} table"):
        read_table(tmp_path / pattern)
    assert notices_of(tmp_path / "data/k=1/a.parquet").warnings[0].code == "logged_table"


@pytest.mark.parametrize("compress", [lzma.compress, bz2.compress, gzip.compress])
def test_every_stream_is_read(tmp_path, compress):
    path, first, second = tmp_path / "t", compress(rows(1, 2)), compress(b"3,0\n")
    path.write_bytes(first + bytes(8) + second + bytes(4))
    assert read_table(path)["x"] == [1, 2, 3]
    for damaged in (b"?" + second[1:], second[:-5], second[:3]):
        path.write_bytes(first + damaged)
        with pytest.raises(srb_cli.InputError, match="damaged or cut short"):
            read_table(path)


def test_a_stream_that_unpacks_to_many_steps(tmp_path):
    (tmp_path / "t").write_bytes(lzma.compress(rows(1) + b"2,2\n" * 600_000, preset=0))
    assert srb_cli.fit(tmp_path / "t", formula="y ~ 1", resamples=2).data.rows_used == 600_001


@pytest.mark.parametrize(
    ("members", "message"), [(["a.csv", "b.csv"], "'a.csv', 'b.csv'"), (["[Content_Types].xml"], "workbook")]
)
def test_a_zip_of_anything_but_one_table(tmp_path, members, message):
    (tmp_path / "t.zip").write_bytes(zipped(dict.fromkeys(members, rows(1))))
    with pytest.raises(srb_cli.InputError, match=message):
        read_table(tmp_path / "t.zip")


@pytest.mark.parametrize(
    "values", [pa.array([1234.5, 2.5]), pa.array(["1234.5", "b"]), pa.array([1234.5, 2.5], pa.float16())]
)
def test_page_checksums(tmp_path, values):
    path = tmp_path / "t.parquet"
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"x": values}), path, write_page_checksum=True, **options)
    assert read_table(path) == {"x": values.to_pylist()}
    content = bytearray(path.read_bytes())
    content[content.index(values.buffers()[-1].to_pybytes()[:4])] ^= 1
    path.write_bytes(content)
    with pytest.raises(srb_cli.InputError, match=r"t\.parquet' is damaged"):
        read_table(path)


def test_an_interval_is_not_text(tmp_path):
    path = tmp_path / "t.parquet"
    spans = pa.array([bytes([month]) + bytes(11) for month in (1, 2)], pa.binary(12))
    pq.write_table(pa.table({"span": spans, "y": [1, 2]}), path, store_schema=False)
    # No writer here has the type, so its number, 21, is put after the column's name in the footer.
    content = path.read_bytes().replace(b"\x04span\x00", b"\x04span\x25\x2a\x00", 1)
    path.write_bytes(content[:-8] + (int.from_bytes(content[-8:-4], "little") + 2).to_bytes(4, "little") + b"PAR1")
    assert pq.ParquetFile(path).schema.column(0).converted_type == "INTERVAL"
    assert read_table(path) == {"y": [1, 2]}


@pytest.mark.parametrize("change", ["replace", "shorten", "remove"])
@pytest.mark.parametrize("write", [rows, parquet])
def test_a_file_that_changes_in_mid_run(tmp_path, monkeypatch, write, change):
    path, pieces = tmp_path / "t", Table.pieces
    write_files(tmp_path, {"t": write(*range(10, 50)), "new": write(*range(50, 90))})
    changes = {
        "replace": lambda: os.replace(tmp_path / "new", path),
        "shorten": lambda: os.truncate(path, 54),
        "remove": path.unlink,
    }
    monkeypatch.setattr(Table, "pieces", lambda *arguments: (pieces(*arguments), changes[change]())[0])
    with pytest.raises(srb_cli.InputError, match="changed or removed while srb was reading"):
        srb_cli.fit(path)
