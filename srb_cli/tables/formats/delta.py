"""A Delta table: its log names the live Parquet files, which are then read like any others."""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow
import pyarrow.parquet

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, listed
from srb_cli.common.notices import Notices
from srb_cli.common.scratch import Scratch
from srb_cli.common.urls import is_url
from srb_cli.tables import detection
from srb_cli.tables.folders import EXPORT
from srb_cli.tables.remote.buckets import endpoint_of

# Any other feature may change what the files mean.
UNDERSTOOD = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview"),
}


def live_files(
    folder: str, scratch: Scratch, notices: Notices
) -> tuple[list[tuple[str, dict[str, str], Any]], dict[str, Any]]:
    """The files of the latest version, oldest first, and the Arrow type of each column.

    A file comes as its path, a value for each column that it may lack, and a mask of its rows if some are deleted.
    """
    deltalake = detection.library("deltalake", folder, "a Delta table")
    settings = {}
    if folder.startswith("s3://") and (endpoint := endpoint_of("s3")):
        settings = {"aws_endpoint_url": endpoint if is_url(endpoint) else f"https://{endpoint}", "allow_http": "true"}
    try:
        address = folder if is_url(folder) else _safe_path(Path(folder).resolve(), scratch)
        table = deltalake.DeltaTable(address, storage_options=settings)
        _refuse_features(table, folder)
        schema = pyarrow.schema(table.schema().to_arrow())
        actions = pyarrow.table(table.get_add_actions())
        names = [
            name
            for name in ("path", "modification_time", "partition", "deletion_vector")
            if name in actions.column_names
        ]
        added = actions.select(names).to_pylist() if actions.num_rows else []
        masks = {}
        if "deletionVectors" in (table.protocol().reader_features or ()):
            vectors = pyarrow.RecordBatchReader.from_stream(table.deletion_vectors()).read_all()
            masks = dict(zip(vectors["filepath"].to_pylist(), vectors["selection_vector"], strict=True))
    except BaseException as error:
        if not detection.is_library_fault(error):
            raise
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The log of the Delta table {format_path(folder)} cannot be read ({reason}). {EXPORT}"
        ) from None
    root = unquote(table.table_uri).rstrip("/") + "/"
    masks = {unquote(path).removeprefix(root): mask for path, mask in masks.items()}
    files = []
    for action in sorted(added, key=lambda action: (action["modification_time"], action["path"])):
        path = unquote(action["path"])
        mask = masks.pop(path, None)
        if ":/" in path or path.startswith("/") or (mask is None and action.get("deletion_vector")):
            raise InputError(f"The Delta table {format_path(folder)} has files outside its folder. {EXPORT}")
        values = {name: "" if value is None else str(value) for name, value in (action.get("partition") or {}).items()}
        live_rows = None if mask is None else mask.values
        files.append((f"{folder.rstrip('/')}/{path}", dict.fromkeys(schema.names, "") | values, live_rows))
    if masks:
        raise InputError(f"The deleted rows of the Delta table {format_path(folder)} cannot be placed. {EXPORT}")
    if not files:
        raise InputError(f"The Delta table {format_path(folder)} holds no rows. Check it.")
    notices.note("delta_version", f"Read version {table.version():,} of the Delta table {format_path(folder)}.")
    return files, dict(zip(schema.names, schema.types, strict=True))


def _safe_path(folder: Path, scratch: Scratch) -> str:
    """The library reads %20 in a path as a blank, however it is escaped. It then gets a copy of all but the rows."""
    if not re.search("%[0-9a-fA-F]{2}", str(folder)):
        return str(folder)
    copy = Path(tempfile.mkdtemp(dir=scratch.folder))
    for path in filter(Path.is_file, [*folder.glob("_delta_log/**/*"), *folder.rglob("deletion_vector_*.bin")]):
        (target := copy / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
    return str(copy)


def constant(value: str, kind: Any, rows: int) -> pl.Series:
    """A column that a file lacks, in the type that the table gives it."""
    single = pyarrow.array([value]).cast(kind) if value else pyarrow.nulls(1, kind)
    return pl.Series(single).new_from_index(0, rows)


def _refuse_features(table: Any, folder: str) -> None:
    features = set(table.protocol().reader_features or ()) - UNDERSTOOD
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        raise InputError(
            f"The Delta table {format_path(folder)} uses {listed(sorted(features))}, which srb lacks. {EXPORT}"
        )


def without_deleted(path: str, label: str, live_rows: Any, scratch: Scratch) -> str:
    """A copy of a Parquet file with its live rows alone. Those past the end of `live_rows` are live."""
    try:
        reader, start = pyarrow.parquet.ParquetFile(path, coerce_int96_timestamp_unit="us"), 0
        with scratch.create() as file, pyarrow.parquet.ParquetWriter(file, reader.schema_arrow) as writer:
            for batch in reader.iter_batches():
                mask = live_rows.slice(min(start, len(live_rows)), len(batch))
                writer.write_batch(
                    batch.filter(pyarrow.concat_arrays([mask, pyarrow.repeat(True, len(batch) - len(mask))]))
                )
                start += len(batch)
    except pyarrow.ArrowException as error:
        raise detection.damaged(label, error) from None
    return file.name
