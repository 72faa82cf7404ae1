"""Categories of pandas, polars and Arrow: which columns they are, and the order that their maker gave the levels."""

from collections.abc import Iterable
from typing import Any

from srb_cli.tables.names import tidy


def pandas_categories(schema: Any) -> set[str]:
    """Of an Arrow schema. Parquet stores a category of numbers as plain numbers, with only this to tell."""
    try:
        columns = (schema.pandas_metadata or {}).get("columns", ())
        return {each.get("field_name") or each["name"] for each in columns if each["pandas_type"] == "categorical"}
    except (AttributeError, KeyError, TypeError, ValueError):
        return set()


def spelled(levels: Iterable[object]) -> list[str]:
    return list(dict.fromkeys(tidy(str(level)) for level in levels if level is not None))


def ordered_dictionaries(schema: Any) -> list[str]:
    """Of an Arrow schema. Polars' own Categorical lists its values as it met them, which is no order."""
    return [
        field.name
        for field in schema
        if hasattr(field.type, "index_type")
        and not any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    ]


def arrow_orders(table: Any) -> dict[str, list[str]]:
    return {
        name: spelled(level for chunk in table[name].chunks for level in chunk.dictionary.to_pylist())
        for name in ordered_dictionaries(table.schema)
    }
