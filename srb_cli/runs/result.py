"""`Result`: a fit's document, with what Python users can do with it."""

import os
import warnings
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl, require_pandas
from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.common.outputs import Outputs
from srb_cli.postfit.model_file import SavedModel, write_model
from srb_cli.report.formats.page import Page
from srb_cli.report.presentation import Presentable
from srb_cli.report.text.fit import write_fit
from srb_cli.results.fit import Coefficient, FitDocument
from srb_cli.tables.names import matches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEXT_COLUMNS = ("term", "status", "interval")


@dataclass(frozen=True, repr=False)
class Result(FitDocument, Presentable):
    """A fit. It prints as the table of `srb fit`, with its notes and warnings."""

    _model: SavedModel = field(repr=False, compare=False, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        plain = super().to_dict()
        if not self._exponentiated:
            plain["coefficients"] = [
                {key: value for key, value in row.items() if not key.startswith("exp_")}
                for row in plain["coefficients"]
            ]
        return plain

    def coefficient(self, name: str) -> Coefficient:
        """The coefficient of this name, such as "hour" or "origin[JFK]". Raises InputError if there is none."""
        name, names = str(name), [each.term for each in self.coefficients]
        meant = matches(name, names)
        found = [each for each in self.coefficients if each.term in meant]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{quoted(name)} could be {listed(each.term for each in found)}. Pick one from coefficients."
            )
        if any(each.term == name for each in self.model.pruned):
            raise InputError(f"{quoted(name)} has no coefficient, as max_vif dropped it. Raise max_vif to keep it.")
        if columns := [column for column, term in self._terms.items() if term.name == name]:
            raise InputError(
                f"The coefficients of {quoted(name)} have names of their own. Give one: {listed(columns)}."
            )
        if name in [f"{factor}[{level}]" for factor, level in self.model.references.items()]:
            raise InputError(f"{quoted(name)} is the reference level, and so has no coefficient. Name another level.")
        raise InputError(f"There is no coefficient {quoted(name)}. {suggestion(name, names)}")

    def to_frame(self, *, pandas: bool = False) -> Any:
        """A frame of polars, or of pandas, with a row for each coefficient and the columns of `--format csv`."""
        # The types are stated, so that a column with no value at all has its usual one.
        names = [each.name for each in fields(Coefficient) if self._exponentiated or not each.name.startswith("exp_")]
        columns = {name: [getattr(each, name) for each in self.coefficients] for name in names}
        if not pandas:
            return pl.DataFrame(columns, {name: pl.String if name in TEXT_COLUMNS else pl.Float64 for name in names})
        require_pandas()
        from pandas import DataFrame  # type: ignore[import-untyped]

        return DataFrame(columns).astype({name: float for name in names if name not in TEXT_COLUMNS})

    def covariance(self) -> Array:
        """The covariance matrix of the coefficients whose status is "ok". Its diagonal is `analytic_std_error` squared.

        It raises a Python warning if one of them rests on a single row or cluster.
        """
        if lacking := [each.term for each in self.coefficients if each.status == "ok" and each.interval is None]:
            warnings.warn(
                f"The variances of {listed(lacking)} are too small: each rests on a single row or cluster.",
                stacklevel=2,
            )
        return self._covariance_factor @ self._covariance_factor.T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `predict`, whole or not at all."""
        with Outputs({"--save": path}, self.data.files) as outputs, outputs.open("--save") as file:
            write_model(self._model, file)

    def __repr__(self) -> str:
        return str(self)

    def _write(self, page: Page) -> None:
        write_fit(page, self)

    def _draw(self, figure: "Figure") -> None:
        from srb_cli.report.pictures.fit import draw_fit

        draw_fit(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(self.to_dict()["coefficients"])


@dataclass(frozen=True, repr=False, kw_only=True)
class LabelledResult(Result):
    """One of the fits of `models`."""

    label: str
    # The group's level of each column of `by`.
    by: dict[str, str]
    # The predictor of `each` that the model is for.
    each: str | None
