"""The keys of clusters and absorbed levels, which model files hold, against their definition."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from srb_cli.design.keys import Distinct, label_keys, whole_number_keys
from srb_cli.tables.columns import Coded


def key(text):
    def scrambled(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    return sum(scrambled(256 * place + byte) for place, byte in enumerate(text.encode(), 1)) % 2**64


@given(st.lists(st.text("aé01.-\n", max_size=5).filter(lambda text: ".0" not in text), min_size=1))
def test_labels(each_way, labels):
    expected, labels = [*map(key, labels), key("-12"), key("1.50")], [*labels, "-12.00", "1.50"]
    for held in (labels, pl.Series(labels)):
        assert label_keys(Coded(np.arange(len(labels)), held)).tolist() == expected


@given(
    st.lists(st.integers(-(10**15), 10**15) | st.sampled_from([0, 9, 10, -10, 1000]), min_size=1)
    | st.lists(st.integers(-3, 12), min_size=20)
)
def test_whole_numbers(numbers):
    assert whole_number_keys(np.array(numbers)).tolist() == [key(str(number)) for number in numbers]


@given(st.lists(st.integers(0, 2**64 - 1) | st.sampled_from([0, 2**40, 2**41])))
def test_distinct_keys_keep_their_order(each_way, keys):
    assert Distinct.of(np.array(keys, np.uint64)).keys().tolist() == list(dict.fromkeys(keys))


@pytest.mark.parametrize("kind", [pl.Int8, pl.UInt64, pl.Float64])
def test_codes_in_parquet_are_those_of_a_text_file(tmp_path, kind):
    random = np.random.default_rng(0)
    codes = {
        name: random.choice([2, 10, 33, 100, 127] if kind == pl.UInt64 else [-128, -2, 2, 10, 127], 400)
        for name in "ab"
    }
    table = pl.DataFrame({"y": random.normal(size=400), **codes})
    table.head(200).write_csv(tmp_path / "first.csv")
    table.tail(200).cast({"a": kind, "b": kind}).write_parquet(tmp_path / "second.parquet")
    table.write_csv(tmp_path / "all.csv")
    options = {"formula": "y ~ a", "categorical": "a", "cluster": "b"}
    found = srb_cli.fit([tmp_path / "first.csv", tmp_path / "second.parquet"], **options)
    expected = srb_cli.fit(tmp_path / "all.csv", **options)
    assert found.bootstrap.clusters == 5
    for one, other in zip(found.coefficients, expected.coefficients, strict=True):
        assert (one.term, one.ci_low) == (other.term, pytest.approx(other.ci_low))
