"""What a run may use, and where its results go."""

import os

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import flag, require


@structure
class ResourceOptions:
    PANEL = "Resources"

    threads: int | None = flag(None, "How many threads.", value="N", shown="one a core")
    memory: str | int | None = flag(None, "A budget, such as 2GB.", value="SIZE", shown="60% of what there is")
    scratch: str | os.PathLike[str] | None = flag(
        None, "A folder for what does not fit in memory.", value="DIR", shown="TMPDIR"
    )
    scheduler: str | None = flag(None, "Run on this Dask cluster.", value="ADDRESS")

    def __post_init__(self) -> None:
        require(
            self.threads is None or 1 <= self.threads <= limits.THREADS,
            f"--threads must be between 1 and {limits.THREADS}.",
        )


@structure
class OutputOptions:
    PANEL = "Output"

    format: str | None = flag(
        None, "table, json, csv, markdown, latex or html.", value="NAME", shown="the output's extension, else table"
    )
    output: str | None = flag(None, "Write the result to a file.", "-o", "--output", value="FILE")
    plot: str | None = flag(None, "Draw a picture: PNG, SVG or PDF.", value="FILE")
    quiet: bool = flag(False, "No progress and no notes.")
    strict: bool = flag(False, "Exit with 4 if there is a warning.")
    allow: tuple[str, ...] = flag((), "A warning that is expected: it becomes a note.", value="CODE")
