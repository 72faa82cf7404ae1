import inspect

import pytest

import srb_cli
from srb_cli.cli.fit import fit as command
from tests.support import assert_same_fit, mixed_table

TABLE = mixed_table().select("a", "region", "real")


def test_the_public_names():
    assert srb_cli.__all__ == ["InputError", "NoEstimateError", "Result", "SrbError", "__version__", "fit", "predict"]
    assert isinstance(srb_cli.fit(TABLE), srb_cli.Result)


def test_every_flag_that_is_not_about_output_is_a_keyword():
    flags = {name.removeprefix("no_") for name in inspect.signature(command).parameters}
    outputs = {"format", "output", "replicates", "save", "plot", "quiet", "strict"}
    assert flags - outputs == set(inspect.signature(srb_cli.fit).parameters)


@pytest.mark.parametrize("convert", ["to_pandas", "to_arrow", "lazy"])
def test_other_data_frames(convert):
    assert_same_fit(srb_cli.fit(getattr(TABLE, convert)()), srb_cli.fit(TABLE))


def test_another_seed_gives_other_replicates():
    assert (srb_cli.fit(TABLE, seed=1).replicates != srb_cli.fit(TABLE).replicates).all()
