"""`fit --holdout`: a seeded fraction of the rows, or of the clusters, is kept from the fit and validates it."""

from __future__ import annotations

from dataclasses import replace

from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.design.specification import Specification
from srb_cli.engine.base import Engine
from srb_cli.postfit.holdout import SplitTable
from srb_cli.postfit.model_file import SavedModel, Split
from srb_cli.postfit.new_rows import HELD, Context, NoRowsError
from srb_cli.postfit.validate.validation import Questions, validate_table
from srb_cli.results.fit import DataSummary
from srb_cli.runs.validating import Validation
from srb_cli.tables.columns import Kind


class Holdout:
    def __init__(
        self, table: SplitTable, whole: Specification, condition: str | None, fraction: float, seed: int, engine: Engine
    ) -> None:
        """Marks the table's held rows. The fit is to take `specification`, which leaves them out."""
        require(
            not whole.counts or bool(whole.clusters),
            "--holdout would keep all the rows behind a count on one side, which misleads. Split the table before it "
            "is counted, and use srb validate.",
        )
        column = next(iter(whole.response.expression.names if whole.response else ()), None)
        self._split = Split(fraction, seed, next(iter(whole.clusters), None), condition, column)
        self._table, self._engine = table, engine
        table.mark(self._split)
        self.specification = replace(
            whole,
            wanted=whole.wanted | {HELD: Kind.BOOLEAN},
            where=f'NOT "{HELD}"' if whole.where is None else f'({whole.where}) AND NOT "{HELD}"',
            where_columns=whole.where_columns | {HELD: HELD},
        )

    def validate(
        self, saved: SavedModel, data: DataSummary, level: float, notices: Notices
    ) -> tuple[SavedModel, Validation, DataSummary]:
        """The model with its split, the validation, and the fit's summary with the held rows apart from --where's."""
        own, split = Notices(notices.allowed), self._table.identified(self._split)
        try:
            context = Context(self._table, self._engine, split.where, level, own, held=True)
            found = validate_table([saved], context, Questions())
        except NoRowsError:
            if saved.encoder.effects is not None and saved.encoder.specification.clusters:
                raise InputError(
                    "--holdout keeps whole clusters out of the fit, and their absorbed levels then have no effects to "
                    "predict with. Leave out --cluster for this run, so that single rows are held out."
                ) from None
            raise InputError(
                f"--holdout {split.fraction:g} leaves no row to validate on. Raise it, or try another --seed."
            ) from None
        for tell, told, known in (
            (notices.warn, own.warnings, notices.warnings),
            (notices.note, own.notes, notices.notes),
        ):
            for notice in [each for each in told if each not in known]:
                tell(notice.code, f"In the holdout: {notice.message}")
        held = found.data.rows_read - sum(found.data.rows_dropped.get(reason, 0) for reason in ("where", "holdout"))
        rows = replace(found.data, rows_read=held, rows_dropped=_changed(found.data.rows_dropped, where=0, holdout=0))
        dropped = _changed(data.rows_dropped, where=data.rows_dropped.get("where", 0) - held, holdout=held)
        return replace(saved, holdout=split), Validation._of(found, data=rows), replace(data, rows_dropped=dropped)


def _changed(dropped: dict[str, int], **counts: int) -> dict[str, int]:
    return {reason: count for reason, count in (dropped | counts).items() if count or reason not in counts}
