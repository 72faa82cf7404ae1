"""`srb simulate`."""

from srb_cli.cli import flags
from srb_cli.cli.session import open_session
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, OutputOptions, QuestionOptions, ResourceOptions, flag, gather

EXAMPLES = flags.examples(
    "srb simulate --family poisson -n 50000 -p 200",
    "srb simulate --family logistic -n 5000 -p 20 --root pivot --plot error.png",
)


@structure
class StudyOptions:
    """With the paper's defaults, which are not those of a fit."""

    PANEL = "Study"

    family: str = flag("linear", "linear, logistic or poisson.", value="NAME")
    n: int | None = flag(None, "Rows.", "-n", value="N", shown="100000 if linear, else 50000")
    p: int = flag(200, "Predictors.", "-p", value="P")
    intercept: bool = flag(False, "Fit an intercept as well.")
    pareto: str = flag("classic", "The linear design's columns start at 1 (classic) or at 0 (lomax).", value="FORM")
    redraw: bool = flag(False, "Draw new columns for each data set.")
    datasets: int = flag(48, "How many data sets.", value="M")
    repeats: int = flag(25, "How often each method runs on each.", value="B")
    gammas: str = flag("0.5,0.6,0.7,0.8,0.9", "The gammas to try, with commas between.", value="LIST")
    truth_draws: int | None = flag(None, "Refits for the true quantile.", value="N", shown="5000 if linear, else 3000")
    folds: tuple[str, ...] = flag(("paper",), "paper or calibrated.", "--fold", value="NAME")
    pool: str = flag("paper", "paper or weighted.", value="NAME")
    resamples: int = flag(100, "How many resamples.", "-R", "--resamples", value="N")
    quantile: float | None = flag(None, "Of the root.", value="Q", shown="0.99 if linear, else 0.95")


@flags.command(
    StudyOptions,
    flags.only(BootstrapOptions, "seed"),
    flags.only(QuestionOptions, "roots"),
    OutputOptions,
    flags.only(ResourceOptions, "threads"),
    positional=(),
)
def simulate(arguments: flags.Arguments, notices: Notices) -> None:
    """Run the paper's simulation study: the error and the time of RB and SRB where the truth is known.

    The defaults are the paper's. --root and --fold can be given more than once; --root pivot adds plain subsampling.
    """
    with open_session(arguments) as session:
        from srb_cli.studies.reports import PresentedSimulation
        from srb_cli.studies.simulate import Study, paper_defaults, run_simulation

        family, *usual = paper_defaults(arguments["family"])
        settled: flags.Arguments = dict(zip(("n", "quantile", "truth_draws"), usual, strict=True))
        settled |= {name: value for name, value in arguments.items() if value is not None}
        settled |= {name: list(dict.fromkeys(arguments[name])) for name in ("roots", "folds")}
        study = gather(Study, settled | {"family": family, "gammas": flags.parse_gammas(arguments["gammas"])})
        with session.progress() as progress:
            simulation = run_simulation(study, gather(ResourceOptions, arguments), progress, notices)
        session.deliver(PresentedSimulation(**vars(simulation)))
