"""`srb predict`."""

import sys
from contextlib import closing
from typing import Annotated

import typer

from srb_cli.cli import flags
from srb_cli.cli.display import is_terminal
from srb_cli.cli.flags import OUTPUT, Text, Texts, option
from srb_cli.cli.session import open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options import require

EXAMPLES = flags.examples(
    "srb fit data.csv --family logistic --save model.srb",
    "srb predict model.srb new.csv --keep id -o scored.parquet",
)


def predict(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A file from srb fit --save.", show_default=False)],
    data: flags.Data,
    level: Annotated[
        float | None, option(OUTPUT, "Of the intervals.", "--level", value="L", default="the fit's")
    ] = None,
    keep: Annotated[Texts, option(OUTPUT, "Input columns to copy to the output.", "--keep", value="COLS")] = None,
    format: Annotated[
        Text,
        option(OUTPUT, "csv, parquet or json.", "--format", value="NAME", default="the output's extension, else csv"),
    ] = None,
    output: flags.Output = None,
    quiet: flags.Quiet = False,
    strict: flags.Strict = False,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    skip_rows: flags.SkipRows = None,
    no_header: flags.NoHeader = False,
    header: flags.Header = False,
    na: flags.Na = None,
    not_na: flags.NotNa = None,
    threads: flags.Threads = None,
    memory: flags.Memory = None,
    scratch: flags.Scratch = None,
) -> None:
    """Predict the mean, with its interval, for each row of a table."""
    arguments = flags.to_arguments(dict(locals()))
    with open_session(arguments, ("csv", "parquet", "json")) as session:
        from srb_cli.inference.model_file import read_model
        from srb_cli.report.formats import write_frames
        from srb_cli.runs.scoring import stream_predictions

        on_terminal = output in (None, "-") and is_terminal(sys.stdout)
        require(
            not (on_terminal and session.format == "parquet"), "Parquet is not for a terminal. Name a file with -o."
        )
        saved, notices = read_model(model), Notices()
        with session.progress(wanted=not on_terminal) as progress, session.outputs.open("--output") as file:
            frames = stream_predictions(saved, data, arguments, progress, notices, typed=session.format != "csv")
            with closing(frames):
                write_frames(frames, file, session.format)
        session.warnings, session.notes = notices.warnings, notices.notes
