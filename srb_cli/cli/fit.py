"""`srb fit`."""

from srb_cli.cli import flags
from srb_cli.cli.session import extension, open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import (
    flag,
)
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    "srb fit data.csv --family logistic --gamma 0.8",
    'srb fit "claims/*.parquet" -y claims --family poisson --exposure years',
    'srb fit wages.csv --formula "log(wage) ~ age * sex" --cluster firm -o fit.json',
)


@structure
class FitOutputs:
    PANEL = "Output"

    replicates: str | None = flag(None, "Write each resample's coefficients to a CSV or Parquet file.", value="FILE")
    save: str | None = flag(None, "Save the model for srb predict, effects, validate and tariff.", value="FILE")


@flags.command(*GROUPS["fit"], FitOutputs)
def fit(arguments: flags.Arguments, notices: Notices) -> None:
    """Fit a generalized linear model, with bootstrap intervals."""
    with open_session(arguments) as session:
        from srb_cli.common.deferred import pl
        from srb_cli.postfit.model_file import write_model
        from srb_cli.report.formats.data_files import write_frames
        from srb_cli.runs.fit import run_fit
        from srb_cli.tables.names import distinct_names

        if session.format == "csv" and any(arguments[name] for name in ("estimates", "tests", "anova")):
            notices.warn(
                "left_out_of_csv", "CSV holds the coefficients alone. For estimates and tests, use --format json."
            )
        result = session.run(notices, run_fit, arguments["data"])
        if arguments["save"] is not None:
            with session.outputs.open("--save") as file:
                write_model(result._model, file)
        if (replicates := arguments["replicates"]) is not None:
            names = distinct_names([each.term for each in result.coefficients if each.status == "ok"], Notices())
            with session.outputs.open("--replicates") as file:
                frame = pl.DataFrame(dict(zip(names, result.replicates.T, strict=True)))
                write_frames([frame], file, "parquet" if extension(replicates) in ("parquet", "pq") else "csv")
        session.deliver(result)
