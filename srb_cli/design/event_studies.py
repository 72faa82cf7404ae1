"""Which terms of i() are event studies: a coefficient for each period, measured from a reference period."""

import re

from srb_cli.design.layout import Layout, omitted_levels
from srb_cli.results.fit import EventStudy
from srb_cli.tables.numbers import is_plain


def event_studies(layout: Layout) -> list[EventStudy]:
    """Those whose levels are times, and which have a treatment or else negative times, counted from the event."""
    found = []
    for number, term in enumerate(layout.predictors.terms):
        if len(term.factors) != 1 or len(term.columns) != 1 or not any(term.omitted.values()):
            continue
        labels = layout.levels[factor := term.factors[0]].labels
        if not all(re.match("-?[0-9]", label) for label in labels):
            continue
        if not (term.numbers or any(label.startswith("-") for label in labels)):
            continue
        # Dates and quarters such as 2020Q1 sort as text.
        periods = sorted(labels, key=float if all(map(is_plain, labels)) else None)
        omitted = [labels[index] for index in omitted_levels(term, factor, layout.levels[factor])]
        # Further references are far-off codes, such as -1000 for those who are never treated.
        reference = min(omitted, key=lambda label: abs(periods.index(label) - len(periods) / 2 + 0.25))
        names = (name for name, own in zip(layout.names, layout.terms, strict=True) if own == number)
        coefficients = dict(zip((label for label in labels if label not in omitted), names, strict=True))
        shown = {label: coefficients.get(label) for label in periods if label == reference or label in coefficients}
        found.append(EventStudy(term.name, factor.name, reference, shown))
    return found
