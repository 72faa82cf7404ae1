"""All that was learnt from the data, and with it the one way from batches to blocks."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.blocks import Block, Recipe, Run
from srb_cli.design.fixed_effects import DETERMINED, FixedEffects
from srb_cli.design.layout import Layout, lay_out
from srb_cli.design.levels import Levels
from srb_cli.design.loading import Tally, factor_key, load_piece
from srb_cli.design.specification import Predictors, Specification, Term, Variable
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.tables.columns import Batch, Coded, Kind, Piece, Wanted

# The parts that a column can play beside the predictors.
ROLES = ("response", "weights", "trials", "counts", "clusters")


class Encoded(NamedTuple):
    # In the layout's own columns, uncentred. A response of levels is left in the codes of the tally's labels.
    block: Block
    # The indices of its rows in the batch. The tally counts the others, and in `beyond` the extrapolated ones.
    rows: Array
    tally: Tally
    # By factor, the labels that the fit did not see.
    unseen: dict[str, list[str]]


@dataclass
class _Held(Piece):
    batch: Batch
    columnar = False

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        return self.batch


@structure
class Encoder:
    """The specification, the levels and any fitted fixed effects: all that it takes to encode new rows."""

    specification: Specification
    levels: dict[Variable, Levels]
    # Once they are fitted.
    effects: FixedEffects | None = None

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.specification.predictors, self.levels)

    def recodes(self, tally: Tally) -> dict[str, Array]:
        """From a piece's own codes to the levels, with -1 for a label that is none."""
        factors = {factor_key(index): factor for index, factor in enumerate(self.specification.predictors.factors)}
        return {key: self.levels[factor].recode(tally.levels[key][0]) for key, factor in factors.items()}

    def narrowed(self, roles: Collection[str] = (), without_terms: Collection[int] = ()) -> Encoder:
        """An encoder for another table, which needs only the predictors and these roles, and has no --where."""
        whole = self.specification
        terms = tuple(term for number, term in enumerate(whole.predictors.terms) if number not in without_terms)
        kept = {role: getattr(whole, role) for role in roles}
        narrow = Specification(replace(whole.predictors, terms=terms), {}, **kept, sampled=whole.sampled)
        wanted = {name: whole.wanted[name] for variable in narrow.variables for name in variable.expression.names}
        levels = {each: self.levels[each] for each in narrow.predictors.factors}
        return Encoder(replace(narrow, wanted=wanted), levels, self.effects)

    def without_instruments(self) -> Encoder:
        """The encoder of the structural equation. The instruments come last, so its columns keep their indices."""
        if (whole := self.specification).instruments is None:
            return self
        predictors = replace(whole.predictors, terms=whole.predictors.terms[: whole.instruments.first])
        levels = {each: self.levels[each] for each in predictors.factors}
        return Encoder(replace(whole, predictors=predictors, instruments=None), levels, self.effects)

    def encode(self, batch: Batch, settings: Mapping[str, str | float | Array] | None = None) -> Encoded:
        """The rows that can be encoded. `settings` replace columns, each by one value or by a number for each row."""
        piece, layout = _Held(with_settings(batch, settings or {})), self.layout
        chunk, tally = load_piece(self.specification, np.zeros(layout.dense_width), 1, piece, strict=False)
        rows, recodes = chunk.get("origin", np.arange(batch.height)), self.recodes(tally)
        known, unseen = np.ones(len(rows), bool), {}
        for factor, (key, recode) in zip(layout.predictors.factors, recodes.items(), strict=True):
            if len(new := np.flatnonzero((recode < 0) & (tally.levels[key][1] > 0))):
                if factor.random:
                    tally.dropped["new_level"] += int(tally.levels[key][1][new].sum())
                    recode[new] = len(self.levels[factor].labels) - 1
                    continue
                unseen[factor.name] = [str(tally.levels[key][0][index]) for index in new]
                known &= recode[chunk[key]] >= 0
        if self.effects is not None:
            absorbed, values = layout.predictors.absorbed, Variables(piece.batch)
            levels = self.effects.find_all(
                chunk.pop("absorbed"), lambda factor: [values.keys(part)[rows] for part in absorbed[factor]]
            )
            chunk["offset"] = (self.effects.values[levels] * (levels >= 0)).sum(axis=0) + chunk.get("offset", 0)
            if self.effects.random:
                tally.dropped["new_level"] += int(np.count_nonzero(levels[:, known] < 0))
                levels = levels.clip(0)
            new_levels, null_changes = levels < 0, self.effects.null_direction[levels].sum(axis=0)
            # Where the null direction changes slopes too, their part is added below.
            undetermined = (
                (np.abs(null_changes) > DETERMINED) & ~new_levels.any(axis=0) & (not self.effects.null_slopes)
            )
            for name, parts, lost in zip(layout.predictors.absorbed_names, absorbed, new_levels, strict=True):
                if lost.any():
                    unseen[name] = _examples(values, parts, rows[lost])
            if undetermined.any():
                # Their levels are known, but no chain of the fit's rows links them.
                unseen[" and ".join(layout.predictors.absorbed_names)] = _examples(
                    values, sum(absorbed, ()), rows[undetermined]
                )
            known &= ~(new_levels.any(axis=0) | undetermined)
        if unseen:
            chunk, rows = {key: array.compress(known, axis=-1) for key, array in chunk.items()}, rows[known]
            tally.dropped["unseen"], tally.rows_used = len(known) - len(rows), len(rows)
        (block,) = Recipe.of(layout, None, None, max(len(rows), 1)).blocks(chunk, Run(0, len(rows), 0, recodes))
        if self.effects is not None and self.effects.null_slopes:
            known = np.abs(null_changes[known] + block.matrix.times(self.null_slopes)) <= DETERMINED
            block, rows = block.select(known), rows[known]
            tally.dropped["undetermined"], tally.rows_used = len(known) - len(rows), len(rows)
        return Encoded(block, rows, tally, unseen)

    @cached_property
    def null_slopes(self) -> Array:
        """The slopes' part of the absorbed effects' null direction, in block columns."""
        slopes, by_name = np.zeros(self.layout.width), self.effects.null_slopes if self.effects else {}
        slopes[self.layout.stored] = [by_name.get(name, 0) for name in self.layout.names]
        return slopes

    def to_document(self) -> dict[str, Any]:
        """The JSON object that a model file stores."""
        specification, predictors = self.specification, self.specification.predictors
        indices = {variable: index for index, variable in enumerate(predictors.variables)}
        numbers = {role: getattr(specification, role) for role in ("weights", "trials", "counts")}
        response = specification.response
        return {
            "columns": specification.wanted,
            "variables": [
                {
                    "expression": each.expression.to_document(),
                    "levels": self.levels[each].labels if each.categorical else None,
                    "random": each.random,
                    "spellings": self.levels[each].spellings if each.categorical else None,
                    "order": self.levels[each].order if each.categorical else None,
                }
                for each in indices
            ],
            "terms": [
                {
                    "variables": [indices[each] for each in term.variables],
                    "unreduced": sorted(map(indices.__getitem__, term.fully_coded)),
                    "omitted": [[indices[factor], labels] for factor, labels in term.omitted.items()],
                }
                for term in predictors.terms
            ],
            "offsets": [offset.to_document() for offset in predictors.offsets],
            "absorbed": [[part.to_document() for part in each] for each in predictors.absorbed],
            "names": self.layout.names,
            "roles": {role: expression and expression.to_document() for role, expression in numbers.items()}
            | {"response": response and [response.expression.to_document(), response.categorical]}
            | {"clusters": specification.clusters, "sampled": specification.sampled},
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any], effects: FixedEffects | None = None) -> Encoder:
        """The inverse of `to_document`, for any format of model file. Format 1 has no roles."""
        read = Expression.from_document
        entries, stored = document["variables"], document.get("roles", {})
        variables = [
            Variable(
                expression := read(each["expression"]),
                each["levels"] is not None,
                expression.basis(),
                random=bool(each.get("random")),
            )
            for each in entries
        ]
        terms = tuple(
            Term(
                tuple(variables[index] for index in term["variables"]),
                frozenset(variables[index] for index in term["unreduced"]),
                {variables[index]: tuple(map(str, labels)) for index, labels in term.get("omitted", ())},
            )
            for term in document["terms"]
        )
        roles: dict[str, Any] = {
            role: read(stored[role]) for role in ("weights", "trials", "counts") if stored.get(role)
        }
        if stored.get("response"):
            roles["response"] = Variable(read(stored["response"][0]), bool(stored["response"][1]))
        specification = Specification(
            Predictors(
                terms,
                tuple(map(read, document["offsets"])),
                tuple(tuple(map(read, each)) for each in document.get("absorbed", ())),
            ),
            {name: Kind(kind) for name, kind in document["columns"].items()},
            clusters=tuple(map(str, stored.get("clusters", ()))),
            sampled=bool(stored.get("sampled")),
            **roles,
        )
        levels = {
            variable: Levels(
                tuple(map(str, entry["levels"])),
                tuple(map(str, entry["spellings"])) if "spellings" in entry else None,
                tuple(map(str, entry["order"])) if sorted(entry.get("order", ())) == sorted(entry["levels"]) else (),
            )
            for variable, entry in zip(variables, entries, strict=True)
            if variable.categorical
        }
        return cls(specification, levels, effects).narrowed(ROLES)


def note_extrapolation(beyond: Mapping[str, int], notices: Notices) -> None:
    """Add a note for each spline that is extrapolated. `beyond` has the number of such rows, by variable."""
    for name, rows in beyond.items():
        if rows:
            notices.note(
                "beyond_knots",
                f"{quoted(name)} is extrapolated beyond its boundary knots in {counted(rows, 'row')}, as in R: ns() "
                "and s() go on in a straight line, and bs() as its last polynomial.",
            )


def _examples(values: Variables, parts: Sequence[Expression], rows: Array) -> list[str]:
    columns = [values.labels_at(rows[:20], part) for part in parts]
    return list(dict.fromkeys(", ".join(labels) for labels in zip(*columns, strict=True)))


def with_settings(batch: Batch, settings: Mapping[str, str | float | Array]) -> Batch:
    """The batch with some columns replaced, each by one value or by a number for each row."""
    changed = {name: _column(value, batch.height) for name, value in settings.items()}
    return Batch(batch.height, {**batch.columns, **changed})


def _column(value: str | float | Array, rows: int) -> pl.Series | Coded | Array:
    return Coded(np.zeros(rows, np.uint8), [value]) if isinstance(value, str) else np.full(rows, value, np.float64)
