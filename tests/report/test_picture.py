from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import srb_cli
from srb_cli.report.pictures.fit import draw_fit, ratio_ticks
from tests.support import mixed_table


def drawn(result):
    draw_fit(figure := Figure(), result)
    return figure.axes


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def points(axes, marker="o"):
    return [float(line.get_xdata()[0]) for line in axes.lines if line.get_marker() == marker]


def test_a_treatment_is_not_dropped_in_favour_of_dummies():
    random = np.random.default_rng(0)
    state, treated = np.arange(600) % 60, random.integers(0, 2, 600)
    table = pl.DataFrame({"state": state, "treated": treated, "y": 5 * state + random.normal(size=600)})
    table = table.with_columns(arm=pl.Series(random.choice(["p", "q"], 600)))
    found = labels(drawn(srb_cli.fit(table, formula="y ~ C(state) + treated + arm"))[0])
    assert len(found) == 40 and found[-2:] == ["treated", "arm[q]"]


def test_a_slope_in_small_units_is_far_from_the_zero_line():
    table = mixed_table().with_columns(pl.col("a") * 1e5)
    axes = drawn(srb_cli.fit(table, formula="real ~ a + region"))[0]
    assert points(axes)[0] > 0.3 * np.ptp(axes.get_xlim())
    assert "its own scale" in axes.get_xlabel() and list(axes.get_xticks()) == [0]


def test_the_picture_follows_exp_show_and_estimate():
    asked = {"exp": True, "show": "region", "estimates": "lift = exp(a)"}
    result = srb_cli.fit(mixed_table(), formula="binary ~ a + region", family="logistic", **asked)
    terms, estimate = drawn(result)
    assert labels(terms) == ["region[north]", "region[west]"] and terms.get_xlabel().startswith("Odds ratio")
    # Read off the axis, as a person would.
    ratios = [float(label.get_text()) for label in terms.get_xticklabels()]
    assert len(ratios) > 2 and np.log(ratios) == pytest.approx(terms.get_xticks())
    assert points(terms) == [each.estimate for each in result.coefficients[2:]]
    assert labels(estimate) == ["lift"] and points(estimate) == pytest.approx([np.exp(result.coefficients[1].estimate)])


def test_ratios_share_one_axis_however_unlike_they_are():
    table = mixed_table().with_columns(pl.col("a") * 1e5)
    result = srb_cli.fit(table, formula="binary ~ a + region", family="logistic", exp=True)
    (axes,) = drawn(result)
    assert points(axes) == [each.estimate for each in result.coefficients[1:]] and len(axes.get_xticks()) > 2


@pytest.mark.parametrize("span", [(0.7, 1.02), (0.99, 1.3), (0.9998, 1.0007), (0.4, 1.6), (0.2, 9), (1e-6, 40)])
def test_a_ratio_of_one_has_a_tick(span):
    ratio_ticks(axes := Figure().add_subplot(xlim=np.log(span)))
    assert min(abs(axes.get_xticks())) < 1e-12 and len(axes.get_xticks()) > 2


def test_the_root_is_drawn_on_request():
    titles = [axes.get_title("left") + axes.get_title() for axes in drawn(srb_cli.fit(mixed_table(), roots="l2"))]
    assert len(titles) == 2 and "The root in 1,000 resamples" in titles


def test_an_infinite_end_and_no_interval():
    result = srb_cli.fit(mixed_table(), formula="real ~ a + b")
    _, a, b = result.coefficients
    changed = [replace(a, ci_high=np.inf), replace(b, std_error=None, ci_low=None, ci_high=None, interval=None)]
    axes = drawn(replace(result, coefficients=changed))[0]
    assert points(axes, ">") == [axes.get_xlim()[1]] and len(points(axes)) == 2
    first, second = labels(axes.child_axes[0])
    assert first.endswith("to inf)") and second.endswith("(no interval)")
