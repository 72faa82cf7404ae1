import mmap

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import srb_cli
from srb_cli.common import pages
from tests.support import mixed_table

needs_choice = pytest.mark.skipif(not hasattr(mmap, "MADV_NOHUGEPAGE"), reason="needs a choice of pages")


@pytest.mark.parametrize("shape", [(0, 5), (3, 7), (9, 250_001)])
def test_an_array_is_like_any_other(shape):
    array, values = pages.empty(*shape), np.random.default_rng(0).random(shape)
    array[:] = values
    assert array.flags.c_contiguous and array.flags.aligned
    np.testing.assert_array_equal(array, values)
    for kept in (np.arange(shape[1]) % 50 != 1, np.zeros(shape[1], bool)):
        np.testing.assert_array_equal(pages.compress(array, kept), values[:, kept])


@needs_choice
@pytest.mark.parametrize("share", [0, 0.3, 0.99, 1])
def test_a_matrix_is_compressed_within_its_own_pages(share):
    random = np.random.default_rng(0)
    array, values = pages.empty(9, 250_001), random.random((9, 250_001))
    array[:] = values
    whole = array.reshape(-1)
    for _ in range(2):
        kept = random.random(values.shape[1]) < share
        array, values = pages.compress(array, kept, overwrite=True), values[:, kept]
        np.testing.assert_array_equal(array, values)
    np.testing.assert_array_equal(whole[: values.size], values.ravel())
    # Pages that were given back read as zeros.
    assert not whole[values.size + mmap.PAGESIZE // 8 :].any()


@pytest.mark.parametrize("anova", [False, True])
def test_missing_and_separated_rows_leave_the_others_intact(monkeypatch, anova):
    monkeypatch.setattr(pages, "LARGE_BYTES", 8)
    row = pl.int_range(pl.len())
    table = mixed_table(3000).with_columns(pl.when(row % 7 > 0).then("a"), rare=(row % 5 == 0) & (pl.col("count") == 0))
    result = srb_cli.fit(table, formula="count ~ a + b + rare", family="poisson", anova=anova)

    def fit(formula, rows):
        return smf.glm(formula, rows.to_pandas(), family=sm.families.Poisson()).fit()

    expected = fit("count ~ a + b", table.drop_nulls().filter(~pl.col("rare")))
    np.testing.assert_allclose([each.estimate for each in result.coefficients[:3]], expected.params, 1e-7)
    if anova:
        rise = fit("count ~ a + b", table.drop_nulls()).deviance - expected.deviance
        assert result.anova[-1].statistic == pytest.approx(rise, 1e-7)
