"""What `effects`, `validate` and `tariff` return. Each field has the name that it has in the JSON."""

from __future__ import annotations

from dataclasses import dataclass, field

from srb_cli.common.notices import Notice
from srb_cli.common.version import __version__


@dataclass(frozen=True)
class RowsUsed:
    files: list[str]
    rows_read: int
    rows_used: int
    rows_dropped: dict[str, int]
    where: str | None


@dataclass(frozen=True)
class ModelUsed:
    family: str
    link: str
    response: str
    event: str | None


@dataclass(frozen=True)
class Effect:
    variable: str
    # Both None for a slope. A step, such as "+5", is a level without a reference.
    level: str | None
    reference: str | None
    at: dict[str, str | float]
    by: dict[str, str | None]
    estimate: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    p_value: float | None


@dataclass(frozen=True)
class StandardizedMean:
    at: dict[str, str | float]
    by: dict[str, str | None]
    estimate: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None


@dataclass(frozen=True)
class EffectsDocument:
    data: RowsUsed
    model: ModelUsed
    level: float
    resamples: int
    ratio: bool
    rate: bool
    effects: list[Effect]
    means: list[StandardizedMean]
    warnings: list[Notice]
    notes: list[Notice]
    # For each column of --at that is banded, the ends of the band that each value stands for.
    _bands: dict[str, dict[str | float, tuple[float, float]]] = field(repr=False, compare=False)
    srb_version: str = __version__
    # Each effect less that of the first group or, without groups, less that at the first values of `at`.
    differences: list[Effect] = field(default_factory=list)
    # The column that weighs the averages.
    weights: str | None = None


@dataclass(frozen=True)
class Metric:
    metric: str
    estimate: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None


@dataclass(frozen=True)
class Bin:
    rows: int
    # Weights, trials, counts and exposure together. The means are for a unit of it.
    weight: float
    actual: float
    expected: float


@dataclass(frozen=True)
class LiftBin(Bin):
    """A bin by the ratio of the model's prediction to the challenger's."""

    against: float


@dataclass(frozen=True)
class Group:
    """A level or a band of a column. `actual` and `expected` are totals, and `ratio` is the one over the other."""

    variable: str
    # None for missing values.
    level: str | None
    rows: int
    exposure: float
    actual: float
    expected: float
    ratio: float | None
    ci_low: float | None
    ci_high: float | None


@dataclass(frozen=True)
class Confusion:
    threshold: float
    true_positives: float
    false_positives: float
    false_negatives: float
    true_negatives: float


@dataclass(frozen=True)
class ValidationDocument:
    data: RowsUsed
    model: ModelUsed
    level: float
    clusters: list[str]
    metrics: list[Metric]
    calibration: list[Bin]
    confusion: Confusion | None
    warnings: list[Notice]
    notes: list[Notice]
    # For the model and then any challenger: from the highest prediction down, the fractions of the weight, the
    # response and the non-events so far.
    _curves: list[list[list[float]]] = field(repr=False, compare=False)
    srb_version: str = __version__
    groups: list[Group] = field(default_factory=list)
    # The challenger's name and its metrics, and the model's metrics less those.
    against: str | None = None
    against_metrics: list[Metric] = field(default_factory=list)
    comparison: list[Metric] = field(default_factory=list)
    double_lift: list[LiftBin] = field(default_factory=list)
    # Under `fit --cv`, the number of folds.
    folds: int | None = None


@dataclass(frozen=True)
class Relativity:
    # For an interaction, the factors and their levels have colons between. `levels` has them apart.
    variable: str
    level: str
    exposure: float
    relativity: float | None
    ci_low: float | None
    ci_high: float | None
    levels: dict[str, str | float]


@dataclass(frozen=True)
class TariffDocument:
    data: RowsUsed
    model: ModelUsed
    level: float
    # The rate at all base levels, with every offset at 0.
    base: float
    base_ci_low: float | None
    base_ci_high: float | None
    base_levels: dict[str, str]
    exposure: float
    offsets: list[str]
    relativities: list[Relativity]
    warnings: list[Notice]
    notes: list[Notice]
    srb_version: str = __version__
