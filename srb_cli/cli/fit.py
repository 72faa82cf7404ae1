"""`srb fit`."""

from typing import Annotated

from srb_cli.cli import flags
from srb_cli.cli.flags import BOOTSTRAP, OUTPUT, QUESTIONS, Text, Texts, integer, option
from srb_cli.cli.session import extension, open_session

EXAMPLES = flags.examples(
    "srb fit data.csv --family logistic --gamma 0.8",
    "srb fit 'claims/*.parquet' -y claims --family poisson --exposure years",
    "srb fit wages.csv --formula 'log(wage) ~ age * sex' --cluster firm -o fit.json",
)


def fit(
    data: flags.Data,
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
    method: Annotated[
        str, option(BOOTSTRAP, "srb, or the classical rb.", "--method", value="NAME", default=True)
    ] = "srb",
    fold: flags.Fold = "calibrated",
    pool: flags.Pool = None,
    gamma: Annotated[
        float | None, option(BOOTSTRAP, "Subsample size b = n^G.", "--gamma", value="G", default="from n and p")
    ] = None,
    subsample_size: Annotated[int | None, integer(BOOTSTRAP, "b itself.", "--subsample-size", value="B")] = None,
    time_gain: Annotated[
        float | None, option(BOOTSTRAP, "The b that is this many times as fast as RB.", "--time-gain", value="G")
    ] = None,
    robust: flags.Robust = False,
    cluster: flags.Cluster = None,
    resamples: flags.Resamples = 1000,
    seed: flags.Seed = 0,
    roots: flags.Roots = None,
    quantiles: flags.Quantiles = None,
    level: flags.Level = 0.95,
    simultaneous: Annotated[
        bool, option(QUESTIONS, "Intervals that hold for all terms at once.", "--simultaneous")
    ] = False,
    exp: Annotated[bool, option(QUESTIONS, "Add odds or rate ratios.", "--exp")] = False,
    estimates: Annotated[
        Texts,
        option(
            QUESTIONS, "An interval for a function of the coefficients: 'exp(10 * age)'.", "--estimate", value="EXPR"
        ),
    ] = None,
    tests: Annotated[
        Texts, option(QUESTIONS, "A joint test: 'a = b, c = 0', or a categorical's name.", "--test", value="TEXT")
    ] = None,
    format: flags.Format = None,
    output: flags.Output = None,
    replicates: Annotated[
        Text, option(OUTPUT, "Write the replicates, as CSV or Parquet.", "--replicates", value="FILE")
    ] = None,
    save: Annotated[Text, option(OUTPUT, "Write a model for srb predict.", "--save", value="FILE")] = None,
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
    """Fit a generalized linear model, with bootstrap intervals.

    --root, --quantile, --estimate, --test, --reference, --na and lists of columns can be given more than once.
    """
    arguments = flags.to_arguments(dict(locals()))
    with open_session(arguments) as session:
        from srb_cli.api import run_fit
        from srb_cli.common.deferred import pl
        from srb_cli.common.notices import Notices
        from srb_cli.inference.model_file import write_model
        from srb_cli.report.fit_page import write_fit
        from srb_cli.report.formats import write_frames
        from srb_cli.tables.names import distinct_names

        with session.progress() as progress:
            result = run_fit(data, arguments, progress)
        if save is not None:
            with session.outputs.open("--save") as file:
                write_model(result._model, file)
        if replicates is not None:
            names = distinct_names([each.term for each in result.coefficients if each.status == "ok"], Notices())
            with session.outputs.open("--replicates") as file:
                frame = pl.DataFrame(dict(zip(names, result.replicates.T, strict=True)))
                write_frames([frame], file, "parquet" if extension(replicates) in ("parquet", "pq") else "csv")
        session.deliver(result, result.to_dict, "coefficients", write_fit, "draw_fit")
