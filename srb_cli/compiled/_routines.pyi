from srb_cli.common.arrays import Array

# Whether there is an intercept, the numbers, and each coded term's codes, size and values.
Design = tuple[bool, Array, list[tuple[Array, int, Array | None]]]
# A sparse matrix by rows: where each row's entries start, their columns and their values.
Rows = tuple[Array, Array, Array]
Shape = tuple[int, ...]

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
    term: int,
    diagonal: Array | None,
    /,
) -> None: ...
def add_cell_sums(
    design: Design, weights: Array, vector: Array | None, sums: Array, tables: Array | None, /
) -> None: ...
def add_cell_forms(design: Design, middle: Array, tables: Array, out: Array, /) -> None: ...
def scatter(design: Design, weights: Array, out: Array, /) -> None: ...
def evaluate_rows(
    design: Design,
    coefficients: Array,
    response: Array,
    weights: Array | None,
    offset: Array | None,
    logistic: bool,
    clipping: float,
    out: Array,
    totals: Array,
    /,
) -> None: ...
def has_wide_vectors() -> bool: ...
def add_fold(design: Design, weights: Array, slot: int, slots: int, out: Array, /) -> None: ...
def add_gram(design: Design, weights: Array, vector: Array | None, out: Array, /) -> None: ...
def single_precision_forms(design: Design, middle: Array, forms: Array, /) -> None: ...
def sparse_product(left: Rows, right: Array, shape: Shape, out: Array, /) -> None: ...
def add_sparse_pairs(left: Rows, right: Rows, width: int, out: Array, /) -> None: ...
def compress_rows(
    entries: list[tuple[Array, Array, Array]], width: int, starts: Array, columns: Array, values: Array, /
) -> None: ...
def add_level_products(
    codes: Array,
    codes_shape: Shape,
    weights: Array | None,
    values: Array,
    shape: Shape,
    out: Array,
    /,
) -> None: ...
def add_to_levels(
    codes: Array, codes_shape: Shape, weights: Array | None, columns: Array, out: Array, shape: Shape, /
) -> None: ...
def add_from_levels(
    codes: Array, codes_shape: Shape, weights: None, out: Array, values: Array, shape: Shape, /
) -> None: ...
def eliminate_largest(
    largest: Array,
    others: Array,
    others_shape: Shape,
    weights: Array | None,
    diagonal: Array,
    own: Array,
    values: Array,
    shape: Shape,
    out: Array,
    /,
) -> None: ...
def connect_nodes(tails: Array, heads: Array, nodes: int, out: Array, /) -> None: ...
def hash_texts(text: bytes, lengths: Array, out: Array, /) -> None: ...
def distinct_keys(keys: Array, out: Array, /) -> int: ...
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
