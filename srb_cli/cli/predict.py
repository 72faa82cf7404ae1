"""`srb predict`."""

import sys
from contextlib import closing

from srb_cli.cli import flags
from srb_cli.cli.display import is_terminal
from srb_cli.cli.session import open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import (
    OutputOptions,
    ReadOptions,
    ResourceOptions,
    flag,
    require,
)

EXAMPLES = flags.examples(
    "srb fit data.csv --family logistic --save model.srb",
    "srb predict model.srb new.csv --keep id -o scored.parquet",
)


@structure
class PredictOptions:
    PANEL = "Output"

    level: float | None = flag(None, "Of the intervals.", value="L", shown="the fit's")
    keep: tuple[str, ...] = flag((), "Input columns to copy to the output.", value="COLS")
    format: str | None = flag(None, "csv, parquet or json.", value="NAME", shown="the output's extension, else csv")


@flags.command(
    PredictOptions,
    OutputOptions,
    ReadOptions,
    ResourceOptions,
    positional=("model", "data"),
    without=("plot", "scheduler"),
)
def predict(arguments: flags.Arguments, notices: Notices) -> None:
    """Predict the mean, with its interval, for each row of a table."""
    with open_session(arguments, ("csv", "parquet", "json")) as session:
        from srb_cli.inference.model_file import read_model
        from srb_cli.report.formats import write_frames
        from srb_cli.runs.scoring import stream_predictions

        on_terminal = arguments["output"] in (None, "-") and is_terminal(sys.stdout)
        require(
            not (on_terminal and session.format == "parquet"), "Parquet is not for a terminal. Name a file with -o."
        )
        saved, data = read_model(arguments["model"]), arguments["data"]
        with session.progress(wanted=not on_terminal) as progress, session.outputs.open("--output") as file:
            frames = stream_predictions(saved, data, arguments, progress, notices, typed=session.format != "csv")
            with closing(frames):
                write_frames(frames, file, session.format)
        session.warnings, session.notes = notices.warnings, notices.notes
