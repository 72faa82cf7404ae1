"""`srb simulate`."""

from typing import Annotated

from srb_cli.cli import flags
from srb_cli.cli.flags import BOOTSTRAP, MODEL, QUESTIONS, STUDY, Texts, integer, option
from srb_cli.cli.session import open_session
from srb_cli.common.options import ResourceOptions

EXAMPLES = flags.examples(
    "srb simulate --family poisson -n 50000 -p 200",
    "srb simulate --family logistic -n 5000 -p 20 --root pivot --plot error.png",
)


def simulate(
    family: Annotated[
        str, option(MODEL, "linear, logistic or poisson.", "--family", value="NAME", default=True)
    ] = "linear",
    n: Annotated[int | None, integer(MODEL, "Rows.", "-n", value="N", default="100000 if linear, else 50000")] = None,
    p: Annotated[int, integer(MODEL, "Predictors.", "-p", value="P", default=True)] = 200,
    intercept: Annotated[bool, option(MODEL, "Fit an intercept as well.", "--intercept")] = False,
    pareto: Annotated[
        str,
        option(
            MODEL,
            "The linear design's columns start at 1 (classic) or at 0 (lomax).",
            "--pareto",
            value="FORM",
            default=True,
        ),
    ] = "classic",
    redraw: Annotated[bool, option(MODEL, "Draw new columns for each data set.", "--redraw")] = False,
    datasets: Annotated[int, integer(STUDY, "How many data sets.", "--datasets", value="M", default=True)] = 48,
    repeats: Annotated[
        int, integer(STUDY, "How often each method runs on each.", "--repeats", value="B", default=True)
    ] = 25,
    gammas: flags.Gammas = "0.5,0.6,0.7,0.8,0.9",
    truth_draws: Annotated[
        int | None,
        integer(
            STUDY, "Refits for the true quantile.", "--truth-draws", value="N", default="5000 if linear, else 3000"
        ),
    ] = None,
    folds: Annotated[Texts, option(BOOTSTRAP, "paper or calibrated.", "--fold", value="NAME", default="paper")] = None,
    pool: Annotated[str, option(BOOTSTRAP, "paper or weighted.", "--pool", value="NAME", default=True)] = "paper",
    resamples: flags.Resamples = 100,
    seed: flags.Seed = 0,
    roots: flags.Roots = None,
    quantile: Annotated[
        float | None, option(QUESTIONS, "Of the root.", "--quantile", value="Q", default="0.99 if linear, else 0.95")
    ] = None,
    format: flags.Format = None,
    output: flags.Output = None,
    plot: flags.Plot = None,
    quiet: flags.Quiet = False,
    threads: flags.Threads = None,
) -> None:
    """Run the paper's simulation study: the error and the time of RB and SRB where the truth is known.

    The defaults are the paper's. --root and --fold can be given more than once; --root pivot adds plain subsampling.
    """
    with open_session(dict(locals())) as session:
        from srb_cli.common.result import to_document
        from srb_cli.report.study_pages import write_simulation
        from srb_cli.studies.simulate import Study, paper_defaults, run_simulation

        family, usual_rows, usual_quantile, usual_draws = paper_defaults(family)
        study = Study(
            family=family,
            n=usual_rows if n is None else n,
            p=p,
            datasets=datasets,
            repeats=repeats,
            resamples=resamples,
            gammas=flags.parse_gammas(gammas),
            roots=list(dict.fromkeys(roots or ["l2"])),
            folds=list(dict.fromkeys(folds or ["paper"])),
            quantile=usual_quantile if quantile is None else quantile,
            truth_draws=usual_draws if truth_draws is None else truth_draws,
            intercept=intercept,
            pareto=pareto,
            redraw=redraw,
            seed=seed,
            pool=pool,
        )
        with session.progress() as progress:
            simulation = run_simulation(study, ResourceOptions(threads), progress)
        session.deliver(simulation, lambda: to_document(simulation), "rows", write_simulation, "draw_simulation")
