"""The base rate and the relativities, from the model's design alone, so that no kind of term needs a case of its own.

A factor's relativity is the rate at one level over the rate at its base level, with all others at theirs. An
interaction's is what is left of a cell's rate after those. So the base times a row's relativities is its rate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.common.options import require
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.applied import Applied, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, Reader, RowCounts, in_turn, not_estimable
from srb_cli.postfit.products import SecondModel, product_interval
from srb_cli.postfit.tariff.rating_factors import Crossing, Exposures, ModelTerms, RatingFactor, find_rating_factors
from srb_cli.postfit.uncertainty import Estimates, IntervalMaker
from srb_cli.results.findings import Relativity, TariffDocument
from srb_cli.results.fit import existing
from srb_cli.tables.columns import Kind

MOST_CELLS = 100_000
TILE_VALUES = 2**19
WORKING_COLUMNS = 24


class Rates:
    """One model's part in a tariff. A cell is a row with the index of a level for each rating factor."""

    def __init__(self, saved: SavedModel, terms: ModelTerms, factors: Sequence[RatingFactor], level: float) -> None:
        self._terms, self._factors, self._inference = terms, factors, IntervalMaker(saved, level)
        self._applied, self._all = Applied.of(saved, saved.encoder), terms.encoder.specification.predictors.terms
        self.crossings = list(map(terms.crossing, self._all))

    def determined(self, cells: Array) -> Array:
        """Whether `srb predict` would give each cell a rate."""
        design = self._terms.design(self._factors, self._all, cells)
        return np.isfinite(design).all(axis=1) & ~not_estimable(Matrix(False, design.T, []), self._applied.undetermined)

    def relativities(self, crossing: Crossing, cells: Array, base: Array) -> Array:
        """Shape (3, cells): the estimates and their intervals. The empty crossing gives the base rate."""
        terms = [term for term, own in zip(self._all, self.crossings, strict=True) if set(own) >= set(crossing)]
        if not terms:
            return np.ones((3, len(cells)))
        contrasts = np.zeros((len(cells), len(self._applied.estimates)))
        for moved in product((True, False), repeat=len(crossing)):
            corner, at_base = cells.copy(), [index for index, each in zip(crossing, moved, strict=True) if not each]
            corner[:, at_base] = base[at_base]
            contrasts += (-1) ** len(at_base) * self._terms.design(self._factors, terms, corner)
        contrasts[(cells == base)[:, list(crossing)].any(axis=1)] = 0
        values, moves = contrasts @ self._applied.estimates, contrasts @ self._inference.deviations
        found = self._inference.intervals(
            Estimates(
                values,
                contrasts,
                lambda stretch: values[:, None] - stretch * moves,
                np.zeros(len(cells), bool),
                np.abs(values),
            )
        )
        ends = np.where(found.aliased, np.nan, [found.low, found.high])
        return np.exp([values, *np.where(contrasts.any(axis=1), ends, 0)])


def find_tariff(models: Sequence[SavedModel], context: Context, *, largest: bool) -> TariffDocument:
    """Of one model or a product. With `largest`, each base level is that with the most exposure, not the reference."""
    for saved in models:
        _check_model(saved)
    applied = Applied.of(models[0], with_roles(models[0], context, ["weights", "counts", "trials"]))
    factors, terms = find_rating_factors([each.encoder.narrowed() for each in models], context)
    rates = [Rates(saved, own, factors, context.level) for saved, own in zip(models, terms, strict=True)]
    crossings = _tables([crossing for each in rates for crossing in each.crossings], factors)
    counts, exposures = _sum_exposures(applied, models[1:], factors, crossings, context)

    base = _choose_base(rates, factors, exposures, largest, context)
    step = max(TILE_VALUES // max(max(each.deviations.shape) for each in models), 1)
    rows, lacking, unsure = list[Relativity](), list[str](), list[str]()
    with np.errstate(all="ignore"):
        for crossing in crossings:
            own = [factors[index] for index in crossing]
            cells = np.tile(base, (exposures[crossing].shape[1], 1))
            cells[:, list(crossing)] = list(product(*(range(len(each.labels)) for each in own)))
            tiles = [slice(start, start + step) for start in range(0, len(cells), step)]
            figures = np.hstack(
                [_figures(rates, crossing, cells[at], base, exposures[crossing][1, at]) for at in tiles]
            )
            for cell, exposure, found in zip(cells[:, list(crossing)], exposures[crossing][0], figures.T, strict=True):
                rows.append(row := _row(own, cell.tolist(), float(exposure), found))
                if row.relativity is None or row.ci_low is None:
                    (unsure if row.relativity else lacking).append(
                        f"{row.variable}[{row.level}]" if own else "the base"
                    )
    _question(lacking, [] if any(each.selected for each in models) else unsure, factors, context)
    whole, *relativities = rows
    assert whole.relativity is not None
    return TariffDocument(
        counts.summary(context),
        replace(applied.summary, response=" x ".join(each.response for each in models)),
        context.level,
        whole.relativity,
        whole.ci_low,
        whole.ci_high,
        {factor.name: factor.labels[index] for factor, index in zip(factors, base, strict=True)},
        whole.exposure,
        [offset.text for each in models for offset in each.encoder.specification.predictors.offsets],
        relativities,
        context.notices.warnings,
        context.notices.notes,
    )


def _check_model(saved: SavedModel) -> None:
    saved.require_details("srb tariff")
    require(
        saved.model.link.name == "log",
        f"A tariff multiplies, and the model of {quoted(saved.response)} has the {saved.model.link.name} link. Fit it "
        "with --link log.",
    )
    require(
        saved.encoder.effects is None,
        "A tariff lists each factor's levels, and a model keeps none of those that it absorbs. Fit them with -x.",
    )


def _tables(of_terms: Sequence[Crossing], factors: Sequence[RatingFactor]) -> list[Crossing]:
    """Each term's crossing and all that it contains, from the smallest: first the empty one, which is the base."""
    for crossing in of_terms:
        cells = math.prod(len(factors[index].labels) for index in crossing)
        require(
            cells <= MOST_CELLS,
            f"The table of {listed(factors[index].name for index in crossing)} would have {cells:,} cells, and the "
            f"limit is {MOST_CELLS:,}. Band the numbers with cut(), or merge levels.",
        )
    parts = {part for each in of_terms for size in range(len(each)) for part in combinations(each, size + 1)}
    return [(), *sorted(parts, key=lambda each: (len(each), each))]


def _sum_exposures(
    applied: Applied, times: Sequence[SavedModel], factors: Sequence[RatingFactor], crossings: Sequence[Crossing],
    context: Context,
) -> tuple[RowCounts, dict[Crossing, Array]]:  # fmt: skip
    others, columns = [SecondModel.of(each, "times") for each in times], applied.columns(context.table)
    for other in others:
        columns |= other.columns(context.table)
    reader, counts, totals = Reader.of(context, columns), RowCounts(), dict[Crossing, Array]()
    pieces = reader.pieces(context.table, WORKING_COLUMNS + applied.encoder.specification.predictors.stored_numbers)
    for own, sums in in_turn(context.engine, Exposures(applied, others, reader, factors, crossings).of_piece, pieces):
        counts += own
        totals = {crossing: totals.get(crossing, 0) + each for crossing, each in sums.items()}
    counts.require_rows(context.notices, "exposures")
    return counts, totals


def _choose_base(
    rates: Sequence[Rates], factors: Sequence[RatingFactor], exposures: dict[Crossing, Array], largest: bool,
    context: Context,
) -> Array:  # fmt: skip
    """The cell of the reference levels, if it has a rate. What has no reference takes its level of most exposure."""
    most = np.array([exposures[(index,)][1].argmax() for index in range(len(factors))], np.intp)
    references = [own if each.reference is None else each.reference for each, own in zip(factors, most, strict=True)]
    if not largest and all(each.determined(np.array([references], np.intp))[0] for each in rates):
        return np.array(references, np.intp)
    if not all(each.determined(most[None])[0] for each in rates):
        raise InputError(
            "The base levels together have no rate: the fit had no such rows, or no claim in them. Choose others "
            "with fit --reference."
        )
    if not largest:
        context.notices.note(
            "tariff_base", "The reference levels have no rate, so the base levels are those with the most exposure."
        )
    return most


def _figures(rates: Sequence[Rates], crossing: Crossing, cells: Array, base: Array, priced: Array) -> Array:
    """Shape (3, cells). A level keeps its relativity if some row needs it, even where only a convention fixes it."""
    figures = product_interval([each.relativities(crossing, cells, base) for each in rates])
    if len(empty := np.flatnonzero(priced == 0)):
        figures[:, empty[~np.all([each.determined(cells[empty]) for each in rates], axis=0)]] = np.nan
    return figures


def _row(factors: Sequence[RatingFactor], cell: Sequence[int], exposure: float, figures: Array) -> Relativity:
    pairs = list(zip(factors, cell, strict=True))
    levels = {each.name: (each.values if each.kind == Kind.NUMBER else each.labels)[index] for each, index in pairs}
    label = ":".join(each.labels[index] for each, index in pairs)
    estimate, low, high = map(existing, figures.tolist())
    return Relativity(":".join(levels), label, exposure, estimate, low, high, levels)


def _question(lacking: list[str], unsure: list[str], factors: Sequence[RatingFactor], context: Context) -> None:
    if lacking:
        context.notices.warn(
            "tariff_undetermined",
            f"There is no relativity for {listed(lacking, 5)}: a fit had no such rows, or no claim in them. Merge "
            "levels, as with fct_lump_min(), and fit again.",
        )
    if unsure:
        context.notices.warn(
            "tariff_no_interval",
            f"There is no interval for {listed(unsure, 5)}: a single row or cluster decides it, or an aliased term or "
            "a cell without claims does. The products still equal the model's rates.",
        )
    if numbers := [each.name for each in factors if each.kind in (Kind.NUMBER, Kind.DATE)]:
        context.notices.note(
            "tariff_numbers",
            f"The relativities of {listed(numbers)} hold at the values shown, and each has the exposure of the rows "
            "that are nearest to it. For bands, fit cut().",
        )
