"""What a fit with instruments adds to its result. Each field has the name that it has in the JSON."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InstrumentSlope:
    term: str
    estimate: float
    std_error: float | None


@dataclass(frozen=True)
class FirstStage:
    term: str
    # Wald's F for the instruments. It is None where they fit the term exactly, and the p-value is then 0.
    statistic: float | None
    p_value: float | None
    # With several endogenous terms, the F for what the others leave of this one.
    conditional_statistic: float | None
    instruments: list[InstrumentSlope]


@dataclass(frozen=True)
class Overidentification:
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class Range:
    # Either may be infinite.
    ci_low: float
    ci_high: float


@dataclass(frozen=True)
class AndersonRubin:
    term: str
    # One interval, two half-lines, the whole line, or none if every value is rejected.
    ranges: list[Range]
    p_value: float | None
