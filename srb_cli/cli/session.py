"""What every command does around its work: set the process up, guard the outputs, deliver the result."""

import ctypes
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import typer

from srb_cli.cli.display import ProgressBar, is_terminal, tell
from srb_cli.cli.signals import delivery
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notice, Notices
from srb_cli.common.options import ResourceOptions, choose
from srb_cli.common.outputs import Outputs
from srb_cli.common.progress import Progress
from srb_cli.common.resources import address_limit, available_threads
from srb_cli.tables.paths import expand

if TYPE_CHECKING:
    from srb_cli.report.formats.page import Page
    from srb_cli.report.presentation import Presentable, Presented

FILE_FLAGS = ("output", "replicates", "save", "plot")
# Those that may name a model, which no output may replace.
MODEL_FLAGS = ("model", "times", "against", "against_times")
REPORT_FORMATS = ("table", "json", "csv", "markdown", "latex", "html")
PAGES = ("table", "markdown", "latex", "html")
EXTENSIONS = {"pq": "parquet", "md": "markdown", "tex": "latex", "htm": "html"}
STRICT_EXIT = 4
# From glibc's malloc.h.
TRIM_THRESHOLD, MMAP_THRESHOLD, ARENA_MAX = -1, -3, -8


def extension(path: str | None) -> str:
    return os.path.splitext(path or "")[1][1:].lower()


class Session:
    def __init__(self, flags: Mapping[str, Any], formats: Sequence[str], outputs: Outputs) -> None:
        self.flags, self.outputs = flags, outputs
        ending = EXTENSIONS.get(extension(flags["output"]), extension(flags["output"]))
        self.format = choose("--format", flags["format"] or (ending if ending in formats else formats[0]), formats)
        self.on_terminal = flags["output"] in (None, "-") and is_terminal(sys.stdout)
        self.warnings: Sequence[Notice] = ()
        self.notes: Sequence[Notice] = ()

    @contextmanager
    def progress(self, *, wanted: bool = True) -> Iterator[Progress]:
        if wanted and is_terminal(sys.stderr) and not self.flags["quiet"]:
            with closing(ProgressBar()) as bar:
                yield bar
        else:
            yield Progress()

    def run(self, notices: Notices, steps: Callable[..., "Presented"], *positional: object) -> "Presented":
        """The result of a command's steps, which run under a progress bar."""
        with self.progress() as progress:
            return steps(*positional, self.flags, progress, notices)

    def page(self) -> "Page":
        """An empty one, of the format asked for."""
        from srb_cli.report.formats.page import Page
        from srb_cli.report.presentation import new_page

        if self.format != "table":
            return new_page(self.format, whole=True)
        return Page(on_terminal=self.on_terminal)

    def finish(self, page: "Page", warnings: Sequence[Notice]) -> bytes:
        # A file or a document is read apart from the standard error of the run that wrote it.
        if self.format != "table" or self.flags["output"] not in (None, "-"):
            page.notices(warnings)
        return page.render()

    def deliver(self, subject: "Presentable", content: bytes | None = None) -> None:
        """Write the result in the format asked for, unless `content` already is that, and its picture."""
        from srb_cli.report.formats.data_files import to_csv, to_json

        self.warnings, self.notes = subject.warnings, subject.notes
        if "--plot" in self.outputs:
            from srb_cli.report.pictures.drawing import save_picture

            with self.outputs.open("--plot") as file:
                save_picture(subject._draw, file, extension(self.flags["plot"]))
        if self.format in PAGES:
            subject._write(page := self.page())
            content = self.finish(page, self.warnings)
        elif content is None:
            content = to_json(subject.to_dict()) if self.format == "json" else to_csv(subject._rows())
        with self.outputs.open("--output") as file:
            file.write(content)


@contextmanager
def open_session(flags: Mapping[str, Any], formats: Sequence[str] = REPORT_FORMATS) -> Iterator[Session]:
    _configure_libraries(ResourceOptions(threads=flags.get("threads")).threads or available_threads())
    _keep_freed_memory()
    _check_picture(flags.get("plot"))
    inputs = expand(flags["data"]) if "data" in flags else flags.get("results", [])
    paths = {f"--{flag}": flags.get(flag) for flag in FILE_FLAGS}
    if sum(path == "-" for path in paths.values()) + (flags["output"] is None) > 1:
        raise InputError("Only one output can go to standard output. Give the result a file with -o.")
    with ExitStack() as ending, Outputs(paths, [*inputs, *filter(None, map(flags.get, MODEL_FLAGS))]) as outputs:
        yield (session := Session(flags, formats, outputs))
        ending.enter_context(delivery.undisturbed())
    for notice in () if flags["quiet"] else session.notes:
        tell("note", notice.message)
    for notice in session.warnings:
        tell("warning", notice.message)
    if session.warnings and flags.get("strict"):
        raise typer.Exit(STRICT_EXIT)


def _configure_libraries(threads: int) -> None:
    """Each library reads its setting once, when it is imported."""
    # Idle BLAS threads would spin for a tenth of a second, on the cores that the next pass needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
    # With an allocator of its own, pyarrow would keep what it frees from the passes that follow.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if address_limit():
        # BLAS reserves a buffer for each core of the machine.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", str(threads))


def _keep_freed_memory() -> None:
    """Glibc would hand each block's temporary arrays back to the system, and fault them in again for the next."""
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(MMAP_THRESHOLD, 16 * 2**20)
        library.mallopt(TRIM_THRESHOLD, 48 * 2**20)
        # What one thread frees then serves the others. NumPy allocates under the interpreter lock anyway.
        library.mallopt(ARENA_MAX, 1)


def _check_picture(path: str | None) -> None:
    if path is None:
        return
    from srb_cli.report.presentation import check_picture

    check_picture(path)
    # It complains of a missing home folder, and then manages without.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
