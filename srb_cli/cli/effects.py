"""`srb effects`."""

from srb_cli.cli import flags
from srb_cli.cli.flags import ApplyOptions
from srb_cli.cli.session import open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import OutputOptions, ReadOptions, ResourceOptions, flag

EXAMPLES = flags.examples(
    "srb effects model.srb data.csv --of treated,age --by region",
    "srb effects model.srb data.csv --of age=30:60 --by sex --differences",
    "srb effects model.srb data.csv --at age --at treated=no,yes --plot curves.png",
)


@structure
class EffectOptions:
    PANEL = "Questions"

    of: tuple[str, ...] = flag(
        (),
        "The predictors whose effects are wanted; COL=A:B goes from A to B, and COL=+D raises by D.",
        value="COLS",
        shown="all",
    )
    at: tuple[str, ...] = flag(
        (), "Set every row to each level, a grid or COL=A,B: for means, or with --of effects. Repeatable.", value="COL"
    )
    by: tuple[str, ...] = flag((), "An average for each group.", value="COLS")
    differences: bool = flag(False, "Each group's effect less the first group's.")
    weights: str | None = flag(None, "Weigh the average by this.", value="COL")
    ratio: bool = flag(False, "Ratios of means. For a number, that of one unit more.")
    rate: bool = flag(False, "For a unit of exposure.")


@flags.command(EffectOptions, ApplyOptions, OutputOptions, ReadOptions, ResourceOptions, positional=("model", "data"))
def effects(arguments: flags.Arguments, notices: Notices) -> None:
    """Average each predictor's effect on the mean over the rows of a table, or standardize the mean."""
    with open_session(arguments) as session:
        from srb_cli.runs.effects import run_effects

        with session.progress() as progress:
            found = run_effects(arguments["model"], arguments["data"], arguments, progress, notices)
        session.deliver(found)
