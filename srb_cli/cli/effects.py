"""`srb effects`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    "srb effects model.srb data.csv --of treated,age --by region",
    "srb effects model.srb data.csv --of age=30:60 --by sex --differences",
    "srb effects model.srb data.csv --at age --at treated=no,yes --plot curves.png",
)


@flags.command(*GROUPS["effects"], positional=("model", "data"))
def effects(arguments: flags.Arguments, notices: Notices) -> None:
    """Give each predictor's average effect in the response's own units, or adjusted means."""
    with open_session(arguments) as session:
        from srb_cli.runs.effects import run_effects

        session.deliver(session.run(notices, run_effects, arguments["model"], arguments["data"]))
