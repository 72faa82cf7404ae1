"""The absorbed effects by label. A saved model has only the labels' hashes, so the labels come from a table."""

from __future__ import annotations

from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed
from srb_cli.design.encoder import Encoder
from srb_cli.design.fixed_effects import DETERMINED, FixedEffects
from srb_cli.design.keys import crossed
from srb_cli.design.variables import Variables
from srb_cli.linalg.symmetric import spans
from srb_cli.postfit.new_rows import Context, Reader, in_turn, model_columns
from srb_cli.tables.columns import Piece


def _levels_in(reader: Reader, encoder: Encoder, piece: Piece) -> pl.DataFrame:
    """Each distinct level: its factor's number, its key, its label, and its index among the effects or -1."""
    values, frames = Variables(reader.read(piece)[0]), []
    for factor, parts in enumerate(encoder.specification.predictors.absorbed):
        present = np.ones(values.batch.height, bool)
        for _, missing in (each for part in parts for each in values.lacking(part)):
            present &= ~missing
        keys, rows = [values.keys(part) for part in parts], np.flatnonzero(present)
        rows = rows[np.sort(np.unique(crossed(keys)[rows], return_index=True)[1])]
        keys, labels = [each[rows] for each in keys], map(partial(values.labels_at, rows), parts)
        assert encoder.effects is not None
        level = pl.Series(["^".join(each) for each in zip(*labels, strict=True)], dtype=pl.String)
        index = encoder.effects.find(factor, crossed(keys), keys.copy)
        frames.append(
            pl.DataFrame({"factor": np.full(len(rows), factor), "key": crossed(keys), "level": level, "index": index})
        )
    return pl.concat(frames)


def _normalized(effects: FixedEffects) -> tuple[Array, Array]:
    """The effects, with a mean of 0 in each factor but the first; and each level's group, from 1 for the largest.

    The difference of two levels' effects is estimable if the null direction changes both alike. They are then a group.
    """
    values, groups, factors = effects.values.copy(), np.empty(len(effects.values), np.int64), spans(0, effects.sizes)
    for span in factors:
        values[span] -= (mean := values[span].mean())
        values[factors[0]] += mean
        order = np.argsort(changes := effects.null_direction[span])
        runs = np.r_[0, np.cumsum(np.diff(changes[order]) > DETERMINED)]
        groups[span][order] = 1 + np.argsort(np.argsort(-np.bincount(runs), kind="stable"))[runs]
    return values, groups


def list_effects(encoder: Encoder, context: Context) -> pl.DataFrame:
    """`factor`, `level`, `effect` (on the link's scale) and `group`, for each level in the order of its first row."""
    if encoder.effects is None:
        raise InputError("--absorbed lists absorbed effects, and the model has none. Fit it with --absorb.")
    predictors, notices = encoder.specification.predictors, context.notices
    needed = {name for parts in predictors.absorbed for part in parts for name in part.names}
    reader = Reader.of(
        context, model_columns(context.table, encoder, list(encoder.specification.wanted.keys() - needed))
    )
    found = pl.DataFrame()
    for part in in_turn(context.engine, partial(_levels_in, reader, encoder), reader.pieces(context.table, 8)):
        found = found.vstack(part).unique(["factor", "key"], keep="first", maintain_order=True)
    if found.is_empty():
        raise InputError("The table has no row with an absorbed level. Check the file, and --where.")
    found, (values, groups) = found.sort("factor", maintain_order=True), _normalized(encoder.effects)
    index, names = found["index"].to_numpy(), pl.Series(predictors.absorbed_names).gather(found["factor"])
    frame = pl.DataFrame({"factor": names, "level": found["level"], "effect": values[index], "group": groups[index]})
    frame = frame.with_columns(pl.when(pl.Series(index >= 0)).then(pl.col("effect", "group")))
    if lost := frame["effect"].null_count():
        notices.warn(
            "predict_unseen", f"No effect for {counted(lost, 'level')} that the fit did not see, or set aside."
        )
    if divided := frame.filter(pl.col("group") > 1)["factor"].unique(maintain_order=True).to_list():
        notices.warn(
            "absorbed_groups",
            f"The levels of {listed(divided)} fall into groups that the fit cannot compare, as no rows link them or "
            "an aliased term differs between them. Compare effects only within a `group`.",
        )
    return frame
