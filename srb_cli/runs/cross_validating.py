"""`fit --cv` without --penalty: each row is predicted by a fit to the other folds, and those predictions validated."""

from collections import Counter
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, NoEstimateError, counted
from srb_cli.common.notices import Notices
from srb_cli.common.options import PenaltyOptions, require
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.specification import Specification
from srb_cli.engine.base import Chunk
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.model import Model
from srb_cli.glm.response import summarize_response
from srb_cli.penalties.fitting import fit_smooths
from srb_cli.penalties.folds import Folds, by_fold, deal, training_rows
from srb_cli.postfit.new_rows import RowCounts, not_estimable
from srb_cli.postfit.responses import Responses
from srb_cli.postfit.validate.scored_rows import Loaded
from srb_cli.postfit.validate.validation import Questions, Scored, validate_scored
from srb_cli.results.findings import ModelUsed, RowsUsed
from srb_cli.runs.validating import Validation


class Subject(NamedTuple):
    """The model that is cross-validated, with its rows."""

    data: Data
    model: Model
    summary: ModelUsed
    specification: Specification
    files: list[str]
    firth: bool
    estimate_shape: bool

    def fit(self, data: Data) -> Fit:
        """To some of the rows. Smooths and random intercepts find their strengths anew."""
        responses = summarize_response(data)
        if self.specification.predictors.has_penalties:
            return fit_smooths(data, self.model, responses, estimate_shape=self.estimate_shape).fit
        return fit_model(data, self.model, responses, estimate_shape=self.estimate_shape, firth=self.firth)


class _FoldModel(NamedTuple):
    """In block columns: the coefficients, and as columns the combinations that its training rows do not determine."""

    coefficients: Array
    undetermined: Array

    @classmethod
    def of(cls, fit: Fit, whole: Basis) -> "_FoldModel":
        basis, layout = fit.data.basis, whole.layout
        coefficients, vectors = np.zeros(layout.width), np.vstack([fit.aliases, fit.recessions]).T
        coefficients[basis.stored] = basis.unwhiten(fit.solution.estimate)
        undetermined = whole.expand(vectors[whole.columns])
        if layout.predictors.intercept:
            undetermined[0] += whole.centres @ undetermined[: layout.dense_width]
        return cls(coefficients, undetermined)


def _score(models: list[_FoldModel], chunk: Chunk, blocks: list[Block]) -> Chunk:
    """The arrays that a validation takes, for the rows that have a prediction."""
    parts = []
    for block in blocks:
        for model, part in zip(models, by_fold(len(models), block), strict=True):
            if part is not None:
                known = part.select(~not_estimable(part.matrix, model.undetermined))
                assert known.clusters is not None
                arrays = {key: getattr(known, key) for key in ("response", "weights", "counts", "offset")}
                clusters = known.clusters[:-1] if len(known.clusters) > 1 else None
                parts.append(arrays | {"predictor": known.predictor(model.coefficients), "clusters": clusters})
    return {
        key: np.concatenate([each[key] for each in parts], axis=-1) for key in parts[0] if parts[0][key] is not None
    }


def _describe(chunk: Chunk, read: int) -> Loaded:
    response = chunk["response"]
    counts = RowCounts(read, len(response), Counter(undetermined=read - len(response)))
    binary = bool(((response == 0) | (response == 1)).all())
    return Loaded(counts, Responses(set(), bool(response.any()), 0, binary, bool((response < 0).any())), [])


def _score_out_of_fold(subject: Subject, folds: Folds, notices: Notices) -> tuple[Data, list[Loaded]]:
    """Each row's response and out-of-fold predictor, in a store that the caller closes, and each chunk's summary."""
    models = []
    for fold in range(folds.count):
        with closing((training := training_rows(folds, fold)).store):
            try:
                models.append(_FoldModel.of(found := subject.fit(training), folds.data.basis))
            except (InputError, NoEstimateError) as error:
                raise type(error)(f"Without fold {fold + 1} of --cv: {error}") from None
            found.data.store.close()
    scored = folds.data.rewritten(partial(_score, models))
    parts = list(scored.store.each(_describe, list(enumerate(folds.data.counts))))
    used, read = sum(part.counts.used for part in parts), sum(folds.data.counts)
    if not used:
        raise InputError("No row can be predicted from the other folds, as each has a level of its own. Change --cv.")
    if used < read:
        notices.warn(
            "cv_undetermined",
            f"The cross-validation leaves out {counted(read - used, 'row')} with no prediction: the other folds lack "
            "their level, or have no finite estimate for it. So its deviance flatters the model. A random intercept, "
            "(1 | g), predicts every row.",
        )
    return scored, parts


def cross_validate(subject: Subject, options: PenaltyOptions, seed: int, level: float, notices: Notices) -> Validation:
    """The validation of every row's out-of-fold prediction."""
    specification, model = subject.specification, subject.model
    require(not specification.predictors.absorbed, "--cv cannot be combined with absorbed effects. Use --holdout.")
    with closing(deal(subject.data, options, seed, clustered=bool(specification.clusters))) as folds:
        scored, parts = _score_out_of_fold(subject, folds, notices)
    read, used = sum(folds.data.counts), sum(part.counts.used for part in parts)
    rows = RowsUsed(subject.files, read, used, dict(+Counter(undetermined=read - used)), None)
    could_be_events = model.family.has_trials or model.family.constant_variance
    events = bool(specification.trials) or (could_be_events and all(part.responses.binary for part in parts))
    described = model.with_barrier(0), subject.summary, rows, specification.clusters
    with closing(scored.store):
        rows_scored = Scored(scored.store, parts, *described, events, bool(specification.predictors.offsets))
        found = validate_scored(rows_scored, Questions(), level, notices)
    return Validation._of(found, folds=folds.count, warnings=[], notes=[])
