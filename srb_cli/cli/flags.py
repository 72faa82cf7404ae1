"""The flags that commands share, with their help."""

import re
from typing import Annotated, Any

import typer

from srb_cli.common.errors import InputError, quoted
from srb_cli.common.options import check_gamma

MODEL, COLUMNS, BOOTSTRAP, QUESTIONS = "Model", "Columns and rows", "Bootstrap", "Questions"
OUTPUT, READING, RESOURCES, STUDY = "Output", "Reading text tables", "Resources", "Study"


def option(panel: str, text: str, *names: str, value: str | None = None, default: str | bool = False) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=value or " ", show_default=default)


def integer(panel: str, text: str, *names: str, value: str, default: str | bool = False) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=value, show_default=default, parser=_whole)


def _whole(text: str | int) -> int:
    """Scripts that compute a number often write it as 1000.0."""
    try:
        return int(re.sub(r"\.0+\s*$", "", str(text)))
    except ValueError:
        raise typer.BadParameter(f"{quoted(text)} is not a whole number") from None


Text = str | None
Texts = list[str] | None

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA", help="CSV or Parquet files, globs or folders, or - for standard input.", show_default=False
    ),
]

Family = Annotated[
    str,
    option(
        MODEL,
        "linear, logistic, probit, binomial, poisson, negative-binomial, gamma, inverse-gaussian or tweedie.",
        "--family",
        value="NAME",
        default=True,
    ),
]
Link = Annotated[
    Text,
    option(
        MODEL,
        "identity, log, logit, probit, cloglog, inverse, inverse-squared or sqrt.",
        "--link",
        value="NAME",
        default="the family's",
    ),
]
Power = Annotated[float | None, option(MODEL, "Tweedie's variance power.", "--power", value="P")]
Theta = Annotated[
    float | None, option(MODEL, "The negative binomial's shape.", "--theta", value="T", default="estimated")
]
Formula = Annotated[Text, option(MODEL, "As in R: 'y ~ a * b + log(c) + I(d**2) + C(e)'.", "--formula", value="TEXT")]
NoIntercept = Annotated[bool, option(MODEL, "Leave the intercept out.", "--no-intercept")]
MaxVif = Annotated[
    float | None, option(MODEL, "Drop the worst predictor until every VIF is below this.", "--max-vif", value="V")
]

Response = Annotated[
    Text,
    option(
        COLUMNS,
        "The response.",
        "-y",
        "--response",
        value="COL",
        default="y, target, label, response or outcome; else the last",
    ),
]
Predictors = Annotated[
    Texts,
    option(COLUMNS, "The predictors, with commas between.", "-x", "--predictors", value="COLS", default="all others"),
]
Exclude = Annotated[Texts, option(COLUMNS, "Columns that are not predictors.", "--exclude", value="COLS")]
Categorical = Annotated[Texts, option(COLUMNS, "Number columns to treat as levels.", "--categorical", value="COLS")]
Reference = Annotated[
    Texts,
    option(
        COLUMNS, "The level that the others are compared with.", "--reference", value="COL=LEVEL", default="the first"
    ),
]
Event = Annotated[
    Text, option(COLUMNS, "The response value that counts as 1.", "--event", value="LEVEL", default="the later of two")
]
Weights = Annotated[Text, option(COLUMNS, "Prior weights, as in R.", "--weights", value="COL")]
Trials = Annotated[Text, option(COLUMNS, "Binomial trials; the response then counts events.", "--trials", value="COL")]
Offset = Annotated[Text, option(COLUMNS, "Added to the linear predictor.", "--offset", value="COL")]
Exposure = Annotated[Text, option(COLUMNS, "An offset of its logarithm.", "--exposure", value="COL")]
Where = Annotated[Text, option(COLUMNS, "Use only the rows that meet an SQL condition.", "--where", value="SQL")]

Fold = Annotated[
    str, option(BOOTSTRAP, "calibrated, or the paper's literal fold: paper.", "--fold", value="NAME", default=True)
]
Pool = Annotated[
    Text,
    option(
        BOOTSTRAP,
        "weighted, or the paper's plain pool of residuals: paper.",
        "--pool",
        value="NAME",
        default="paper under --fold paper, else weighted",
    ),
]
Robust = Annotated[bool, option(BOOTSTRAP, "Allow for unequal variances.", "--robust")]
Cluster = Annotated[Text, option(BOOTSTRAP, "Allow for rows that belong together.", "--cluster", value="COL")]
Resamples = Annotated[int, integer(BOOTSTRAP, "How many resamples.", "-R", "--resamples", value="N", default=True)]
Seed = Annotated[int, integer(BOOTSTRAP, "The same seed gives the same numbers.", "--seed", value="N", default=True)]
Gammas = Annotated[
    str, option(STUDY, "The gammas to try, with commas between.", "--gammas", value="LIST", default=True)
]

Roots = Annotated[Texts, option(QUESTIONS, "l2, max, max-t or pivot.", "--root", value="NAME", default="l2")]
Quantiles = Annotated[list[float] | None, option(QUESTIONS, "Of the root.", "--quantile", value="Q", default="0.95")]
Level = Annotated[float, option(QUESTIONS, "Of the intervals.", "--level", value="L", default=True)]

Format = Annotated[
    Text, option(OUTPUT, "table, json or csv.", "--format", value="NAME", default="the output's extension, else table")
]
Output = Annotated[Text, option(OUTPUT, "Write the result to a file.", "-o", "--output", value="FILE")]
Plot = Annotated[Text, option(OUTPUT, "Draw a picture: PNG, SVG or PDF.", "--plot", value="FILE")]
Quiet = Annotated[bool, option(OUTPUT, "No progress and no notes.", "--quiet")]
Strict = Annotated[bool, option(OUTPUT, "Exit with 4 if there is a warning.", "--strict")]

Delimiter = Annotated[
    Text, option(READING, "A character, tab or space.", "--delimiter", value="CHAR", default="detected")
]
Decimal = Annotated[Text, option(READING, "The decimal mark, . or ,", "--decimal", value="CHAR", default="detected")]
Encoding = Annotated[Text, option(READING, "Such as cp1251.", "--encoding", value="NAME", default="detected")]
SkipRows = Annotated[
    int | None, integer(READING, "Lines above the table.", "--skip-rows", value="N", default="detected")
]
NoHeader = Annotated[bool, option(READING, "The first row is data.", "--no-header")]
Header = Annotated[bool, option(READING, "The first row is names, though they look like data.", "--header")]
Na = Annotated[Texts, option(READING, "One more missing-value marker.", "--na", value="TOKEN")]
NotNa = Annotated[Texts, option(READING, "A marker that is a real level in text columns.", "--not-na", value="TOKEN")]

Threads = Annotated[int | None, integer(RESOURCES, "How many threads.", "--threads", value="N", default="one a core")]
Memory = Annotated[
    Text, option(RESOURCES, "A budget, such as 2GB.", "--memory", value="SIZE", default="60% of what there is")
]
Scratch = Annotated[
    Text, option(RESOURCES, "A folder for what does not fit in memory.", "--scratch", value="DIR", default="TMPDIR")
]
Scheduler = Annotated[Text, option(RESOURCES, "Run on this Dask cluster.", "--scheduler", value="ADDRESS")]


def examples(*commands: str) -> str:
    return "\n\n".join(["[bold]Examples[/bold]", *commands])


def to_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """From a command's parameters to the library's keywords, where the two differ."""
    if flags.get("header") and flags.get("no_header"):
        raise InputError("--header and --no-header conflict. Keep one.")
    references = {}
    for pair in flags.get("reference") or ():
        name, equals, references[name] = pair.partition("=")
        if not (name and equals):
            raise InputError(f"--reference {quoted(pair)} needs a column and a level, as in --reference region=west.")
    header = False if flags.get("no_header") else flags.get("header") or None
    return flags | {"reference": references, "header": header, "intercept": not flags.get("no_intercept")}


def parse_gammas(text: str) -> list[float]:
    try:
        gammas = sorted({float(item) for item in text.split(",")})
    except ValueError:
        raise InputError(f"--gammas {quoted(text)} is not a list of numbers. Write it as 0.6,0.7,0.8.") from None
    for gamma in gammas:
        check_gamma("--gammas", gamma)
    return gammas
