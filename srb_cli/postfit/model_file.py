"""The saved model: a zip of one JSON document and plain NumPy arrays. It holds no training row and no pickle."""

import json
import math
import os
import zipfile
import zlib
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.common.version import __version__
from srb_cli.design.encoder import ROLES, Encoder
from srb_cli.design.fixed_effects import FixedEffects
from srb_cli.glm.families import FAMILIES
from srb_cli.glm.fit import Fit
from srb_cli.glm.links import LINKS
from srb_cli.glm.model import Model
from srb_cli.inference.uncertainty import Uncertainty
from srb_cli.postfit import stored_uncertainty
from srb_cli.results.fit import ModelSummary

FORMAT_NAME = "srb model"
FORMAT_VERSION = 3
DOCUMENT = "model.json"
# The `errors` of a lasso or an elastic net.
NO_ERRORS = "none"
NO_INTERVALS = (
    "A lasso or an elastic net has no standard errors or intervals: the same rows chose its terms, and the usual ones "
    "do not hold after that. --penalty ridge gives intervals."
)
ARRAYS = ("estimates", "deviations", "aliases", "undetermined")
EFFECT_ARRAYS = ("keys", "values", "null_direction")
LARGEST_DOCUMENT = 2**28
# Larger arrays are compressed. Those for thousands of levels are mostly zeros.
MOST_UNCOMPRESSED = 2**22
# The fit's warnings that bear on all that is later computed from it. None of them quotes a row.
LASTING_WARNINGS = (
    "weak_instruments",
    "biased",
    "boundary",
    "covariance_repaired",
    "few_clusters",
    "few_effective_clusters",
    "incidental_parameters",
    "unequal_variances",
    "weights_as_counts",
)


class Details(NamedTuple):
    """What format 1 lacks, beside the family's parameters, the columns' roles and the degrees of freedom."""

    # R's, and the pool's.
    dispersion: float
    variance: float
    # As `bootstrap.errors` in the JSON.
    errors: str
    reading: dict[str, Any]
    # From format 3 on: what `diagnostics.dispersion` found, and the fit's lasting warnings, each message by its code.
    dispersion_bands: list[list[float]] | None = None
    warnings: dict[str, str] | None = None
    # Whether the fit found robust errors that differ from the pooled ones.
    unequal_variances: bool = False


@structure
class Split:
    """How `fit --holdout` split its table."""

    fraction: float
    seed: int
    # The column whose clusters stay whole, and the fit's --where.
    cluster: str | None
    where: str | None
    # What tells that table from another: its number of rows, and a checksum of the response's column.
    column: str | None
    rows: int = 0
    checksum: float | None = None

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Split":
        split = cls(**document)
        texts = all(isinstance(each, str | None) for each in (split.cluster, split.where, split.column))
        counts = all(isinstance(each, int) and each >= 0 for each in (split.seed, split.rows))
        if not (texts and counts and 0 < split.fraction < 1 and math.isfinite(split.checksum or 0)):
            raise ValueError
        return split


@structure
class SavedModel:
    """Each array has a row for each column of the layout; a column without an estimate counts as 0."""

    model: Model
    response: str
    event: str | None
    level: float
    encoder: Encoder
    estimates: Array
    # A column for each resample.
    deviations: Array
    # Combinations of columns that were zero in the fit. A new row in which one is not rests on which column was
    # left out (aliases), or has no prediction at all (separation, or a combination of levels never seen).
    aliases: Array
    undetermined: Array
    # Its factors have a row for each of `uncertain_columns`, which are the layout columns that the fit kept.
    uncertainty: Uncertainty
    uncertain_columns: Array
    details: Details | None
    residual_df: float = math.inf
    holdout: Split | None = None

    @property
    def selected(self) -> bool:
        """Whether a lasso or an elastic net chose its terms, so that no estimand has an interval."""
        return self.details is not None and self.details.errors == NO_ERRORS

    @property
    def means_have_intervals(self) -> bool:
        """Absorbed effects have no replicates, and every mean holds some."""
        return self.encoder.effects is None and not self.selected

    def require_details(self, purpose: str) -> Details:
        if self.details is None:
            raise InputError(
                f"The model was saved by an earlier srb, in format 1, which lacks what {purpose} needs. "
                "Fit it again with --save."
            )
        return self.details

    def by_cell(self, values: Array, columns: Array | slice = slice(None)) -> Array:
        """From the layout's columns to a block's."""
        layout = self.encoder.layout
        whole = np.zeros((layout.width, *values.shape[1:]))
        whole[layout.stored[columns]] = values
        return whole

    def uncertainty_by_cell(self) -> Uncertainty:
        """The fit's account of uncertainty, for gradients in block columns."""
        return self.uncertainty.mapped(lambda values: self.by_cell(values, self.uncertain_columns))


def lasting_warnings(notices: Notices) -> dict[str, str]:
    """The warnings that travel with the model. One that the user allowed has become a note, and stays behind."""
    return {each.code: each.message for each in notices.warnings if each.code in LASTING_WARNINGS}


def capture(
    fit: Fit,
    encoder: Encoder,
    deviations: Array,
    uncertainty: Uncertainty,
    pruned: list[int],
    summary: ModelSummary,
    details: Details,
    level: float,
) -> SavedModel:
    """The fit as it is saved. `deviations` is (user parameters, resamples), and `pruned` numbers the terms left out."""
    basis, layout = fit.data.basis, fit.data.basis.layout
    kept = ~np.isin(layout.terms, pruned)

    def by_column(values: Array) -> Array:
        whole = np.zeros((len(kept), *values.shape[1:]))
        whole[basis.columns] = values
        return whole[kept]

    crossed = np.array([len(layout.predictors.terms[number].factors) > 1 for number in layout.terms])
    unseen = fit.aliases[:, crossed].any(axis=1)
    return SavedModel(
        fit.model,
        summary.response,
        summary.event,
        level,
        encoder.narrowed(ROLES, pruned),
        by_column(basis.to_user(fit.solution.estimate)),
        by_column(deviations),
        fit.aliases[~unseen].T[kept],
        # With absorbed effects, a row's levels decide too, so the encoder finds such rows.
        np.vstack([fit.recessions[: 0 if encoder.effects else None], fit.aliases[unseen]]).T[kept],
        uncertainty,
        (np.cumsum(kept) - 1)[basis.columns],
        details,
        float(fit.residual_df),
    )


def write_model(saved: SavedModel, file: BinaryIO) -> None:
    """Writes the model in the current format."""
    arrays, effects = {name: getattr(saved, name) for name in ARRAYS}, saved.encoder.effects
    arrays |= {f"absorbed_{name}": getattr(effects, name) for name in EFFECT_ARRAYS if effects}
    uncertainty, more = stored_uncertainty.store(saved.uncertainty)
    arrays |= more
    document = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "uncertainty": uncertainty,
        "uncertain_columns": saved.uncertain_columns.tolist(),
        "written_by": __version__,
        "family": saved.model.family.name,
        "family_parameters": vars(saved.model.family),
        "details": saved.details and saved.details._asdict(),
        "residual_degrees": saved.residual_df if math.isfinite(saved.residual_df) else None,
        "holdout": saved.holdout and vars(saved.holdout),
        "link": saved.model.link.name,
        "response": saved.response,
        "event": saved.event,
        "level": saved.level,
        "absorbed_random": effects and effects.random,
        "absorbed_sizes": effects and list(map(int, effects.sizes)),
        "absorbed_null_slopes": effects and effects.null_slopes,
        **saved.encoder.to_document(),
    }
    # ZipInfo's fixed date makes the same model the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1))
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = (
                zipfile.ZIP_DEFLATED if name in more and array.size > MOST_UNCOMPRESSED else zipfile.ZIP_STORED
            )
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_model(path: str | os.PathLike[str]) -> SavedModel:
    """A model of any format so far. Raises InputError if the file is missing, damaged or from a newer srb."""
    damaged = InputError(f"{format_path(path)} is damaged, or is not a model file. Make one with: srb fit ... --save")
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        raise InputError(f"There is no model file {format_path(path)} to read. Make one with: srb fit ... --save")
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(DOCUMENT) as member:
                document = json.loads(member.read(LARGEST_DOCUMENT))
            if document["format"] != FORMAT_NAME:
                raise damaged
            if document["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{format_path(path)} has format version {document['format_version']}, from a newer srb; this "
                    f"one reads up to version {FORMAT_VERSION}. Upgrade srb."
                )
            if archive.testzip() is not None:
                raise damaged
            arrays = [_read_array(archive, name) for name in ARRAYS]
            uncertainty = _read_uncertainty(archive, document, arrays[1])
            effects = _read_effects(archive, document) if document.get("absorbed") else None
        try:
            saved = _from_document(document, arrays, uncertainty, effects)
            names = saved.encoder.layout.names
        except InputError:
            raise damaged from None
        shapes_fit = [array.ndim for array in arrays] == [1, 2, 2, 2] and saved.deviations.shape[1] > 1
        sound = all(
            len(array) == len(names) and array.dtype.kind == "f" and np.isfinite(array).all() for array in arrays
        )
        if not (shapes_fit and sound and names == document["names"] and 0 < saved.level < 1):
            raise damaged
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError, AttributeError,
            RuntimeError, MemoryError):  # fmt: skip
        raise damaged from None
    return saved


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    return np.asarray(np.load(archive.open(f"{name}.npy"), allow_pickle=False))


def _read_uncertainty(
    archive: zipfile.ZipFile, document: dict[str, Any], deviations: Array
) -> tuple[Uncertainty, Array]:
    everything = np.arange(len(deviations))
    if document["format_version"] > 2:
        columns = everything[document["uncertain_columns"]]
        return stored_uncertainty.restore(document["uncertainty"], partial(_read_array, archive), len(columns)), columns
    from srb_cli.postfit.format_2 import Format2Uncertainty

    table = _read_array(archive, "degrees") if document["format_version"] == 2 else np.zeros((len(deviations), 4))
    if table.shape != (len(deviations), 4) or not np.isfinite(table).all() or deviations.shape[1] < 2:
        raise ValueError
    return Format2Uncertainty.of(deviations, table), everything


def _read_effects(archive: zipfile.ZipFile, document: dict[str, Any]) -> FixedEffects:
    sizes = tuple(map(int, document["absorbed_sizes"]))
    keys, *numbers = (_read_array(archive, f"absorbed_{name}") for name in EFFECT_ARRAYS)
    shapes_fit = all(each.shape == (sum(sizes),) for each in (keys, *numbers)) and len(sizes) == len(
        document["absorbed"]
    )
    if not (
        shapes_fit and min(sizes) > 0 and keys.dtype == np.uint64 and all(each.dtype.kind == "f" for each in numbers)
    ):
        raise ValueError
    null_slopes = {name: float(value) for name, value in document.get("absorbed_null_slopes", {}).items()}
    return FixedEffects(sizes, keys, numbers[0], numbers[1], null_slopes, bool(document.get("absorbed_random")))


def _from_document(
    document: dict[str, Any], arrays: list[Array], uncertainty: tuple[Uncertainty, Array], effects: FixedEffects | None
) -> SavedModel:
    stored = document.get("family_parameters", {})
    parameters = {name: value if isinstance(value, bool) else value + 0.0 for name, value in stored.items()}
    details = Details(**document["details"]) if document.get("details") else None
    if details and not (details.dispersion >= 0 and details.variance >= 0 and isinstance(details.reading, dict)):
        raise ValueError
    if details and details.dispersion_bands is not None and len(np.array(details.dispersion_bands, float)[:, 0]) != 2:
        raise ValueError
    if details and not all(isinstance(message, str) for message in (details.warnings or {}).values()):
        raise ValueError
    estimates, deviations, aliases, undetermined = arrays
    return SavedModel(
        Model(FAMILIES[document["family"]](**parameters), LINKS[document["link"]]),
        document["response"],
        document["event"],
        document["level"],
        Encoder.from_document(document, effects),
        estimates,
        deviations,
        aliases,
        undetermined,
        *uncertainty,
        details,
        max(float(document.get("residual_degrees") or math.inf), 1),
        Split.from_document(document["holdout"]) if document.get("holdout") else None,
    )
