"""Checks that the response suits the family, and turns a two-valued one into 0 and 1."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, NoEstimateError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.dataset import Dataset
from srb_cli.design.levels import Levels, merge_levels
from srb_cli.design.values import format_number
from srb_cli.engine.summaries import Largest
from srb_cli.glm.model import Model
from srb_cli.tables.words import TRUTHS


@structure
class FewValues:
    """The distinct values, of which no more than three are kept."""

    values: frozenset[float]

    def __add__(self, other: "FewValues") -> "FewValues":
        return FewValues(frozenset(sorted(self.values | other.values)[:3]))


class ResponseSummary(NamedTuple):
    """The response and the offset over all rows."""

    negated_least: Largest
    greatest: Largest
    few: FewValues
    # How many responses, times their trials, are not whole numbers.
    fractions: int
    # How many rows have prior weights or trials.
    weighted_rows: int
    weight: float
    weighted_sum: float
    most_trials: Largest
    offset_sum: float
    negated_least_offset: Largest
    greatest_offset: Largest

    @property
    def least(self) -> float:
        return -self.negated_least.value

    @property
    def mean(self) -> float:
        return self.weighted_sum / self.weight

    @property
    def offset_range(self) -> tuple[float, float]:
        return -self.negated_least_offset.value, self.greatest_offset.value


def _summarize(block: Block) -> ResponseSummary:
    response = block.response
    least, greatest = float(response.min()), float(response.max())
    between = (response > least) & (response < greatest)
    counts = response if block.trials is None else response * block.trials
    offset = np.zeros(1) if block.offset is None else block.offset
    return ResponseSummary(
        Largest(-least),
        Largest(greatest),
        FewValues(frozenset([least, greatest, float(response[between.argmax()])])),
        int(np.count_nonzero(np.abs(counts - np.rint(counts)) > 1e-7)),
        0 if block.weights is None or block.weights is block.counts else len(response),
        len(response) if block.weights is None else float(block.weights.sum()),
        block.weighted_sum(response),
        Largest(1.0 if block.trials is None else float(block.trials.max())),
        0.0 if block.offset is None else block.weighted_sum(offset),
        Largest(-float(offset.min())),
        Largest(float(offset.max())),
    )


def summarize_response(data: Data) -> ResponseSummary:
    """The summary of all responses, from one pass that reads no predictor."""
    return data.null_design().total(_summarize)


def _count_equal(value: float, block: Block) -> int:
    return int(np.count_nonzero(block.response == value))


def _count_outside(low: float, high: float, closed: bool, block: Block) -> int:
    response = block.response
    return int(np.count_nonzero((response < low if closed else response <= low) | (response > high)))


class Response(NamedTuple):
    data: Data
    model: Model
    event: str | None
    responses: ResponseSummary


def settle_response(dataset: Dataset, model: Model, event: str | None, notices: Notices) -> Response:
    """The rows with a response that the family can fit, and the outcome that counts as 1 if there are two."""
    specification, data = dataset.specification, dataset.data
    name, binomial = dataset.response.name, model.family.has_trials
    if specification.trials and not binomial:
        raise InputError("cbind() gives a binomial response. Pass --family binomial.")
    if dataset.response.categorical:
        data, event = _from_levels(dataset, binomial, event, notices)
        responses = summarize_response(data)
    else:
        responses = summarize_response(data)
        within = responses.least >= 0 and responses.greatest.value <= 1
        proportions = within and responses.fractions and (specification.weights or len(responses.few.values) > 2)
        if proportions and binomial and event is None and not (specification.weights or specification.trials):
            notices.note(
                "shares",
                f"{quoted(name)} holds shares, so this is a quasi-likelihood fit. If each is a share of some number "
                "of trials, give those with --weights.",
            )
        if event is not None or (binomial and not specification.trials and not proportions):
            data, event = _from_numbers(data, name, responses, event, notices)
            responses = responses if data.event is None else summarize_response(data)
    _check_range(data, model, name, responses, notices)
    binary, grouped = responses.few.values <= {0.0, 1.0}, responses.most_trials.value > 1
    model = replace(model, family=model.family.for_responses(binary=binary, grouped=grouped))
    return Response(replace(data, counted=specification.counts is not None), model, event, responses)


def _from_levels(dataset: Dataset, binomial: bool, event: str | None, notices: Notices) -> tuple[Data, str]:
    name, pieces = dataset.response.name, dataset.response_labels
    if dataset.specification.trials:
        raise InputError(f"With --trials, the response {quoted(name)} must be a count of events, not text.")
    levels = merge_levels(dataset.response, pieces, True, Notices())
    spellings = {label.casefold(): label for label in reversed(levels.labels)}
    same = {label: label for label in levels.labels}
    if len(spellings) == 2 < len(levels.labels):
        notices.warn("similar_levels", f"In {quoted(name)}, letter case is ignored: {listed(levels.labels)}.")
        same = {label: spellings[label.casefold()] for label in levels.labels}
    truths = all(label.lower() in TRUTHS for label in same)
    distinct = Levels(tuple(dict.fromkeys(same.values())))
    if event is None and not (binomial or truths):
        raise InputError(
            f"The response {quoted(name)} holds text ({listed(distinct.labels, 3)}), which this family cannot fit. "
            "Name another with -y or, for two outcomes, pass --family logistic."
        )
    _check_outcomes(name, list(distinct.labels), event, notices)
    if event is not None:
        event = distinct.labels[distinct.require(event, name, "--event")]
    else:
        numeric = truths or all(label.lstrip("-").replace(".", "", 1).isdigit() for label in distinct.labels)
        event = distinct.labels[-1] if numeric else max(distinct.labels, key=str.casefold)
    is_event = np.array([same[label] == event for label in levels.labels], np.float64)
    recodes = [
        {**recode, "response": is_event[levels.recode(labels)]}
        for recode, (labels, _) in zip(dataset.data.recodes, pieces, strict=True)
    ]
    return replace(dataset.data, recodes=list(recodes)), event


def _from_numbers(
    data: Data, name: str, responses: ResponseSummary, event: str | None, notices: Notices
) -> tuple[Data, str]:
    values = sorted(responses.few.values)
    _check_outcomes(name, [format_number(value) for value in values], event, notices)
    try:
        value = values[-1] if event is None else float(event)
    except ValueError:
        value = np.nan
    if value not in values and not data.null_design().total(partial(_count_equal, value)):
        raise InputError(f"The response {quoted(name)} is never {quoted(event)} (--event) in the rows used.")
    return data if (values, value) == ([0, 1], 1) else replace(data, event=value), format_number(value)


def _check_outcomes(name: str, labels: list[str], event: str | None, notices: Notices) -> None:
    if len(labels) == 1:
        raise InputError(
            f"The response {quoted(name)} is {quoted(labels[0])} in every row used, and two outcomes are needed. "
            "Check -y and --where."
        )
    if len(labels) > 2 and event is None:
        raise InputError(
            f"The response {quoted(name)} has more than two values, such as {listed(labels[:3])}, so it does not suit "
            "a binomial family. Name another with -y, pick one value with --event, or give --trials for counts."
        )
    if len(labels) > 2:
        notices.note("one_against_rest", f"In {quoted(name)}, {quoted(event)} counts as 1 and all other values as 0.")


def _check_range(data: Data, model: Model, name: str, responses: ResponseSummary, notices: Notices) -> None:
    family = model.family
    (low, high), closed = family.means, bool(family.edges)
    if responses.least < low or (responses.least == low and not closed) or responses.greatest.value > high:
        count = data.null_design().total(partial(_count_outside, low, high, closed))
        rule = "between 0 and the trials" if high == 1 else "0 or more" if closed else "above 0"
        raise InputError(
            f"The {family.name} family needs a response that is {rule}, and {quoted(name)} is not in "
            f"{counted(count, 'row')}. Choose another family, or leave those rows out with --where."
        )
    if not 1e-70 < (max(-responses.least, responses.greatest.value) or 1) < 1e70:
        raise InputError(f"The values of {quoted(name)} are too large or too small to work with. Rescale them.")
    if responses.least == responses.greatest.value and responses.least in family.edges:
        raise NoEstimateError(
            f"The response {quoted(name)} is at the end of its range in every row, which is complete separation: "
            "no estimate exists. Check -y and --where."
        )
    greatest, others = responses.greatest.value, responses.weighted_sum - responses.greatest.value
    if responses.weight > 5 and greatest > 20 and not responses.weighted_rows and abs(others / greatest - 1) < 1e-5:
        notices.warn(
            "totals_row",
            f"One value of {quoted(name)}, {greatest:.10g}, is the sum of all the others. If its row holds totals, "
            "remove it.",
        )
    if responses.fractions and not family.estimates_dispersion and high > 1:
        notices.warn(
            "not_counts",
            f"{quoted(name)} is not a whole number in {counted(responses.fractions, 'row')}. The estimates hold as "
            "quasi-likelihood ones; for rates, give the counts and --exposure.",
        )
