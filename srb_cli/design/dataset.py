"""Reads a table for a model: loads the pieces, checks what they held, and settles the levels."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, format_path, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.basis import Basis
from srb_cli.design.data import Data
from srb_cli.design.definitions import DefinedTable
from srb_cli.design.encoder import Encoder, note_extrapolation
from srb_cli.design.first_pass import learn
from srb_cli.design.levels import Levels, PieceLevels, choose_references, settle_levels
from srb_cli.design.loading import Tally, factor_key, load_piece
from srb_cli.design.specification import Specification, Variable
from srb_cli.design.survey import read_design, with_normalized_weights
from srb_cli.engine.base import Chunk, Engine, Store
from srb_cli.tables import names
from srb_cli.tables.columns import Kind
from srb_cli.tables.table import Table, TablePiece
from srb_cli.tables.words import USUAL_MARKERS

LARGE_FRACTION = 0.1
MOST_THREADS_ON_A_PIECE = 4
# Squares and their products must stay within a float.
MAGNITUDES = (1e-120, 1e120)


@structure
class Dataset:
    encoder: Encoder
    data: Data
    rows_read: int
    rows_dropped: dict[str, int]
    missing_by_column: dict[str, int]
    # A response of text or truth values is still coded, with these labels in each chunk.
    response_labels: list[PieceLevels]
    # For each piece: its file, if the table has several, and how many of that file's rows come before it.
    origins: list[tuple[str | None, int]]

    @property
    def specification(self) -> Specification:
        return self.encoder.specification

    @property
    def response(self) -> Variable:
        assert self.specification.response is not None
        return self.specification.response

    def name_row(self, data: Data, position: int) -> str:
        """Words such as "Data row 12 of 'a.csv'" for the row at `position` among those that `data` uses."""
        piece, row = data.locate(position)
        file, earlier = self.origins[piece]
        return f"Data row {earlier + row + 1:,}" + ("" if file is None else f" of {format_path(file)}")


def plan_pieces(table: Table, specification: Specification) -> list[TablePiece]:
    return cast(list[TablePiece], table.pieces(specification.wanted, specification.predictors.stored_numbers + 1))


def read_dataset(
    table: DefinedTable, specification: Specification, references: Mapping[str, str], engine: Engine, notices: Notices,
    *, largest: bool = False, exposed: bool = False,
) -> Dataset:  # fmt: skip
    """Load the model's columns into the engine. `references` has the first level of some factors, by name.

    With `largest`, the others start with their level of most weight. If `exposed`, the offsets are logs of exposures.
    """
    specification = learn(table, specification, engine, notices)
    survey = None
    if specification.sampled or specification.strata:
        survey = read_design(table, specification, engine)
        survey = replace(table.whole_survey or survey, mean_weight=survey.mean_weight)
        specification = with_normalized_weights(specification, survey)
    predictors = specification.predictors
    planned = plan_pieces(table, specification)
    store, tallies = _load(planned, specification, engine)
    dropped, missing, faults = Counter[str](), Counter[str](), Counter[tuple[str, str]]()
    for tally in tallies:
        dropped.update(tally.dropped)
        missing.update(tally.missing)
        faults.update(tally.faults)
    rows_read, rows_used = sum(tally.rows_read for tally in tallies), sum(tally.rows_used for tally in tallies)
    by_column = {name: missing[name] for name in [*specification.wanted, *missing] if missing[name]}
    _refuse_faults(faults)
    if not rows_used:
        raise InputError(_why_no_rows(rows_read, dropped, by_column))
    _check_magnitudes(specification, tallies, rows_used)
    _report_missing(dropped["missing"], rows_used, by_column, notices)
    note_extrapolation(sum((tally.beyond for tally in tallies), Counter[str]()), notices)

    pieces = {factor: [tally.levels[factor_key(index)] for tally in tallies]
              for index, factor in enumerate(predictors.factors)}  # fmt: skip
    levels = {}
    for factor, parts in pieces.items():
        as_text = factor.expression.bare is not None and table.kinds[factor.name] == Kind.TEXT
        declared = factor.name in specification.declared or not as_text
        levels[factor] = settle_levels(factor, parts, declared, notices, table.level_maker(factor.expression.bare))
        _question_levels(factor.name, levels[factor], tallies, table.inferred, notices)
    if largest:
        named = {name for given in references for name in names.matches(given, [factor.name for factor in levels])}
        sizes = _level_sizes(store, Encoder(specification, levels), tallies, exposed)
        for factor, own in zip(predictors.factors, sizes, strict=True):
            if not (factor.reference or levels[factor].order or factor.name in named or _is_releveled(factor)):
                levels[factor] = levels[factor].starting_with(int(np.argmax(own >= own.max() * (1 - 1e-12))))
    choose_references(levels, references)
    encoder = Encoder(specification, levels)
    recodes = [_needed(encoder.recodes(tally)) for tally in tallies]
    counts = [tally.rows_used for tally in tallies]
    data = Data(engine, store, counts, recodes, Basis.of(encoder.layout, tallies[-1].centres), survey=survey)
    responses = [tally.levels["response"] for tally in tallies if "response" in tally.levels]
    origins, seen = [], Counter[str | None]()
    for piece, tally in zip(planned, tallies, strict=True):
        origins.append((file := piece.label if table.files[1:] else None, seen[file]))
        seen[file] += tally.rows_read
    return Dataset(encoder, data, rows_read, {"missing": 0} | dict(+dropped), by_column, responses, origins)


def _is_releveled(factor: Variable) -> bool:
    return factor.expression.tree[0] in ("relevel", "treatment")


def _level_sizes(store: Store, encoder: Encoder, tallies: list[Tally], exposed: bool) -> tuple[Array, ...]:
    """For each factor, its levels' weights: the product of any weights, trials, counts and exposure."""
    sizes = [len(encoder.levels[factor].labels) for factor in encoder.specification.predictors.factors]
    return store.total(partial(_chunk_sizes, sizes, exposed), list(enumerate(map(encoder.recodes, tallies))))


def _chunk_sizes(sizes: list[int], exposed: bool, chunk: Chunk, recodes: Mapping[str, Array]) -> tuple[Array, ...]:
    weights = np.exp(chunk["offset"]) if exposed and "offset" in chunk else np.ones(len(chunk["response"]))
    for role in chunk.keys() & {"weights", "trials", "counts"}:
        weights *= chunk[role]
    return tuple(
        np.bincount(recode.clip(0), np.bincount(chunk[key], weights, len(recode)), size).astype(np.float64)
        for (key, recode), size in zip(recodes.items(), sizes, strict=True)
    )


def _needed(recodes: Mapping[str, Array]) -> Mapping[str, Array]:
    """The recodes that change something. Where a piece holds every level, its codes are mostly the table's already."""
    # A label that is no level stands in no row that is used.
    clipped = {key: recode.clip(0).astype(np.min_scalar_type(recode.max(initial=0))) for key, recode in recodes.items()}
    return {key: recode for key, recode in clipped.items() if (recode != np.arange(len(recode))).any()}


def _load(pieces: list[TablePiece], specification: Specification, engine: Engine) -> tuple[Store, list[Tally]]:
    predictors = specification.predictors
    rows = sum(piece.rows for piece in pieces)
    engine.expect(
        rows * (8 * (predictors.stored_numbers + 1) + len(predictors.factors) + 8 * len(predictors.absorbed)),
        specification.where is None,
    )
    store = engine.new_store()
    tallies: list[Tally] = []
    # The first rows that are used choose the centres for all. As that piece is read alone, it may have every thread.
    threads = min(engine.threads_for_one_task, MOST_THREADS_ON_A_PIECE)
    while len(tallies) < len(pieces) and not (tallies and tallies[-1].rows_used):
        tallies += store.load(partial(load_piece, specification, None, threads), [pieces[len(tallies)]])
    if rest := pieces[len(tallies) :]:
        # Where there are fewer pieces than threads, each has several.
        threads = min(max(engine.threads_for_one_task // len(rest), 1), threads)
        tallies += store.load(partial(load_piece, specification, tallies[-1].centres, threads), rest)
    return store, tallies


def _refuse_faults(faults: Counter[tuple[str, str]]) -> None:
    # A column's own fault comes before that of an expression in it.
    for (name, fault), count in sorted((+faults).items(), key=lambda item: item[0][1]):
        cure = "Mend them, or leave them out with --where" + (" or --na inf" if fault == "infinite" else "")
        if "as.numeric(" in name:
            cure += "; as.numeric() reads text as digits, and as.numeric(factor(x)) numbers its levels"
        raise InputError(f"{quoted(name)} is {fault} in {counted(count, 'row')}. {cure}.")


def _why_no_rows(rows_read: int, dropped: Counter[str], missing: Mapping[str, int]) -> str:
    if not rows_read:
        return "The table has no rows. Check the file."
    if dropped["missing"]:
        worst = max(missing, key=missing.__getitem__)
        return (
            f"No rows are left: each has a missing value, {missing[worst]:,} of them in {quoted(worst)}. "
            "Leave that column out with --exclude."
        )
    cause = "--where lets none through" if dropped["where"] == rows_read else "each has weight 0 or no trials"
    return f"No rows are left of {rows_read:,}: {cause}. Check it against the data."


def _check_magnitudes(specification: Specification, tallies: list[Tally], rows: int) -> None:
    with np.errstate(over="ignore"):
        sizes = np.sqrt(np.sum([tally.squares for tally in tallies], axis=0) / rows)
    for term, size in zip(specification.predictors.dense_terms, sizes, strict=True):
        if size and not MAGNITUDES[0] < size < MAGNITUDES[1]:
            raise InputError(f"The values of {quoted(term.name)} are too large or too small to square. Rescale them.")


def _report_missing(dropped: int, used: int, by_column: Mapping[str, int], notices: Notices) -> None:
    if not dropped:
        return
    worst = sorted(by_column, key=by_column.__getitem__, reverse=True)
    columns = ", ".join(f"{by_column[name]:,} in {quoted(name)}" for name in worst[:8]) + (", ..." * (len(worst) > 8))
    fraction = dropped / (dropped + used)
    message = f"Dropped {counted(dropped, 'row')} ({fraction:.1%}) with a missing value: {columns}."
    if fraction >= LARGE_FRACTION:
        notices.warn("many_missing", f"{message} The rest may not be like them; --exclude leaves a column out.")
    else:
        notices.note("missing", message)


def _question_levels(name: str, levels: Levels, tallies: list[Tally], inferred: bool, notices: Notices) -> None:
    if len(levels.labels) == 1:
        notices.warn("one_level", f"{quoted(name)} has one level, {quoted(levels.labels[0])}, and so no effect.")
    elif any("NA" in tally.markers.get(name, ()) for tally in tallies):
        if all(re.fullmatch("[A-Z]{2,4}", label) for label in levels.labels):
            notices.warn(
                "na_may_be_level",
                f"'NA' in {quoted(name)} is read as missing, but looks like its other codes. If it is a level, "
                "pass --not-na NA.",
            )
    elif not inferred and (markers := sorted(USUAL_MARKERS.intersection(levels.labels))):
        notices.note("marker_as_level", f"{listed(markers)} in {quoted(name)} is kept as a level; --na would drop it.")
