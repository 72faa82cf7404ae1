"""What a run may use, and where its results go."""

import os

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import flag, require


@structure
class ResourceOptions:
    PANEL = "Resources"

    threads: int | None = flag(None, "The number of threads to use.", value="N", shown="one a core")
    memory: str | int | None = flag(
        None, "The most memory to use, such as 2GB.", value="SIZE", shown="60% of what there is"
    )
    scratch: str | os.PathLike[str] | None = flag(
        None, "The folder for data that does not fit in memory.", value="DIR", shown="TMPDIR"
    )
    scheduler: str | None = flag(None, "Run on the Dask cluster whose scheduler has this address.", value="ADDRESS")

    def __post_init__(self) -> None:
        require(
            self.threads is None or 1 <= self.threads <= limits.THREADS,
            f"--threads must be between 1 and {limits.THREADS}.",
        )


@structure
class OutputOptions:
    PANEL = "Output"

    format: str | None = flag(
        None,
        "The result's format: table, json, csv, markdown, latex or html.",
        value="NAME",
        shown="the output's extension, else table",
    )
    output: str | None = flag(None, "Write the result to a file.", "-o", "--output", value="FILE")
    plot: str | None = flag(None, "Draw the result in a PNG, SVG or PDF file.", value="FILE")
    quiet: bool = flag(False, "Show no progress bar and no notes.")
    strict: bool = flag(False, "Exit with code 4 if there is a warning.")
    allow: tuple[str, ...] = flag((), "Turn the warning that has this code into a note.", value="CODE")
