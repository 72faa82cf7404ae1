"""A block's rows of the design matrix: dense columns, and codes in place of dummies."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.linalg import sweeps
from srb_cli.linalg.coded import CodedColumns, Joint, StoredColumns, join
from srb_cli.linalg.kernels import SMALL_RESULTS, STRIP, contract, transform, work_space
from srb_cli.linalg.symmetric import Symmetric, spans

FEWEST_STRIPS = 4
TILE_BYTES = 2**20
# Up to this many dummies are written out for a product, which is quicker than importing scipy.
MOST_DUMMIES = 32


def _taken(numbers: Array, rows: Array) -> Array:
    """A column at a time, since `take` would first copy all of a block that is a view."""
    taken = np.empty((len(numbers), len(rows)))
    shuffled = 4 * len(rows) > numbers.shape[1] > 0 and (rows[1:] < rows[:-1]).any()
    for column, out in zip(numbers, taken, strict=True):
        if shuffled:
            # Reading it in order brings it into the cache, in less time than jumping about does.
            column[::8].max()
        column.take(rows, out=out, mode="wrap")
    return taken


class Matrix(StoredColumns):
    """The products of a block's design matrix X. Its columns, in the order stored, are the block columns."""

    @cached_property
    def joints(self) -> list[Joint]:
        return join(self.coded)

    @property
    def _is_swept(self) -> bool:
        """Whether the compiled routines serve. With no coded term, BLAS is as quick."""
        return compiled.available and bool(self.coded)

    def _pairs(self) -> Iterator[tuple[CodedColumns, CodedColumns]]:
        return combinations(self.coded, 2)

    def tiles(self) -> list[slice]:
        """Runs of rows whose dense part stays in the processor's cache between one operation and the next."""
        step = max(TILE_BYTES // (8 * self.dense_width + 1) // STRIP, FEWEST_STRIPS) * STRIP
        return [slice(start, min(start + step, self.rows)) for start in range(0, self.rows or 1, step)]

    def select(self, rows: slice | Array) -> "Matrix":
        """Some of the rows, by a slice, a mask or their indices."""
        # Indexing by an array would lay the result out row by row, and slowly.
        numbers = self.numbers[:, rows] if isinstance(rows, slice) or rows.dtype == bool else _taken(self.numbers, rows)
        return Matrix(self.intercept, numbers, [part.select(rows) for part in self.coded])

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        coded = [
            CodedColumns(np.concatenate(codes), sizes[0], None if values[0] is None else np.concatenate(values))
            for same in zip(*(part.coded for part in parts), strict=True)
            for codes, sizes, values in [zip(*same, strict=True)]
        ]
        return cls(parts[0].intercept, np.hstack([part.numbers for part in parts]), coded)

    def only(self, *coded: CodedColumns) -> "Matrix":
        """The same rows with just these columns."""
        return Matrix(False, self.numbers[:0], coded)

    def compacted(self) -> tuple["Matrix", Array]:
        """Without the cells that hold no row, and the indexes of the columns that stay."""
        coded, columns = [], [np.arange(self.dense_width)]
        for part, span in zip(self.coded, spans(self.dense_width, self.sizes), strict=True):
            present, codes = np.unique(part.codes, return_inverse=True)
            coded.append(CodedColumns(codes, len(present), part.values))
            columns.append(present.astype(np.intp) + span.start)
        return Matrix(self.intercept, self.numbers, coded), np.concatenate(columns)

    def dense(self, scales: Array | None = None, rows: slice = slice(None), out: Array | None = None) -> Array:
        """The dense columns written out, a row for each, with each row of X times its scale."""
        numbers = self.numbers[:, rows]
        out = np.empty((self.dense_width, numbers.shape[1])) if out is None else out
        out[: int(self.intercept)] = 1 if scales is None else scales[rows]
        if scales is None:
            out[int(self.intercept) :] = numbers
        else:
            np.multiply(numbers, scales[rows], out=out[int(self.intercept) :])
        return out

    def times(self, coefficients: Array) -> Array:
        """X coefficients, for a vector (block columns,) or a matrix (block columns, any)."""
        if self._is_swept and coefficients.ndim == 1:
            return sweeps.times(self, coefficients)
        result = self.numbers.T @ coefficients[int(self.intercept) : self.dense_width]
        if self.intercept:
            result += coefficients[0]
        if self.coded:
            self._add_cells([coefficients[span] for span in spans(self.dense_width, self.sizes)], result)
        return result

    def product_bounds(self, coefficients: Array) -> Array:
        """For each row, a bound on its products with all the columns of a matrix, for the cost of one product."""
        bounds, constants = np.abs(coefficients).max(axis=1), coefficients[0].copy()
        for part, span in zip(self.coded, spans(self.dense_width, self.sizes), strict=True):
            if self.intercept and part.values is None:
                # What most levels share with each other cancels against the intercept.
                constants += (usual := np.sort(coefficients[span], axis=0)[part.size // 2])
                bounds[span], bounds[0] = np.abs(coefficients[span] - usual).max(axis=1), np.abs(constants).max()
        return self.absolute.times(bounds)

    @cached_property
    def absolute(self) -> "Matrix":
        coded = [part if part.values is None else part._replace(values=np.abs(part.values)) for part in self.coded]
        return Matrix(self.intercept, np.abs(self.numbers), coded)

    def _add_cells(self, values: Sequence[Array], result: Array) -> None:
        for joint in self.joints:
            result += joint.cells.look_up(joint.broadcast(values))

    def _cell_sums(self, vector: Array) -> list[Array]:
        return [margin for joint in self.joints for margin in joint.margins(joint.cells.sum(vector))]

    def transposed_times(self, vector: Array) -> Array:
        """X' vector, in block columns."""
        if self._is_swept or sweeps.serves_dense(self):
            return sweeps.transposed_times(self, vector)
        total = [vector.sum()] if self.intercept else []
        return np.concatenate([total, contract(self.numbers, vector[None])[:, 0], *self._cell_sums(vector)])

    def diagonal_of(self, term: int, weights: Array) -> Array:
        """One coded term's part of the diagonal of X'WX."""
        part = self.coded[term]
        return self.only(part).transposed_times(part.weigh(weights))

    def project(self, weights: Array, vectors: Array) -> Array:
        """X' diag(weights) vectors, (block columns, any), for vectors (rows, any)."""
        parts = [self.dense(weights) @ vectors]
        for part in self.coded:
            if part.size <= MOST_DUMMIES:
                parts.append(part.to_array(weights) @ vectors)
                continue
            from scipy.sparse import csc_array

            entries = (part.weigh(weights), part.codes, np.arange(self.rows + 1))
            parts.append(csc_array(entries, shape=(part.size, self.rows)) @ vectors)
        return np.concatenate(parts) if self.coded else parts[0]

    def gram(self, weights: Array | None) -> Symmetric:
        """X'WX, for weights that are not negative."""
        weights = np.ones(self.rows) if weights is None else weights
        return self._with_coded(self._dense_gram(weights, None, signed=False)[:-1], weights, None)[0]

    def gram_and_product(self, weights: Array, vector: Array, *, signed: bool = False) -> tuple[Symmetric, Array]:
        """X'WX and X' times a vector, in one sweep. Unless `signed`, every weight is above zero."""
        dense = self._dense_gram(weights, vector, signed=signed)
        gram, by_cell = self._with_coded(dense[:-1], weights, vector)
        return gram, np.concatenate([dense[-1], *by_cell])

    def _dense_gram(self, weights: Array, vector: Array | None, *, signed: bool) -> Array:
        """With a last row for the vector."""
        if sweeps.serves_dense(self):
            return sweeps.dense_gram(self, weights, vector)
        width, tiles = self.dense_width, self.tiles()
        # With the weights' roots on both sides, one copy serves as both, and for many columns BLAS sees the symmetry.
        scales = weights if signed else np.sqrt(weights)
        extra = vector if signed or vector is None else vector / scales
        # The spare row also keeps NumPy from seeing the symmetry of few columns, for which BLAS's routine is slow.
        gram, space = np.zeros((width + 1, width)), work_space(width + 1, tiles[0].stop)
        for rows in tiles:
            scaled = space[:, : rows.stop - rows.start]
            self.dense(scales, rows, scaled[:width])
            scaled[width] = 0 if extra is None else extra[rows]
            if signed:
                gram += contract(scaled, self.dense(None, rows))
            elif gram.size > SMALL_RESULTS:
                gram += (scaled @ scaled.T)[:, :width]
            else:
                gram += contract(scaled, scaled[:width])
        return gram

    def _with_coded(self, dense: Array, weights: Array, vector: Array | None) -> tuple[Symmetric, list[Array]]:
        """X'WX from its dense part, and the coded terms' products with the vector."""
        if self._is_swept:
            return sweeps.with_coded(self, dense, weights, vector)
        tables = tuple(first.cross(second).sum(weights).reshape(first.size, -1) for first, second in self._pairs())
        plain = all(part.values is None for part in self.coded)
        if tables and plain:
            sums = [tables[0].sum(axis=1), *(table.sum(axis=0) for table in tables[: len(self.coded) - 1])]
        else:
            sums = self._cell_sums(weights)
        diagonals = sums if plain else [part.sum(part.weigh(weights)) for part in self.coded]
        by_number = [
            margin for joint in self.joints for margin in joint.margins(self._number_sums(joint.cells, weights))
        ]
        crosses = tuple(np.vstack([*[own] * self.intercept, rest]) for own, rest in zip(sums, by_number, strict=True))
        gram = Symmetric(dense, crosses, tuple(diagonal.copy() for diagonal in diagonals), tables)
        return gram, [] if vector is None else self._cell_sums(vector)

    def _has_few_cells(self, cells: CodedColumns) -> bool:
        """Products with all the cells are then quicker than a sum or a look-up for each number column."""
        return cells.size <= min(len(self.numbers), MOST_DUMMIES)

    def _number_sums(self, cells: CodedColumns, weights: Array) -> Array:
        if self._has_few_cells(cells):
            return contract(self.numbers, cells.to_array(weights))
        return np.array([cells.sum(column * weights) for column in self.numbers]).reshape(-1, cells.size)

    def quadratic_forms(self, middle: Symmetric) -> Array:
        """x' M x for each row x."""
        if self._is_swept:
            plain = Matrix(self.intercept, self.numbers, [])
            sweeps.add_coded_forms(self, middle, forms := plain.quadratic_forms(Symmetric(middle.dense, (), (), ())))
            return forms
        first, result = int(self.intercept), np.empty(self.rows)
        # A row's form is the numbers' products with these, and with an intercept one term more.
        mixing = middle.dense[:, first:].copy()
        mixing[:first] *= 2
        crosses = [2 * cross.T for cross in middle.crosses]
        lookups = [(joint.cells, np.ascontiguousarray(joint.broadcast(crosses).T)) for joint in self.joints]
        tiles = self.tiles()
        space = work_space(len(mixing), tiles[0].stop)
        for rows in tiles:
            partial = transform(mixing, self.numbers[:, rows], space[:, : rows.stop - rows.start])
            for whole, lookup in lookups:
                if not self._has_few_cells(whole):
                    cells = whole.select(rows)
                    partial += cells.weigh(lookup.take(cells.codes, axis=1, mode="wrap"))
            np.einsum("ij,ij->j", partial[first:], self.numbers[:, rows], out=result[rows])
            if self.intercept:
                result[rows] += partial[0]
        if self.intercept:
            result += middle.dense[0, 0]
        for cells, lookup in lookups:
            if self._has_few_cells(cells):
                products = lookup[first:].T @ self.numbers + lookup[:first].sum(axis=0)[:, None]
                result += cells.weigh(products[cells.codes, np.arange(self.rows)])
        for joint in self.joints:
            result += joint.cells.weigh(joint.cells.look_up(joint.broadcast(middle.diagonals)))
        for (one, other), table in zip(self._pairs(), middle.tables, strict=True):
            result += one.cross(other).look_up(2 * table.ravel())
        return result

    def to_array(self) -> Array:
        """With dummies written out, a row for each column of X. For the QR path only."""
        return np.concatenate([self.dense(), *(part.to_array(np.ones(self.rows)) for part in self.coded)])
