from srb_cli.common.arrays import Array

# Whether there is an intercept, the numbers, and each coded term's codes, size and values.
Design = tuple[bool, Array, list[tuple[Array, int, Array | None]]]

def multiply(design: Design, coefficients: Array, out: Array, /) -> None: ...
def add_transposed(design: Design, vector: Array, out: Array, /) -> None: ...
def add_score(
    design: Design,
    coefficients: Array,
    response: Array,
    weights: Array | None,
    offset: Array | None,
    form: tuple[bool, float, float],
    out: Array,
    /,
) -> None: ...
def add_cell_sums(
    design: Design, weights: Array, vector: Array | None, sums: Array, tables: Array | None, /
) -> None: ...
def add_cell_forms(design: Design, middle: Array, tables: Array, out: Array, /) -> None: ...
def scatter(design: Design, weights: Array, out: Array, /) -> None: ...
def count_lines(text: bytes | memoryview, /) -> int: ...
def read_plain(
    text: bytes | memoryview,
    delimiter: bytes,
    kinds: bytes,
    outs: tuple[Array, ...],
    labels: tuple[list[bytes], ...],
    markers: tuple[bytes, ...],
    rows: int,
    longest_line: int,
    /,
) -> bool: ...
