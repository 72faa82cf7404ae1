"""`srb validate`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    "srb validate model.srb holdout.parquet --plot lift.png",
    'srb validate model.srb data.csv --where "year = 2025" --threshold 0.2',
    "srb validate new.srb data.csv --rows held --by age,region --against old.srb",
)


@flags.command(*GROUPS["validate"], positional=("model", "data"))
def validate(arguments: flags.Arguments, notices: Notices) -> None:
    """See how well a model predicts the responses in a table."""
    with open_session(arguments) as session:
        from srb_cli.runs.validating import run_validation

        session.deliver(session.run(notices, run_validation, arguments["model"], arguments["data"]))
