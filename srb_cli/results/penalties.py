"""What a penalized fit adds to its result. Each field has the name that it has in the JSON."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from srb_cli.common.arrays import Array


@dataclass(frozen=True)
class CurvePoint:
    x: float
    estimate: float
    ci_low: float
    ci_high: float


class Surface(NamedTuple):
    """A smooth of two columns on a grid, for the picture. The last two have the shape (x, z)."""

    x: "Array"
    z: "Array"
    estimates: "Array"
    rows: "Array"


@dataclass(frozen=True)
class SmoothTerm:
    term: str
    # "curve", "surface" or "random intercept".
    kind: str
    # Its effective degrees of freedom, and the most that it could have: its columns, or its levels.
    edf: float
    size: int
    statistic: float | None
    p_value: float | None
    # Between the levels of a random intercept, on the scale of the link.
    std_dev: float | None = None
    # On the scale of the link, with a mean of 0 over the rows.
    curve: list[CurvePoint] | None = None
    _variables: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _surface: Surface | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class PathPoint:
    # `lambda` in the JSON.
    strength: float = field(metadata={"json": "lambda"})
    # How many penalized coefficients are not 0.
    nonzero: int
    cv_deviance: float | None
    cv_std_error: float | None


@dataclass(frozen=True)
class PenaltySummary:
    kind: str
    alpha: float
    strength: float = field(metadata={"json": "lambda"})
    # "min" or "1se", and None for a strength that was given.
    rule: str | None
    standardize: str
    nonzero: int
    penalized: int
    folds: int | None
    lambda_min: float | None
    lambda_1se: float | None
    path: list[PathPoint]
    # For each penalized coefficient: its name, and at each strength its value times its column's scale.
    _traces: "dict[str, Array]" = field(repr=False, compare=False)
