"""Standard error: messages, and a progress bar for long work on a terminal."""

import sys
from contextlib import suppress
from typing import Any

from srb_cli.common.progress import Progress
from srb_cli.report.formats.escaping import visible

QUIET_SECONDS = 1.0
STYLES = {"error": "bold red", "warning": "bold yellow", "note": "dim"}


def is_terminal(stream: Any) -> bool:
    return stream is not None and stream.isatty()


def tell(kind: str, message: str) -> None:
    """One line, so that a log can be searched."""
    with suppress(OSError):
        if is_terminal(sys.stderr):
            from rich.console import Console
            from rich.text import Text

            Console(stderr=True).print(Text.assemble((f"{kind}: ", STYLES[kind]), visible(message)))
        elif sys.stderr is not None:
            print(f"{kind}: {visible(message)}", file=sys.stderr, flush=True)


class ProgressBar(Progress):
    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        if self._bar is None:
            if self.elapsed() < QUIET_SECONDS:
                return
            self._start()
        if done == 0:
            self._bar.reset(self._task, total=total)
        self._bar.update(self._task, description=self.label, completed=done, total=total)

    def _start(self) -> None:
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.SpinnerColumn("line"),
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=600,
        )
        self._task = self._bar.add_task(self.label)
        self._bar.start()

    def close(self) -> None:
        if self._bar is not None:
            with suppress(OSError):
                self._bar.stop()
