"""`srb compare`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, QuestionOptions, flag
from srb_cli.common.options.keywords import SHARED

EXAMPLES = flags.examples(
    "srb compare data.csv --family logistic",
    "srb compare data.csv --family logistic --gammas 0.6,0.7,0.8 --plot gain.png",
)


@structure
class CompareOptions:
    PANEL = "Study"

    gammas: str = flag(
        "0.6,0.7,0.8,0.9", "The subsample sizes to try, as exponents of the number of rows.", value="LIST"
    )
    repeats: int = flag(20, "How many times to run each method.", value="N")


@flags.command(
    CompareOptions,
    ModelOptions,
    BootstrapOptions,
    flags.only(QuestionOptions, "roots", "quantiles", "level"),
    *SHARED,
    without=("errors", "method", "gamma", "subsample_size", "time_gain"),
)
def compare(arguments: flags.Arguments, notices: Notices) -> None:
    """See what SRB saves on your data, and what it costs, against the classical bootstrap."""
    with open_session(arguments) as session:
        from srb_cli.studies.compare import run_comparison
        from srb_cli.studies.reports import PresentedComparison

        with session.progress() as progress:
            gammas = flags.parse_gammas(arguments["gammas"])
            comparison = run_comparison(arguments["data"], gammas, arguments["repeats"], arguments, progress, notices)
        session.deliver(PresentedComparison._of(comparison))
