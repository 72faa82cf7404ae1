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

    family: str = flag("linear", "The model to simulate: linear, logistic or poisson.", value="NAME")
    n: int | None = flag(
        None, "The number of rows in each data set.", "-n", value="N", shown="100000 if linear, else 50000"
    )
    p: int = flag(200, "The number of predictors.", "-p", value="P")
    intercept: bool = flag(False, "Fit an intercept as well.")
    pareto: str = flag(
        "classic", "The linear model's Pareto predictors: classic or lomax. They start at 1 and at 0.", value="FORM"
    )
    redraw: bool = flag(False, "Draw new predictors for each data set.")
    datasets: int = flag(48, "The number of data sets to simulate.", value="M")
    repeats: int = flag(25, "How many times to run each method on each data set.", value="B")
    gammas: str = flag(
        "0.5,0.6,0.7,0.8,0.9", "The subsample sizes to try, as exponents of the number of rows.", value="LIST"
    )
    truth_draws: int | None = flag(
        None, "The number of refits that find the root's true quantile.", value="N", shown="5000 if linear, else 3000"
    )
    folds: tuple[str, ...] = flag(
        ("paper",), "How a subsample stands in for all rows: paper or calibrated.", "--fold", value="NAME"
    )
    pool: str = flag("paper", "How residuals are pooled for resampling: paper or weighted.", value="NAME")
    resamples: int = flag(100, "The number of bootstrap resamples.", "-R", "--resamples", value="N")
    quantile: float | None = flag(
        None,
        "The quantile to study of the root, which is the estimates' distance from the truth.",
        value="Q",
        shown="0.99 if linear, else 0.95",
    )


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

    The defaults are the paper's. --root pivot adds plain subsampling.
    """
    with open_session(arguments) as session:
        from srb_cli.studies.reports import PresentedSimulation
        from srb_cli.studies.simulate import Study, paper_defaults, run_simulation

        family, *usual = paper_defaults(arguments["family"])
        settled: flags.Arguments = dict(zip(("n", "quantile", "truth_draws"), usual, strict=True))
        settled |= {name: value for name, value in arguments.items() if value is not None}
        settled |= {name: list(dict.fromkeys(arguments[name] or ["l2"])) for name in ("roots", "folds")}
        study = gather(Study, settled | {"family": family, "gammas": flags.parse_gammas(arguments["gammas"])})
        with session.progress() as progress:
            simulation = run_simulation(study, gather(ResourceOptions, arguments), progress, notices)
        session.deliver(PresentedSimulation._of(simulation))
