"""The model, and the columns and rows that it is fitted to."""

from collections.abc import Mapping, Sequence
from functools import partial

from srb_cli.common.classes import structure
from srb_cli.common.options.declaration import choose, flag, make_tuples, require

column_flag = partial(flag, value="COL", panel="Columns and rows")


@structure
class ModelOptions:
    PANEL = "Model"

    family: str = flag(
        "linear",
        "The response's distribution: linear, logistic, probit, binomial, poisson, negative-binomial, gamma, "
        "inverse-gaussian, tweedie, quasibinomial or quasipoisson.",
        value="NAME",
    )
    link: str | None = flag(
        None,
        "The link function: identity, log, logit, probit, cloglog, inverse, inverse-squared or sqrt.",
        value="NAME",
        shown="the family's",
    )
    power: float | None = flag(None, "The variance power of the Tweedie family.", value="P", shown="estimated")
    theta: float | None = flag(None, "The shape of the negative binomial family.", value="T", shown="estimated")
    absorb: tuple[str, ...] = flag(
        (),
        "Fixed effects to fit and not report, as in firm,year or firm^year. predict --absorbed lists them.",
        value="COLS",
    )
    firth: bool = flag(False, "Use Firth's bias reduction, whose estimates are finite under separation too.")
    formula: str | None = flag(None, "The model, written as in R: 'y ~ a * b + log(c) + factor(d)'.", value="TEXT")
    intercept: bool = flag(True, "Fit the model without an intercept.")
    max_vif: float | None = flag(
        None, "Drop predictors until every variance inflation factor is below this.", value="V"
    )
    response: str | None = column_flag(
        None, "The column to explain.", "-y", "--response", shown="y, target, label, response or outcome; else the last"
    )
    predictors: tuple[str, ...] = column_flag(
        (),
        "The columns that explain the response, with commas between.",
        "-x",
        "--predictors",
        value="COLS",
        shown="all others",
    )
    exclude: tuple[str, ...] = column_flag((), "Columns to leave out of the default predictors.", value="COLS")
    categorical: tuple[str, ...] = column_flag((), "Number columns to treat as categories.", value="COLS")
    reference: Mapping[str, str] = column_flag(
        {}, "The level of a factor that its other levels are compared with.", value="COL=LEVEL", shown="the first"
    )
    base: str = column_flag(
        "first",
        "Each factor's reference level: first or largest. The largest has the most exposure, weight or rows.",
        value="NAME",
    )
    event: str | None = column_flag(
        None, "The response value that counts as 1.", value="LEVEL", shown="the later of two"
    )
    weights: str | None = column_flag(None, "A column of prior weights, as in R's glm.")
    trials: str | None = column_flag(None, "A column of binomial trials. The response then counts events.")
    counts: str | None = column_flag(None, "A column that says how many identical rows each row stands for.")
    offset: tuple[str, ...] = column_flag((), "A column to add to the linear predictor.")
    exposure: str | None = column_flag(None, "A column of time at risk, or the like. Its logarithm is an offset.")
    where: tuple[str, ...] = column_flag((), "Use only the rows that meet this SQL condition.", value="SQL")
    # These flags belong to the bootstrap and to the penalties.
    cluster: tuple[str, ...] = ()
    sampling_weights: str | None = None
    strata: str | None = None
    cv: str | None = None

    def __post_init__(self) -> None:
        make_tuples(self, "absorb", "predictors", "exclude", "categorical", "offset", "cluster", "where")
        require(
            self.weights is None or self.sampling_weights is None,
            "--weights and --sampling-weights conflict. To have both, pass their product, as with --define 'w = a * b' "
            "--sampling-weights w.",
        )
        roles = "response", "weights", "trials", "counts", "offset", "exposure", "cluster", "sampling_weights", "strata"
        for role in roles:
            names = value if isinstance(value := getattr(self, role), tuple) else [value]
            require(
                all(isinstance(name, str | None) for name in names), f"{role} takes a column's name, not its values."
            )
        object.__setattr__(self, "base", choose("--base", self.base, ("first", "largest")))
        if self.event is not None:
            object.__setattr__(self, "event", str(self.event))
        if self.formula is not None:
            require(
                self.response is None and not self.predictors,
                "--formula names the response and the predictors itself. Leave out -y and -x.",
            )
        require(self.event is None or self.trials is None, "--event and --trials conflict: with trials the response "
                "is a count of events. Keep one.")  # fmt: skip
        require(self.max_vif is None or self.max_vif > 1, "--max-vif must be above 1, the least VIF. Try 5.")

    @property
    def condition(self) -> str | None:
        return all_of(self.where)


def all_of(conditions: Sequence[str]) -> str | None:
    return " AND ".join(f"({each})" for each in conditions) if conditions[1:] else next(iter(conditions), None)
