"""Estimands of rows in which some columns were changed: raised by a step, or held at given values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.encoder import with_settings
from srb_cli.glm.links import Link
from srb_cli.postfit.applied import Settings
from srb_cli.postfit.estimands import Counterfactuals, Estimand, EvaluationRows
from srb_cli.postfit.new_rows import numbers_in


@structure
class Raised(Counterfactuals):
    """The rows as they are, and with a column raised by a step."""

    column: str
    step: float

    def __len__(self) -> int:
        return 2

    def blocks(self, rows: EvaluationRows) -> Iterator[Block]:
        yield rows.block
        yield rows.changed({self.column: numbers_in(rows.batch, self.column) + self.step})


class AtValues(Estimand):
    """Another estimand, with some columns set to the same values in every row."""

    def __init__(self, estimand: Estimand, settings: Settings) -> None:
        self._estimand, self._settings, self.is_mean = estimand, settings, estimand.is_mean

    def __len__(self) -> int:
        return len(self._estimand)

    def cost(self, link: Link) -> int:
        return self._estimand.cost(link)

    def sums(self, rows: EvaluationRows) -> Array:
        return self._estimand.sums(self._changed(rows))

    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        return self._estimand.sums_at(self._changed(rows), coefficients)

    def _changed(self, rows: EvaluationRows) -> EvaluationRows:
        block, batch = rows.changed(self._settings), with_settings(rows.batch, self._settings)
        applied = replace(rows.applied, constants={**rows.applied.constants, **self._settings})
        return replace(rows, applied=applied, batch=batch, block=block, predictor=block.predictor(applied.estimates))
