"""A second model beside the first: the severity that multiplies a frequency, or a challenger."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.postfit.applied import Applied
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import PRIVATE, Columns, RowCounts
from srb_cli.tables.columns import Batch
from srb_cli.tables.table import Table


@structure
class SecondModel:
    """Its columns are read under keys of their own, since it may take as levels what the first takes as numbers."""

    applied: Applied
    role: str

    @classmethod
    def of(cls, saved: SavedModel, role: str) -> SecondModel:
        return cls(Applied.of(saved, saved.encoder.narrowed()), role)

    def _key(self, name: str) -> str:
        return f"{PRIVATE}{self.role} {name}"

    def columns(self, table: Table) -> Columns:
        return {self._key(name): column for name, column in self.applied.columns(table).items()}

    def own(self, batch: Batch) -> Batch:
        """The batch's columns under the names that this model knows."""
        return Batch(
            batch.height, {name: batch.columns[self._key(name)] for name in self.applied.encoder.specification.wanted}
        )

    def means(self, batch: Batch, counts: RowCounts) -> Array:
        """Each row's mean, times any counts and trials that the encoder has, or NaN.

        `counts` has all these rows as used, and loses those that get NaN.
        """
        counts.used -= batch.height
        encoded, predictor = self.applied.predictable(self.own(batch), counts)
        means = np.full(batch.height, np.nan)
        means[encoded.rows] = encoded.block.weigh(self.applied.model.link.mean_in_place(predictor))
        return means


def frequency_first(saved: SavedModel, times: SavedModel | None, notices: Notices) -> list[SavedModel]:
    """The models of a product. The first gives the rows their exposure and weights, so it is the one with zeros."""
    if times is None:
        return [saved]
    times.require_details("--times")
    frequency, severity = sorted([saved, times], key=lambda each: 0 not in each.model.family.edges)
    response, needed = frequency.encoder.specification.response, severity.encoder.narrowed().specification.wanted
    if shared := [name for name in (response.expression.names if response else ()) if name in needed]:
        notices.warn(
            "product_uses_response",
            f"The model of {quoted(severity.response)} takes {listed(shared)} from each row, which is what the other "
            "model predicts, so the product is no forecast. Fit the amount of one claim, with the claims as --weights.",
        )
    return [frequency, severity]


def require_positive(means: Array) -> None:
    """Refuses a factor of a product whose means are not all above 0."""
    require(not (means <= 0).any(), "--times needs predictions above 0. Fit both models with --link log.")


def product_interval(parts: Sequence[Array]) -> Array:
    """From each factor's estimate, low end and high end, shape (3, k), those of the product of independent factors.

    The distances to each end add in squares on the log scale, by the method of variance estimates recovery (Zou and
    Donner 2008). So whatever made a factor's interval wide or lopsided carries over.
    """
    estimates = np.array([each[0] for each in parts])
    distances = np.log(np.array([each[1:] for each in parts]).clip(0) / estimates[:, None])
    margins = np.sqrt((distances**2).sum(axis=0)) * np.where((estimates > 0).all(axis=0), 1, np.nan)
    return np.asarray(estimates.prod(axis=0) * np.exp([np.zeros(estimates.shape[1]), -margins[0], margins[1]]))
