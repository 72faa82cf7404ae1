"""Bounds set well above real use, so that a slip is refused before it exhausts the machine."""

TERMS = 20_000
RANDOM_LEVELS = 1_000_000
LINE_BYTES = 8 * 2**20
EXPRESSION_CHARACTERS = 100_000
EXPRESSION_DEPTH = 200
FORMULA_TERMS = 20_000
REPLICATE_VALUES = 200_000_000
THREADS = 1024
GROUPS = 20_000
