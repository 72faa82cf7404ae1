"""`srb validate`."""

from srb_cli.cli import flags
from srb_cli.cli.flags import ApplyOptions, ProductOptions
from srb_cli.cli.session import open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import OutputOptions, ReadOptions, ResourceOptions, flag

EXAMPLES = flags.examples(
    "srb validate model.srb holdout.parquet --plot lift.png",
    'srb validate model.srb data.csv --where "year = 2025" --threshold 0.2',
    "srb validate new.srb data.csv --rows held --by age,region --against old.srb",
)


@structure
class ValidateOptions:
    PANEL = "Questions"

    by: tuple[str, ...] = flag((), "Actual against expected by each of these. Numbers are banded.", value="COLS")
    against: str | None = flag(None, "Compare with another model, or a column of predictions.", value="MODEL|COL")
    against_times: str | None = flag(None, "Multiply the model of --against by this one.", value="MODEL")
    response: str | None = flag(None, "The actual values.", "-y", "--response", value="COL", shown="the fit's")
    bins: int = flag(10, "How many bins of actual against expected, and bands of a number.", value="N")
    threshold: float = flag(0.5, "From this chance on, the confusion table counts a positive.", value="P")


@flags.command(
    ValidateOptions,
    ProductOptions,
    ApplyOptions,
    OutputOptions,
    ReadOptions,
    ResourceOptions,
    positional=("model", "data"),
)
def validate(arguments: flags.Arguments, notices: Notices) -> None:
    """See how well a model predicts the responses in a table."""
    with open_session(arguments) as session:
        from srb_cli.runs.validating import run_validation

        with session.progress() as progress:
            found = run_validation(arguments["model"], arguments["data"], arguments, progress, notices)
        session.deliver(found)
