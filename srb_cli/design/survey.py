"""A survey's design: how many sampling units each stratum has in the whole table, whatever --where keeps."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.specification import Specification
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Engine
from srb_cli.formula.expressions import Expression
from srb_cli.tables.columns import Piece
from srb_cli.tables.table import Table


@structure
class SurveyDesign:
    # The columns of the strata and of the sampling units. Without the second, each row is a unit.
    strata_column: str | None
    cluster_column: str | None
    # The strata's sorted keys, and the units of each. With no column for them, the one stratum has the key 0.
    strata: Array
    units: Array
    # The labels of the strata that have a single unit, by key.
    lonely: dict[int, str]
    # Of the rows that meet --where.
    mean_weight: float


class _Units(NamedTuple):
    """A piece's distinct units, or without clusters its strata: the key, the stratum and the count of each."""

    keys: Array
    strata: Array
    counts: Array
    labels: dict[int, str]
    # The sum of the weights, and the rows.
    totals: Array


def _units(specification: Specification, wanted: list[str], piece: Piece) -> _Units:
    values = Variables(piece.read({name: specification.wanted[name] for name in wanted}))
    rows, stratum = values.batch.height, specification.strata and Expression.of_name(specification.strata)
    weights, counts = (
        values.product([each] if each else []).astype(np.float64)
        for each in (specification.weights, specification.counts)
    )
    # A weight of 0 leaves a row in the design, and a missing one does not.
    present = np.isfinite(weights) & (counts > 0)
    for name in specification.keyed:
        present &= True if (missing := values.missing(name)) is None else ~missing
    strata = values.keys(stratum) if stratum else np.zeros(rows, np.uint64)
    keys = values.keys(Expression.of_name(specification.clusters[0])) if specification.clusters else strata
    keys, firsts, members = np.unique(keys[present], return_index=True, return_inverse=True)
    firsts, labels = np.flatnonzero(present)[firsts], {}
    if stratum:
        own, indices = np.unique(strata[firsts], return_index=True)
        texts = label_texts((coded := values.coded(stratum)).labels)
        labels = {key: str(texts[code]) for key, code in zip(own.tolist(), coded.codes[firsts[indices]], strict=True)}
    sizes = np.bincount(members, counts[present], len(keys))
    if specification.where is not None:
        from srb_cli.formula import row_filter

        present &= row_filter.passing_rows(specification.where, specification.where_columns, values.batch)
    totals = np.array([np.abs(weights[present]) @ counts[present], counts[present].sum()])
    return _Units(keys, strata[firsts], sizes, labels, totals)


def read_design(table: Table, specification: Specification, engine: Engine) -> SurveyDesign:
    """From a pass over the design's own columns. A row counts even if the model's other columns are missing in it."""
    multiples = [name for each in (specification.weights, specification.counts) if each for name in each.names]
    wanted = list(dict.fromkeys([*specification.keyed, *multiples, *specification.where_columns.values()]))
    pieces = table.pieces({name: specification.wanted[name] for name in wanted}, len(wanted) + 8)
    parts = list(engine.map(partial(_units, specification, wanted), pieces))
    keys, strata, counts = (
        np.concatenate([np.zeros(0, np.uint64), *(part[index] for part in parts)]) for index in range(3)
    )
    if specification.clusters:
        counts = np.ones(len(strata := strata[np.unique(keys, return_index=True)[1]]))
    strata, members = np.unique(strata, return_inverse=True)
    units = np.bincount(members, counts, len(strata))
    labels = {key: label for part in parts for key, label in part.labels.items()}
    lonely = {key: labels.get(key, "") for key in strata[units < 2].tolist()}
    weight, rows = sum((part.totals for part in parts), np.zeros(2))
    cluster = next(iter(specification.clusters), None)
    return SurveyDesign(specification.strata, cluster, strata, units, lonely, float(weight / rows) if weight else 1.0)


def with_normalized_weights(specification: Specification, design: SurveyDesign) -> Specification:
    """With sampling weights scaled to a mean of 1, as in svyglm, so that the dispersion is that of one row."""
    if not (specification.sampled and (weights := specification.weights)):
        return specification
    return replace(specification, weights=replace(weights, tree=("Div", weights.tree, ("number", design.mean_weight))))
