"""What a fit returns. Each field has the name that it has in the JSON."""

import math
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any, NamedTuple

from srb_cli.common.notices import Notice
from srb_cli.common.version import __version__

if TYPE_CHECKING:
    from srb_cli.common.arrays import Array
    from srb_cli.results.findings import ValidationDocument
    from srb_cli.results.instruments import AndersonRubin, FirstStage, Overidentification
    from srb_cli.results.penalties import PenaltySummary, SmoothTerm

FORMAT_VERSION = 1


@dataclass(frozen=True)
class PrunedPredictor:
    term: str
    # "constant", "collinear" (an infinite VIF) or "vif".
    reason: str
    vif: float | None


@dataclass(frozen=True)
class AbsorbedFactor:
    term: str
    levels: int
    # The levels that were fitted perfectly, and left out with their rows.
    levels_set_aside: int


@dataclass(frozen=True)
class DataSummary:
    files: list[str]
    rows_read: int
    rows_used: int
    rows_dropped: dict[str, int]
    missing_by_column: dict[str, int]


@dataclass(frozen=True)
class ModelSummary:
    family: str
    link: str
    response: str
    event: str | None
    deviance: float
    null_deviance: float | None
    log_likelihood: float | None
    aic: float | None
    dispersion: float
    iterations: int
    power: float | None
    theta: float | None
    boundary: bool
    weights: str | None
    trials: str | None
    offsets: list[str]
    where: str | None
    references: dict[str, str]
    pruned: list[PrunedPredictor]
    formula: str | None = None
    residual_df: float | None = None
    bic: float | None = None
    counts: str | None = None
    # The rows used, each as often as its count says.
    observations: int | None = None
    firth: bool = False
    absorbed: list[AbsorbedFactor] = field(default_factory=list)
    # R's rank: how many coefficients the rows determine, absorbed and separated ones included.
    rank: int | None = None
    # The first two are for linear models alone.
    r_squared: float | None = None
    within_r_squared: float | None = None
    deviance_explained: float | None = None
    # The columns that two-stage least squares instruments.
    endogenous: list[str] = field(default_factory=list)
    # The effective degrees of freedom. Without a penalty, they are the rank.
    edf: float | None = None


@dataclass(frozen=True)
class SigmaStar:
    """The mean and the central range, at the level asked for, of the resampled error scale."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class BootstrapSummary:
    method: str
    fold: str | None
    errors: str
    subsample_size: int
    gamma: float
    resamples: int
    seed: int
    level: float
    simultaneous: bool
    subsample_reason: str
    cluster: str | None
    clusters: int | None
    sigma: float
    kurtosis: float
    sigma_star: SigmaStar | None
    pool: str = "paper"
    # For each --cluster. With several, `cluster` and `clusters` are those of the one that has the fewest.
    cluster_counts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class SurveySummary:
    """The counts are of the strata and the sampling units that have rows in the fit."""

    stratified_by: str | None
    strata: int
    units: int
    df: int


@dataclass(frozen=True)
class Coefficient:
    term: str
    status: str
    estimate: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    analytic_std_error: float | None = None
    model_std_error: float | None = None
    exp_estimate: float | None = None
    exp_ci_low: float | None = None
    exp_ci_high: float | None = None
    analytic_p_value: float | None = None
    # "bootstrap", "student" or "likelihood", and None where no interval can hold.
    interval: str | None = None
    df: float | None = None
    replicate_std_error: float | None = None
    # Under guarded errors, `std_error` over the pooled error. It is above 1 where the robust error is the larger.
    guard_ratio: float | None = None


@dataclass(frozen=True)
class RootQuantile:
    root: str
    level: float
    quantile: float
    mc_error: float


@dataclass(frozen=True)
class Estimate:
    expression: str
    estimate: float
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    analytic_p_value: float | None = None
    interval: str | None = None
    df: float | None = None
    name: str | None = None


@dataclass(frozen=True)
class Hypothesis:
    hypothesis: str
    statistic: float | None
    critical_value: float | None
    p_value: float | None
    constraints: int
    # For a test with few effective degrees of freedom: the denominator's degrees of freedom, and the F statistic.
    df: float | None = None
    f_statistic: float | None = None


@dataclass(frozen=True)
class TermTest:
    term: str
    df: int | None
    statistic: float | None
    p_value: float | None
    # "likelihood ratio", "F" or "Wald".
    test: str


@dataclass(frozen=True)
class Timing:
    read: float
    fit: float
    prepare: float
    resample: float
    total: float


class FormulaTerm(NamedTuple):
    """What the reports need to know of a term, such as `age:sex`."""

    name: str
    variables: frozenset[str]
    has_levels: bool
    # The intercept, or the levels that stand in for it. Their exponentials are odds or means, and no ratios.
    is_baseline: bool
    # A smooth or a random intercept, which has a line of its own in place of its coefficients.
    is_penalized: bool = False


class EventStudy(NamedTuple):
    """A term of i() with a coefficient for each period."""

    term: str
    time: str
    reference: str
    # Each period in order, with the name of its coefficient. The reference has none.
    coefficients: dict[str, str | None]

    @property
    def before(self) -> list[str]:
        return [str(name) for name in takewhile(bool, self.coefficients.values())]

    @property
    def hypothesis(self) -> str:
        return f"{self.term} before {self.reference}"


def existing(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def to_plain(value: Any) -> Any:
    """Dictionaries, lists and numbers as JSON has them. Fields left out of a class's repr are left out here."""
    if is_dataclass(value):
        return {
            each.metadata.get("json", each.name): to_plain(getattr(value, each.name))
            for each in fields(value)
            if each.repr
        }
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return existing(value) if isinstance(value, float) else value


def to_document(subject: object) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **to_plain(subject)}


@dataclass(frozen=True, repr=False)
class FitDocument:
    data: DataSummary
    model: ModelSummary
    bootstrap: BootstrapSummary
    coefficients: list[Coefficient]
    roots: list[RootQuantile]
    estimates: list[Estimate]
    tests: list[Hypothesis]
    timing: Timing
    warnings: list[Notice]
    notes: list[Notice]
    # beta*: a row for each resample, and a column for each coefficient whose status is "ok".
    replicates: "Array" = field(repr=False, compare=False)
    _root_values: "dict[str, Array]" = field(repr=False, compare=False)
    _exponentiated: bool = field(repr=False, compare=False)
    # The term of the formula that each coefficient belongs to.
    _terms: dict[str, FormulaTerm] = field(repr=False, compare=False)
    # Times its transpose, the covariance in closed form of the coefficients whose status is "ok".
    _covariance_factor: "Array" = field(repr=False, compare=False)
    # The coefficients that --show asked for, in its order. None without --show.
    _shown: list[str] | None = field(repr=False, compare=False)
    _root_asked: bool = field(default=False, repr=False, compare=False, kw_only=True)
    _deviances: tuple[float, ...] = field(default=(), repr=False, compare=False, kw_only=True)
    _verbose: bool = field(default=False, repr=False, compare=False, kw_only=True)
    anova: list[TermTest] | None = None
    validation: "ValidationDocument | None" = None
    srb_version: str = __version__
    survey: SurveySummary | None = None
    first_stage: "list[FirstStage]" = field(default_factory=list)
    overidentification: "Overidentification | None" = None
    anderson_rubin: "AndersonRubin | None" = None
    _event_studies: list[EventStudy] = field(default_factory=list, repr=False, compare=False)
    smooths: "list[SmoothTerm]" = field(default_factory=list)
    penalty: "PenaltySummary | None" = None
