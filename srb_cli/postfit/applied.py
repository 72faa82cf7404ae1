"""A saved model as it is applied to new rows: the roles that the table can fill, and the rows that have a mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, listed
from srb_cli.design.encoder import ROLES, Encoded, Encoder
from srb_cli.formula.expressions import Expression
from srb_cli.glm.model import Model
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Columns, Context, RowCounts, has_columns, model_columns, not_estimable
from srb_cli.results.findings import ModelUsed
from srb_cli.tables.columns import Batch
from srb_cli.tables.table import Table

Settings = Mapping[str, str | float | Array]
STAND_INS = {
    "counts": "each row counts once",
    "trials": "each row is one trial",
    "weights": "each row has a weight of 1",
    "clusters": "the intervals take the rows to be independent",
}


@structure
class Applied:
    """The arrays are those of `SavedModel`, in block columns."""

    model: Model
    encoder: Encoder
    estimates: Array
    aliases: Array
    undetermined: Array
    summary: ModelUsed
    # The values of columns that the table lacks.
    constants: Settings

    @classmethod
    def of(cls, saved: SavedModel, encoder: Encoder, constants: Settings | None = None) -> Applied:
        estimates, aliases, undetermined = map(saved.by_cell, (saved.estimates, saved.aliases, saved.undetermined))
        summary = ModelUsed(saved.model.family.name, saved.model.link.name, saved.response, saved.event)
        return cls(saved.model, encoder, estimates, aliases, undetermined, summary, constants or {})

    def columns(self, table: Table) -> Columns:
        return model_columns(table, self.encoder, list(self.constants))

    def predictable(self, batch: Batch, counts: RowCounts) -> tuple[Encoded, Array]:
        """The rows that have a mean, and their linear predictors. The others are added to `counts`."""
        encoded = self.encoder.encode(batch, self.constants)
        counts.take_in(encoded)
        block, (low, high) = encoded.block, self.model.predictor_range
        predictor, undetermined = block.predictor(self.estimates), not_estimable(block.matrix, self.undetermined)
        kept = ~undetermined & np.isfinite(self.model.link.mean_in_place(predictor.copy()))
        losses = {
            "undetermined": undetermined,
            "undefined": ~kept & ~undetermined,
            "aliased": not_estimable(block.matrix, self.aliases) & kept,
            "outside": ((predictor < low) | (predictor > high)) & kept,
        }
        counts.reasons.update({reason: int(np.count_nonzero(rows)) for reason, rows in losses.items()})
        if kept.all():
            return encoded, predictor
        counts.used -= int(np.count_nonzero(~kept))
        return encoded._replace(block=block.select(kept), rows=encoded.rows[kept]), predictor[kept]


def role_columns(encoder: Encoder, role: str) -> tuple[str, ...]:
    """The names of the columns that fill a role in the fit, such as "weights" or "clusters"."""
    held = getattr(encoder.specification, role)
    return tuple(held if role == "clusters" else getattr(held, "expression", held).names) if held else ()


def noise_roles(saved: SavedModel) -> list[str]:
    """Prior weights divide a row's variance. Sampling weights do not."""
    return [] if saved.encoder.specification.sampled else ["weights"]


def with_roles(saved: SavedModel, context: Context, roles: Sequence[str], needed: Sequence[str] = ()) -> Encoder:
    """The model's encoder, with the `needed` roles and those of `roles` that the table has the columns for."""
    present, encoder = list(needed), with_plain_trials(saved.encoder)
    for role in roles:
        if has_columns(context.table, columns := role_columns(encoder, role)):
            present.append(role)
        else:
            tell = context.notices.note if role == "counts" else context.notices.warn
            tell(
                f"no_{role}",
                f"The fit took its {role} from {listed(columns)}. This table cannot, so {STAND_INS[role]}.",
            )
    return encoder.narrowed(present)


def with_plain_trials(encoder: Encoder) -> Encoder:
    """The trials of cbind(events, n - events) are n, which is known before the events are."""
    match encoder.specification.trials and encoder.specification.trials.tree:
        case ("Add", events, ("Sub", ("name", name), subtracted)) if events == subtracted:
            return replace(encoder, specification=replace(encoder.specification, trials=Expression.of_name(name)))
    return encoder


def exposure_offsets(encoder: Encoder) -> list[Expression]:
    """The offsets that --rate takes for exposure: those that are a logarithm, which is how --exposure is stored."""
    if not (offsets := [each for each in encoder.specification.predictors.offsets if each.tree[0] == "log"]):
        raise InputError("--rate needs a model with an exposure. Fit with --exposure, or leave --rate out.")
    return offsets


def for_unit_exposure(encoder: Encoder) -> Encoder:
    """The encoder without its exposures, so that each mean is a rate."""
    specification, exposures = encoder.specification, exposure_offsets(encoder)
    offsets = tuple(offset for offset in specification.predictors.offsets if offset not in exposures)
    predictors = replace(specification.predictors, offsets=offsets)
    return replace(encoder, specification=replace(specification, predictors=predictors)).narrowed(ROLES)
