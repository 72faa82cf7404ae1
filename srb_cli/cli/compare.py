"""`srb compare`."""

from typing import Annotated

from srb_cli.cli import flags
from srb_cli.cli.flags import STUDY, integer
from srb_cli.cli.session import open_session

EXAMPLES = flags.examples(
    "srb compare data.csv --family logistic",
    "srb compare data.csv --family logistic --gammas 0.6,0.7,0.8 --plot gain.png",
)


def compare(
    data: flags.Data,
    gammas: flags.Gammas = "0.6,0.7,0.8,0.9",
    repeats: Annotated[int, integer(STUDY, "How often each method runs.", "--repeats", value="N", default=True)] = 20,
    family: flags.Family = "linear",
    link: flags.Link = None,
    power: flags.Power = None,
    theta: flags.Theta = None,
    formula: flags.Formula = None,
    no_intercept: flags.NoIntercept = False,
    max_vif: flags.MaxVif = None,
    response: flags.Response = None,
    predictors: flags.Predictors = None,
    exclude: flags.Exclude = None,
    categorical: flags.Categorical = None,
    reference: flags.Reference = None,
    event: flags.Event = None,
    weights: flags.Weights = None,
    trials: flags.Trials = None,
    offset: flags.Offset = None,
    exposure: flags.Exposure = None,
    where: flags.Where = None,
    fold: flags.Fold = "calibrated",
    pool: flags.Pool = None,
    robust: flags.Robust = False,
    cluster: flags.Cluster = None,
    resamples: flags.Resamples = 1000,
    seed: flags.Seed = 0,
    roots: flags.Roots = None,
    quantiles: flags.Quantiles = None,
    level: flags.Level = 0.95,
    format: flags.Format = None,
    output: flags.Output = None,
    plot: flags.Plot = None,
    quiet: flags.Quiet = False,
    strict: flags.Strict = False,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    skip_rows: flags.SkipRows = None,
    no_header: flags.NoHeader = False,
    header: flags.Header = False,
    na: flags.Na = None,
    not_na: flags.NotNa = None,
    threads: flags.Threads = None,
    memory: flags.Memory = None,
    scratch: flags.Scratch = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """See what SRB saves on your data, and what it costs, against the classical bootstrap."""
    arguments = flags.to_arguments(dict(locals()))
    with open_session(arguments) as session:
        from srb_cli.common.result import to_document
        from srb_cli.report.study_pages import write_comparison
        from srb_cli.studies.compare import run_comparison

        with session.progress() as progress:
            comparison = run_comparison(data, flags.parse_gammas(gammas), repeats, arguments, progress)
        session.deliver(comparison, lambda: to_document(comparison), "rows", write_comparison, "draw_comparison")
