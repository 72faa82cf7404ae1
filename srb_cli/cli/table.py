"""`srb table`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options import OutputOptions, QuestionOptions
from srb_cli.common.options.several import TableOptions

EXAMPLES = flags.examples(
    "srb table poisson.json linear.json -o table.tex",
    "srb table crude.json adjusted.json --exp --name Crude --name Adjusted --plot forest.png",
)


@flags.command(flags.only(QuestionOptions, "exp", "show"), OutputOptions, TableOptions, positional=("results",))
def table(arguments: flags.Arguments, notices: Notices) -> None:
    """Set saved results side by side, whatever their families."""
    with open_session(arguments) as session:
        from srb_cli.runs.side_by_side import run_table

        session.deliver(session.run(notices, run_table, arguments["results"]))
