"""The options of the commands that apply a saved model to a table."""

from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import flag


@structure
class ApplyOptions:
    PANEL = "Questions"

    where: tuple[str, ...] = flag((), "Use only the rows that meet this SQL condition.", value="SQL")
    rows: str | None = flag(
        None, "The rows to use of the table that fit --holdout split: held, fitted or all.", value="NAME", shown="all"
    )
    level: float | None = flag(None, "The confidence level of the intervals.", value="L", shown="the fit's")


@structure
class ProductOptions:
    PANEL = "Questions"

    times: str | None = flag(
        None, "Multiply the predictions by a second model's, as frequency by severity.", value="MODEL"
    )


@structure
class PredictOptions:
    PANEL = "Questions"

    total: bool = flag(False, "Give the sum of the predictions in place of each row's.")
    by: tuple[str, ...] = flag((), "With --total, give a sum for each group of these columns.", value="COLS")
    grand_total: bool = flag(False, "With --by, add a row for all groups. A printed table always has it.")
    weights: str | None = flag(None, "With --total, multiply each prediction by this column.", value="COL")
    interval: str = flag(
        "mean", "What the interval is for: mean or response. A new response varies more than its mean.", value="NAME"
    )
    rate: bool = flag(False, "Predict for one unit of exposure.")
    residuals: str | None = flag(
        None, "Add a column of residuals: deviance, pearson, response or quantile.", value="NAME"
    )
    absorbed: bool = flag(False, "List the absorbed (fixed) effects by label, in place of predictions.")
    keep: tuple[str, ...] = flag((), "Input columns to copy to the output.", value="COLS", panel="Output")
    format: str | None = flag(
        None,
        "The result's format: csv, parquet or json. With --total, also table, markdown, latex or html.",
        value="NAME",
        shown="the output's extension, else csv",
        panel="Output",
    )


@structure
class EffectOptions:
    PANEL = "Questions"

    of: tuple[str, ...] = flag(
        (),
        "The predictors whose effects to give. COL=A:B goes from A to B, and COL=+D raises COL by D.",
        value="COLS",
        shown="all",
    )
    at: tuple[str, ...] = flag(
        (),
        "Give the mean, or the effects of --of, with every row set to each value of COL in turn, or of COL=A,B.",
        value="COL",
    )
    by: tuple[str, ...] = flag((), "Give the averages within each group of these columns.", value="COLS")
    differences: bool = flag(False, "With --by, also give each group's effect less the first group's.")
    weights: str | None = flag(None, "A column that weights the rows in the averages.", value="COL")
    ratio: bool = flag(False, "Give ratios of means in place of differences and slopes.")
    rate: bool = flag(False, "Give the figures for one unit of exposure.")


@structure
class ValidateOptions:
    PANEL = "Questions"

    by: tuple[str, ...] = flag(
        (), "Compare actual with expected totals by each of these columns. Numbers are banded.", value="COLS"
    )
    against: str | None = flag(
        None, "Compare the model with another, or with a column of predictions.", value="MODEL|COL"
    )
    against_times: str | None = flag(None, "Multiply the model of --against by this one.", value="MODEL")
    response: str | None = flag(
        None, "The column of actual values.", "-y", "--response", value="COL", shown="the fit's"
    )
    bins: int = flag(10, "The number of bins for calibration, and of bands for a number in --by.", value="N")
    threshold: float = flag(0.5, "The probability from which a prediction counts as positive.", value="P")


@structure
class TariffOptions:
    PANEL = "Questions"

    base: str = flag("reference", "The level of each factor whose relativity is 1: reference or largest.", value="NAME")
    format: str | None = flag(
        None,
        "The result's format: table, json, csv, markdown, latex, html or xlsx.",
        value="NAME",
        shown="the output's extension, else table",
        panel="Output",
    )
