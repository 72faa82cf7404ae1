import inspect

import pandas
import pytest

import srb_cli
from srb_cli.cli.fit import fit as command
from srb_cli.cli.flags import only
from srb_cli.common.options import (
    BootstrapOptions,
    ModelOptions,
    PenaltyOptions,
    QuestionOptions,
    ReadOptions,
    ResourceOptions,
)
from tests.support import assert_same_fit, mixed_table, terms, warning_codes

TABLE = mixed_table().select("a", "region", "real")


def test_the_public_names():
    assert srb_cli.__all__ == [
        "InputError",
        "NoEstimateError",
        "Result",
        "SrbError",
        "__version__",
        "fit",
        "predict",
        "effects",
        "load",
        "validate",
        "models",
        "table",
        "tariff",
    ]
    assert isinstance(srb_cli.fit(TABLE), srb_cli.Result)


def test_the_keywords_and_their_defaults_are_those_declared():
    groups = ModelOptions, PenaltyOptions, BootstrapOptions, QuestionOptions, ReadOptions, ResourceOptions
    declared = {name: option.metadata["default"] for group in groups for name, (option, _) in only(group).items()}
    declared |= {"allow": (), "plot": None}
    keywords = {name: each.default for name, each in inspect.signature(srb_cli.fit).parameters.items()}

    def plain(value):
        return (value[0] if isinstance(value, tuple) else value) if value not in ((), {}) else None

    del keywords["data"]
    assert {name: plain(value) for name, value in keywords.items()} == {
        name: plain(value) for name, value in declared.items()
    }
    flags = {name.removeprefix("no_") for name in inspect.signature(command).parameters}
    assert flags - set(keywords) == {"data", "format", "output", "replicates", "save", "quiet", "strict"}


@pytest.mark.parametrize("convert", ["to_pandas", "to_arrow", "lazy"])
def test_other_data_frames(convert):
    assert_same_fit(srb_cli.fit(getattr(TABLE, convert)()), srb_cli.fit(TABLE))


def test_categories_and_bands_of_pandas_are_levels():
    frame = mixed_table().to_pandas()
    frame["month"], frame["band"] = frame["month"].astype("category"), pandas.cut(frame["b"], [2, 5, 9])
    result = srb_cli.fit(frame, formula="real ~ month + band")
    assert terms(result)[1:] == ["month[2]", "month[3]", "month[4]", "band[(5, 9]]"]
    assert result.data.rows_used == (frame["b"] > 2).sum()


def test_values_in_place_of_a_name():
    with pytest.raises(srb_cli.InputError, match="a column's name"):
        srb_cli.fit(TABLE, weights=TABLE["a"])


def test_exposure_without_a_log_link_is_warned_of():
    assert "exposure_link" in warning_codes(srb_cli.fit(mixed_table(), formula="count ~ a", exposure="years"))


def test_another_seed_gives_other_replicates():
    assert (srb_cli.fit(TABLE, seed=1).replicates != srb_cli.fit(TABLE).replicates).all()
