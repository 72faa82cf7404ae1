from contextlib import contextmanager

from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions, ResourceOptions
from srb_cli.common.progress import Progress
from srb_cli.engine.opening import open_engine
from srb_cli.tables.table import Table
from tests.support import read_table

__all__ = ["notices_of", "opened", "read_table", "write_files"]


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


@contextmanager
def opened(data, notices=None, **options):
    with open_engine(ResourceOptions(), Progress()) as engine:
        yield Table(data, ReadOptions(**options), engine, notices or Notices())


def notices_of(data, **options):
    with opened(data, notices := Notices(), **options) as table:
        table.note_styles(table.kinds)
    return notices
