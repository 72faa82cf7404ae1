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
        (), "Make a new column from others, as in 'bmi = kg / metres^2'.", value="NAME=EXPR", panel="Columns and rows"
    )
    sheet: str | None = flag(
        None, "The workbook's sheet to read, by name or by number from 1.", value="NAME", shown="the only one"
    )
    delimiter: str | None = flag(
        None, "The character between a text file's fields, or the word tab or space.", value="CHAR", shown="detected"
    )
    decimal: str | None = flag(None, "The decimal mark of a text file, '.' or ','.", value="CHAR", shown="detected")
    encoding: str | None = flag(None, "The encoding of a text file, such as cp1251.", value="NAME", shown="detected")
    skip_rows: int | None = flag(None, "The number of lines to skip above the table.", value="N", shown="detected")
    header: bool | None = flag(
        None, "Take the first row as names, though it looks like data. / Take the first row as data."
    )
    na: tuple[str, ...] = flag((), "Text to read as a missing value, beside the usual markers.", value="TOKEN")
    not_na: tuple[str, ...] = flag(
        (), "A usual marker of missing values, such as NA, to read as a real level.", value="TOKEN"
    )
    labels: bool | None = flag(
        None, "Read a Stata or SPSS file's value labels (the default). / Read the codes in place of their value labels."
    )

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
