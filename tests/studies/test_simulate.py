import numpy as np
import pytest
from scipy.stats import chi

from srb_cli.studies.designs import Design
from srb_cli.studies.truth import refit_together
from tests.dense import DenseFit

SMALL = ["-n", 3000, "-p", 6, "--datasets", 3, "--repeats", 4, "--gammas", "0.7,0.9", "--format", "json"]


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_refits_are_maximum_likelihood_fits(family):
    random = np.random.default_rng(0)
    design = Design.draw(family, 2000, 5, random, intercept=False, pareto="classic")
    responses = design.responses(random, 3)
    information = DenseFit(design.columns.T, responses[0], family).information
    estimates, converged = refit_together(design, np.linalg.inv(np.linalg.cholesky(information)), responses)
    expected = [DenseFit(design.columns.T, response, family).estimates for response in responses]
    assert converged.all()
    np.testing.assert_allclose(estimates, expected, 0, 1e-6)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_the_pivot_has_a_chi_distribution_and_every_method_finds_it(srb, family):
    result = srb("simulate", "--family", family, "--root", "pivot", "--quantile", 0.9, "-R", 400, *SMALL).result
    assert result["truth"][0]["quantile"] == pytest.approx(chi.ppf(0.9, 6), 0.025)
    assert [row["method"] for row in result["rows"]] == ["rb", "srb", "srb", "subsample", "subsample"]
    assert all(0 < row["error_mean"] < 8 for row in result["rows"])


def test_with_an_intercept_only_the_calibrated_fold_is_near_the_truth(srb):
    flags = ["--family", "logistic", "--intercept", "--fold", "paper", "--fold", "calibrated"]
    errors = {(row["fold"], row["gamma"]): row["error_mean"] for row in srb("simulate", *flags, *SMALL).result["rows"]}
    assert errors["paper", 0.7] > 25 and errors["calibrated", 0.7] < 8
