"""`srb models`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    'srb models data.csv --formula "y ~ a" --formula "y ~ a + b" -o table.tex',
    "srb models births.csv -y low --each age,race,smoke --adjusted --family logistic --exp",
    "srb models data.csv -y y -x a,b --by region --plot forest.png",
)


@flags.command(*GROUPS["models"], without=("verbose",))
def models(arguments: flags.Arguments, notices: Notices) -> None:
    """Fit several models from one read of the table, and set them side by side.

    Each is the model that srb fit would give. The JSON holds all of each one's results.
    """
    with open_session(arguments) as session:
        from srb_cli.runs.models import run_models

        session.deliver(session.run(notices, run_models, arguments["data"]))
