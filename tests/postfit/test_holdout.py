import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.support import column, mixed_table, warning_codes

TABLE = mixed_table(3000)


def test_the_fit_and_the_validation_share_no_row():
    """Each response is a power of two, so a mean tells which rows went into it."""
    table = pl.DataFrame({"y": 2.0 ** np.arange(30), "part": np.arange(30) % 3})
    result = srb_cli.fit(table, formula="y ~ 1", holdout=0.3, where="part > 0")
    (held,) = result.validation.calibration
    fitted, validated = round(column(result)[0] * result.data.rows_used), round(held.actual * held.rows)
    assert not fitted & validated and fitted | validated == table.filter(pl.col("part") > 0)["y"].sum()
    assert result.data.rows_dropped == {"missing": 0, "where": 10, "holdout": held.rows}


def test_clusters_stay_whole():
    table = pl.DataFrame({"y": 2.0 ** (np.arange(120) % 30), "firm": np.arange(120) % 30})
    result = srb_cli.fit(table, formula="y ~ 1", holdout=0.4, cluster="firm")
    (held,) = result.validation.calibration
    firms = round(held.actual * held.rows / 4)
    assert (
        firms.bit_count() * 4 == held.rows and round(column(result)[0] * result.data.rows_used / 4) == 2**30 - 1 - firms
    )


@pytest.mark.parametrize("cluster", [(), "firm"])
def test_the_share_is_the_same_however_the_table_is_cut(tmp_path, cluster):
    TABLE[:1234].write_csv(tmp_path / "a.csv")
    TABLE[1234:].write_parquet(tmp_path / "b.parquet")
    options = {"formula": "binary ~ ns(a, df = 2) + region", "family": "logistic", "holdout": 0.25, "cluster": cluster}
    whole, cut = (
        srb_cli.fit(TABLE, **options),
        srb_cli.fit([tmp_path / "a.csv", tmp_path / "b.parquet"], memory="1MB", **options),
    )
    np.testing.assert_allclose(cut.validation.to_frame()[:, 1:], whole.validation.to_frame()[:, 1:], 1e-7)
    assert abs(whole.validation.data.rows_used - 750) < (450 if cluster else 75)
    assert srb_cli.fit(TABLE, seed=1, **options).validation.metrics != whole.validation.metrics


@pytest.mark.parametrize(
    "options, message",
    [
        ({"holdout": 1e-9}, "no row to validate"),
        ({"holdout": 20}, "between 0 and 1"),
        ({"holdout": 0.2, "counts": "weight"}, "behind a count"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(TABLE, formula="real ~ a", **options)


@pytest.mark.parametrize("cluster", [(), "firm"])
def test_either_side_can_be_reached_again_from_the_saved_model(tmp_path, cluster):
    (table := TABLE.with_row_index()).write_csv(path := tmp_path / "table.csv")
    result = srb_cli.fit(table, formula="real ~ a", holdout=0.3, where="b > 2", cluster=cluster, seed=5)
    result.save(model := tmp_path / "model.srb")
    held, fitted = (srb_cli.predict(model, path, rows=side, keep="index")["index"] for side in ("held", "fitted"))
    assert sorted([*held, *fitted]) == table.filter(pl.col("b") > 2)["index"].to_list()
    np.testing.assert_allclose(column(srb_cli.fit(table[fitted], formula="real ~ a")), column(result))
    again = srb_cli.validate(model, path, rows="held")
    np.testing.assert_allclose(again.to_frame()[:, 1:], result.validation.to_frame()[:, 1:])
    warned = ["training_rows" in warning_codes(srb_cli.validate(model, path, rows=rows)) for rows in (None, "all")]
    assert warned == [True, False]
    other = srb_cli.fit(table, formula="real ~ b", holdout=0.3, cluster=cluster)
    assert "holdout_differs" in warning_codes(srb_cli.validate(model, path, rows="held", against=other))


@pytest.mark.parametrize("table, message", [(TABLE.head(2999), "3,000 rows"), (TABLE.sort("a"), "another order")])
@pytest.mark.parametrize("response", ["binary", "kind"])
def test_another_table_has_no_held_rows(table, message, response):
    result = srb_cli.fit(TABLE, formula=f"{response} ~ a", family="logistic", holdout=0.3, resamples=200)
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.validate(result, table, rows="held")
