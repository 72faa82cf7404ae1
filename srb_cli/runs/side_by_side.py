"""`table`, and the result that it shares with `models`: several fits, set side by side."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, format_path, listed, quoted, suggestion
from srb_cli.common.notices import Notice, Notices
from srb_cli.common.options import QuestionOptions, gather, require
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.several import TableOptions
from srb_cli.common.progress import Progress
from srb_cli.common.version import __version__
from srb_cli.glm.families import FAMILIES
from srb_cli.report.formats.data_files import flattened
from srb_cli.report.formats.page import Page
from srb_cli.report.presentation import Presentable, plotted
from srb_cli.report.text.model_grid import FIGURES, Grid, arrange, csv_rows
from srb_cli.report.text.models import write_models
from srb_cli.results.fit import FORMAT_VERSION
from srb_cli.results.models import Failure, LabelledFit, NestedTest, from_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A notice that takes more forms than this among the models is shown for the first of them alone.
MOST_FORMS = 3


@dataclass(frozen=True, repr=False)
class Models(Presentable):
    """Several fits. It prints as their side-by-side table, and `models[0]` or `models["label"]` gives one of them."""

    # From `models`, each a `Result` with `label` and `by`. From `table`, each a JSON document.
    models: list[Any]
    nested: list[NestedTest]
    failed: list[Failure]
    warnings: list[Notice]
    notes: list[Notice]
    _grid: Grid = field(repr=False, compare=False)
    srb_version: str = __version__

    def __len__(self) -> int:
        return len(self.models)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.models)

    def __getitem__(self, key: int | str) -> Any:
        labels = [each.label for each in self._grid.fits]
        if isinstance(key, str) and key not in labels:
            raise InputError(f"No model has the label {quoted(key)}. {suggestion(key, labels)}")
        return self.models[labels.index(key) if isinstance(key, str) else key]

    def __repr__(self) -> str:
        return str(self)

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        documents = [each if isinstance(each, dict) else each.to_dict() for each in self.models]
        return Presentable.to_dict(replace(self, models=[])) | {"models": documents}

    def to_frame(self) -> Any:
        """A polars frame with a row for each coefficient of each model. The estimates are never exponentiated."""
        rows = [
            {"label": fit.label, "by": fit.by, "term": each.term, "status": each.status}
            | {name: getattr(each, name) for name in FIGURES}
            for fit in self._grid.fits
            for each in fit.coefficients
        ]
        figures: dict[Any, Any] = dict.fromkeys(FIGURES, pl.Float64)
        flat = list(map(flattened, rows))
        return pl.DataFrame(flat, infer_schema_length=None).cast(figures) if flat else pl.DataFrame(schema=figures)

    def _write(self, page: Page) -> None:
        write_models(page, self._grid, self.nested)

    def _draw(self, figure: Figure) -> None:
        from srb_cli.report.pictures.models import draw_models

        draw_models(figure, self._grid)

    def _rows(self) -> list[dict[str, Any]]:
        return csv_rows(self._grid)


def set_side_by_side(
    models: list[Any], nested: list[NestedTest], failed: list[Failure], look: TableOptions, exp: bool,
    show: Sequence[str], notices: Notices,
) -> Models:  # fmt: skip
    """`models` are labelled results or their JSON documents. Their notices join `notices`, each told once."""
    fits = [
        from_plain(LabelledFit, each) if isinstance(each, dict)
        else LabelledFit(**{part.name: getattr(each, part.name) for part in fields(LabelledFit)})
        for each in models
    ]  # fmt: skip
    grid = arrange(fits, look, exp, show)
    for tell, kind in ((notices.warn, "warnings"), (notices.note, "notes")):
        for code, message in _condensed([(fit.label, each) for fit in fits for each in getattr(fit, kind)], len(fits)):
            tell(code, message)
    for _, message in _condensed([(each.label, Notice("", each.error)) for each in failed], 0):
        notices.warn("model_failed", f"No estimate. {message}")
    references = defaultdict(set)
    for fit in fits:
        for factor, level in fit.model.references.items():
            references[factor].add(level)
    if mixed := [factor for factor, levels in references.items() if len(levels) > 1]:
        notices.warn(
            "different_references",
            f"The models have different reference levels of {listed(mixed)}, so those coefficients cannot be compared. "
            "Name a level that all have with --reference.",
        )
    if exp and not any(column.ratio for column in grid.columns) and all(n.code != "exp_link" for n in notices.warnings):
        notices.warn("exp_link", "No model has a link under which exp(coefficient) is a ratio. Leave out --exp.")
    return Models(models, nested, failed, notices.warnings, notices.notes, grid)


def _condensed(told: list[tuple[str, Notice]], models: int) -> Iterator[tuple[str, str]]:
    """Codes and messages, from the notices of so many models with their labels."""
    labels: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for label, notice in told:
        labels[notice.code][notice.message].append(label)
    for code, forms in labels.items():
        for message, own in list(forms.items())[: 1 if len(forms) > MOST_FORMS else None]:
            if len(forms) > MOST_FORMS and (others := {each for some in forms.values() for each in some} - set(own)):
                message += f" Likewise in {counted(len(others), 'other model')}; the JSON has each."
            yield code, message if len(own) == models else f"In {listed(own, 3)}: {message}"


def table(
    *results: Any,
    names: Names = (),
    cells: Names = (),
    exp: bool = False,
    show: Names = (),
    allow: Names = (),
    plot: str | os.PathLike[str] | None = None,
) -> Models:
    """Set fits side by side: results of `fit` and `models`, their `to_dict()`, or the paths of their JSON.

    Each keyword is the flag of `srb table` with that name.
    """
    given = [each for result in results for each in (result if isinstance(result, list | tuple) else [result])]
    return plotted(partial(run_table, given), dict(locals()))


def run_table(results: Sequence[Any], arguments: Mapping[str, Any], progress: Progress, notices: Notices) -> Models:
    require(bool(results), "There is no result to set in a table. Give one or more.")
    asked, models, nested, failed = gather(QuestionOptions, arguments), list[Any](), [], []
    for number, result in enumerate(results, 1):
        saved = isinstance(result, str | os.PathLike)
        name = format_path(os.fspath(result)) if saved else f"Result {number}"
        try:
            document = _read(result) if saved else result if isinstance(result, dict) else result.to_dict()
            newer = document["format_version"] > FORMAT_VERSION
            require(not newer, f"{name} is from a newer srb, in a format that this one cannot read. Upgrade srb.")
            label = os.path.splitext(os.path.basename(result))[0] if saved and result != "-" else None
            own: list[Any] = [
                {"label": label or each["model"].get("formula") or "", "by": {}, "each": None} | each
                for each in document.get("models", [document])
            ]
            if not all(from_plain(LabelledFit, each).model.family in FAMILIES for each in own) or not own:
                raise ValueError
            nested += from_plain(list[NestedTest], document.get("nested", []))
            failed += from_plain(list[Failure], document.get("failed", []))
            for notice in from_plain(list[Notice], document["warnings"] if "models" in document else []):
                if notice.code == "different_rows":
                    notices.warn("different_rows", notice.message)
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror}. Check its name.") from None
        except (TypeError, ValueError, LookupError, AttributeError, RecursionError, OverflowError):
            raise InputError(
                f"{name} is no result of srb fit or srb models. Save one as JSON, with: srb fit ... -o fit.json"
            ) from None
        models += own
    found = set_side_by_side(models, nested, failed, gather(TableOptions, arguments), asked.exp, asked.show, notices)
    _check_rows(found._grid.fits, notices)
    return found


def _read(path: str | os.PathLike[str]) -> Any:
    with open(0 if path == "-" else os.path.expanduser(path), "rb", closefd=path != "-") as file:
        return json.load(file)


def _check_rows(fits: list[LabelledFit], notices: Notices) -> None:
    """Saved results tell only how many rows they used."""
    counts = defaultdict(set)
    for fit in fits:
        counts[tuple(fit.by.items())].add(fit.data.rows_used + fit.data.rows_dropped.get("separated", 0))
    if any(len(each) > 1 for each in counts.values()) and all(n.code != "different_rows" for n in notices.warnings):
        notices.note("different_rows", "The models use different numbers of rows, so their fits cannot be compared.")
