"""What `effects` and `validate` return. Each field has the name that it has in the JSON."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from srb_cli.common.notices import Notice
from srb_cli.common.version import __version__
from srb_cli.results.fit import to_document, to_plain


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
    # Both None for a number.
    level: str | None
    reference: str | None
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
class Effects:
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
    srb_version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        return to_document(self)

    def _rows(self) -> list[dict[str, Any]]:
        """With a column for each of `at` and `by`, under its own name if that is free."""
        rows = []
        for row in to_plain(self.effects or self.means):
            rows.append(flat := dict[str, Any]())
            for key, value in row.items():
                for name, cell in value.items() if isinstance(value, dict) else [(key, value)]:
                    while isinstance(value, dict) and (name in row or name in flat):
                        name = f"{key}_{name}"
                    flat[name] = cell
        return rows

    def to_frame(self) -> Any:
        """What `--format csv` prints, as a polars frame."""
        from srb_cli.common.deferred import pl

        return pl.DataFrame(self._rows(), infer_schema_length=None)

    def __str__(self) -> str:
        from srb_cli.report.finding_pages import as_text, write_effects

        return as_text(write_effects, self)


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
class Confusion:
    threshold: float
    true_positives: float
    false_positives: float
    false_negatives: float
    true_negatives: float


@dataclass(frozen=True)
class Validation:
    data: RowsUsed
    model: ModelUsed
    level: float
    clusters: list[str]
    metrics: list[Metric]
    calibration: list[Bin]
    confusion: Confusion | None
    warnings: list[Notice]
    notes: list[Notice]
    # From the highest prediction down, the shares of the weight, the response and the non-events so far.
    _curve: list[list[float]] = field(repr=False, compare=False)
    srb_version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        return to_document(self)

    def to_frame(self) -> Any:
        """The metrics, as a polars frame."""
        from srb_cli.common.deferred import pl

        return pl.DataFrame(to_plain(self.metrics))

    def __str__(self) -> str:
        from srb_cli.report.finding_pages import as_text, write_validation

        return as_text(write_validation, self)
