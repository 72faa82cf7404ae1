"""What `models` and `table` return. Each field has the name that it has in the JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from srb_cli.common.notices import Notice
from srb_cli.results.fit import BootstrapSummary, Coefficient, DataSummary, Estimate, ModelSummary
from srb_cli.results.instruments import FirstStage
from srb_cli.results.penalties import PenaltySummary, SmoothTerm


@dataclass(frozen=True)
class LabelledFit:
    """What a table of several models needs of one, whether it was just fitted or is read from JSON."""

    label: str
    # The group's level of each column of --by.
    by: dict[str, str]
    # The predictor of --each that the model is for.
    each: str | None
    data: DataSummary
    model: ModelSummary
    bootstrap: BootstrapSummary
    coefficients: list[Coefficient]
    estimates: list[Estimate]
    warnings: list[Notice]
    notes: list[Notice]
    smooths: list[SmoothTerm] = field(default_factory=list)
    penalty: PenaltySummary | None = None
    first_stage: list[FirstStage] = field(default_factory=list)


@dataclass(frozen=True)
class NestedTest:
    """The test of a model against the one before it, which it contains."""

    label: str
    by: dict[str, str]
    against: str
    df: int
    statistic: float | None
    p_value: float | None
    # "likelihood ratio", "F" or "Wald".
    test: str


@dataclass(frozen=True)
class Failure:
    label: str
    by: dict[str, str]
    error: str


def from_plain(kind: Any, value: Any) -> Any:
    """The inverse of `to_plain`. Unknown fields are passed over, and a value of the wrong type is a TypeError."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if value is None and NoneType in arguments else from_plain(arguments[0], value)
    if is_dataclass(kind) and isinstance(kind, type) and isinstance(value, Mapping):
        keys = {each: each.metadata.get("json", each.name) for each in fields(kind)}
        given = {
            each.name: from_plain(each.type, value[key]) for each, key in keys.items() if each.repr and key in value
        }
        # What JSON does not hold serves a single fit's picture alone.
        return kind(**given, **{each.name: None for each in keys if not each.repr})
    if origin is list and isinstance(value, list):
        return [from_plain(arguments[0], item) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: from_plain(arguments[1], item) for key, item in value.items()}
    if kind is float and (value is None or isinstance(value, int)):
        # JSON has null for a number that is not finite.
        return float("nan" if value is None else value)
    if origin or not isinstance(value, kind):
        raise TypeError(kind)
    return value
