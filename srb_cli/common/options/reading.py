"""How a table is read."""

import codecs
from collections.abc import Mapping
from typing import cast

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.common.options.declaration import flag, make_tuples, require

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "pipe": "|"}
DELIMITER_NAMES |= {"space": " ", "blank": " ", "blanks": " ", "whitespace": " "}
ONLY_TEXT = "define takes each expression as text, as in {'bmi': 'kg / metres^2'}, and not a column's values."


@structure
class ReadOptions:
    PANEL = "Reading"

    define: tuple[str, ...] = flag(
        (), "A new column, as in 'bmi = kg / metres^2'. Repeatable.", value="NAME=EXPR", panel="Columns and rows"
    )
    sheet: str | None = flag(None, "Of a workbook: its name, or its place from 1.", value="NAME", shown="the only one")
    delimiter: str | None = flag(None, "A character, tab or space.", value="CHAR", shown="detected")
    decimal: str | None = flag(None, "The decimal mark, . or ,", value="CHAR", shown="detected")
    encoding: str | None = flag(None, "Such as cp1251.", value="NAME", shown="detected")
    skip_rows: int | None = flag(None, "Lines above the table.", value="N", shown="detected")
    header: bool | None = flag(None, "The first row is names, though they look like data. / The first row is data.")
    na: tuple[str, ...] = flag((), "One more missing-value marker.", value="TOKEN")
    not_na: tuple[str, ...] = flag((), "A marker that is a real level in text columns.", value="TOKEN")
    labels: bool | None = flag(None, "Value labels are levels (the default). / Read the codes, not their value labels.")

    def __post_init__(self) -> None:
        if self.sheet is not None:
            object.__setattr__(self, "sheet", str(self.sheet))
        if isinstance(define := cast(object, self.define), Mapping):
            texts = [f"`{str(name).replace('`', '``')}` = {expression}" for name, expression in define.items()]
            require(all(isinstance(each, str | int | float) for each in define.values()), ONLY_TEXT)
            object.__setattr__(self, "define", texts)
        make_tuples(self, "define", "na", "not_na")
        if self.delimiter is not None:
            delimiter = DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            require(
                len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n\0',
                f"--delimiter {quoted(delimiter)} must be one ASCII character, 'tab' or 'space'.",
            )
            object.__setattr__(self, "delimiter", delimiter)
        require(self.decimal in (None, ".", ","), f"--decimal {quoted(self.decimal)} must be '.' or ','.")
        require((self.skip_rows or 0) >= 0, "--skip-rows cannot be negative.")
        for token in set(self.na) & set(self.not_na):
            raise InputError(f"{quoted(token)} is given to both --na and --not-na. Keep one.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {quoted(self.encoding)} is not known. Try utf-8 or cp1252.") from None
