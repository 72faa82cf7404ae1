"""From what the user named to single files, each stamped before any is read, so that no new export slips in between."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any

from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.urls import is_url
from srb_cli.tables import folders, paths
from srb_cli.tables.paths import InputFile
from srb_cli.tables.stamps import Stamp

if TYPE_CHECKING:
    from srb_cli.tables.remote.files import RemoteFile


@structure
class Planned:
    path: str
    stamp: Stamp
    partition: dict[str, str]
    remote: RemoteFile | None = None
    # Of a Delta table: its columns' Arrow types, and which of this file's rows it has not deleted, if not all.
    schema: dict[str, Any] = field(default_factory=dict)
    kept: Any = None
    # What the result lists it as, if not as itself.
    table: str | None = None


def plan(files: Sequence[InputFile], notices: Notices) -> list[Planned]:
    planned, seen = [], set()
    for file in files:
        for address, delta in _addresses(file, notices):
            if address in seen:
                paths.report([], [], [address], notices)
                continue
            seen.add(address)
            planned += _delta(address, notices) if delta else [_single(address, paths.partition(address))]
    return planned


def _addresses(file: InputFile, notices: Notices) -> Iterator[tuple[str, bool]]:
    """Each with whether it is a Delta table."""
    if file.url is None:
        yield file.path, folders.is_delta(file.path)
    elif file.url.startswith("http"):
        yield file.url, False
    else:
        from srb_cli.tables.remote import bucket_listing

        if "*" not in (url := file.url.rstrip("/")) and bucket_listing.is_delta(url):
            yield url, True
        else:
            yield from ((each, False) for each in bucket_listing.find(url, notices))


def _single(address: str, partition: dict[str, str]) -> Planned:
    if not is_url(address):
        return Planned(address, Stamp.of(address), partition)
    from srb_cli.tables.remote.files import RemoteStamp

    if address.startswith("http"):
        from srb_cli.tables.remote.web import WebFile

        remote: RemoteFile = WebFile(address)
    else:
        from srb_cli.tables.remote.buckets import BucketFile

        remote = BucketFile(address)
    return Planned(remote.label, RemoteStamp(remote.label, file=remote), partition, remote)


def _delta(folder: str, notices: Notices) -> list[Planned]:
    from srb_cli.tables.formats.delta import live_files

    files, schema = live_files(folder, notices)
    above = paths.partition(folder.rstrip("/"))
    return [
        replace(_single(each.path, above | each.constants), schema=schema, kept=each.kept, table=folder)
        for each in files
    ]
