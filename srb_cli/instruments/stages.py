"""The two stages, each as a plain linear fit, so that every kind of errors applies to them as it stands.

The response is first regressed on all columns: exogenous, endogenous and instruments. That fit absorbs the fixed
effects and finds aliased columns. In its whitened coordinates each column is a short vector with the same inner
products, so the projections of two-stage least squares need no pass over the rows.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, NoEstimateError, counted, listed
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.layout import Layout
from srb_cli.design.specification import Instruments
from srb_cli.engine.base import Chunk
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model

# What other columns leave of a column counts only if it has at least this fraction of its length.
LEAST_REMAINDER = 1e-5


def _rewrite(mixing: Array, own: float, replaced: Array | None, chunk: Chunk, blocks: list[Block]) -> Chunk:
    """`mixing` gives what is added to `own` times the response and the offset, and then the new columns.

    Those take the rows `replaced` of the chunk's numbers or, with None, the place of all columns.
    """
    response, offset, *columns = np.hstack([block.matrix.times(mixing).T for block in blocks])
    if own:
        response += own * np.concatenate([block.response for block in blocks])
        offset += own * chunk.get("offset", 0)
    numbers = np.array(columns) if replaced is None else chunk["numbers"]
    if replaced is not None and len(replaced):
        (numbers := numbers.copy())[replaced] = columns
    return chunk | {"response": response, "offset": offset, "numbers": numbers}


class Stages:
    """Vectors are in the whitened coordinates of the fit on all columns, and stand for centred columns."""

    def __init__(self, whole: Fit, aliases: Array, roles: Instruments, layout: Layout) -> None:
        """`aliases` are the combinations of layout columns that vanish, and `layout` lacks the instruments."""
        self._whole, self._layout, basis = whole, layout, whole.data.basis
        self._to_parameters, self.names = whole.inverse_factor.transposed(), basis.layout.names
        self._vectors = np.zeros((basis.size, len(self.names)))
        self._vectors[:, basis.columns] = np.linalg.solve(self._to_parameters, basis.whiten(np.eye(basis.size)))
        self.response = np.linalg.solve(self._to_parameters, whole.solution.estimate)

        # Layout columns. Those of the structural equation are in the order of the parameters.
        self._structural = basis.columns[basis.columns < len(layout.names)]
        self._is_endogenous = np.isin(layout.terms[self._structural], roles.endogenous)
        self.endogenous, exogenous = (
            np.sort(self._structural[self._is_endogenous]),
            self._structural[~self._is_endogenous],
        )
        self._first_columns, span = self._usable(
            aliases, [*exogenous, *basis.columns[basis.columns >= len(layout.names)]]
        )
        self.instruments = np.sort(self._first_columns[self._first_columns >= len(layout.names)])
        self.redundant = self.named(np.setdiff1d(np.arange(len(layout.names), len(self.names)), self.instruments))
        self._check_counts()

        columns = self._vectors[:, self._structural]
        self._fitted = np.where(self._is_endogenous, span @ (span.T @ columns), columns)
        self._check_rank()
        axes, triangle = np.linalg.qr(self._fitted)
        self._estimates = np.linalg.solve(triangle, axes.T @ self.response)
        # X beta, with the endogenous columns themselves.
        self.explained = columns @ self._estimates

    def vector(self, column: int) -> Array:
        return self._vectors[:, column]

    def estimate(self, column: int) -> float:
        return float(self._estimates[self._structural == column][0])

    def unexplained(self, index: int) -> Array:
        """An endogenous column, less its two-stage regression on the other columns."""
        others = self._structural != (column := self.endogenous[index])
        axes, triangle = np.linalg.qr(self._fitted[:, others])
        slopes = np.linalg.solve(triangle, axes.T @ self.vector(column))
        return np.asarray(self.vector(column) - self._vectors[:, self._structural[others]] @ slopes)

    def _usable(self, aliases: Array, columns: list[int]) -> tuple[Array, Array]:
        """The first stage's columns, in the order of the parameters, and orthonormal axes for what they span.

        An instrument was left out of the whole fit if it is a combination that holds endogenous columns, as age is of
        schooling and experience. The first stage needs it back.
        """
        span, dropped = np.linalg.qr(self._vectors[:, columns])[0], self._whole.aliased
        if any(column >= len(self._layout.names) for column in dropped):
            parts = np.linalg.solve(aliases[:, dropped], aliases)
            parts[:, 0] *= not self._layout.predictors.intercept
            self._vectors[:, dropped] = -self._vectors @ parts.T
        for column in (each for each in dropped if each >= len(self._layout.names)):
            rest = self.vector(column) - span @ (span.T @ self.vector(column))
            if (length := np.linalg.norm(rest)) > LEAST_REMAINDER * np.linalg.norm(self.vector(column)):
                span, columns = np.column_stack([span, rest / length]), [*columns, column]
        return np.array(sorted(columns, key=self._whole.data.basis.layout.stored.__getitem__), np.intp), span

    def _check_counts(self) -> None:
        if not len(self.endogenous):
            raise NoEstimateError(
                "The endogenous terms are combinations of the other terms or of the absorbed effects, so there is "
                "nothing to instrument. Leave out the terms that determine them."
            )
        if len(self.instruments) < len(self.endogenous):
            raise InputError(
                f"The model has {counted(len(self.endogenous), 'endogenous column')} and "
                f"{counted(len(self.instruments), 'instrument')}, and needs an instrument for each. "
                + (f"Other terms or absorbed effects already hold {listed(self.redundant)}. " if self.redundant else "")
                + "Add instruments after the last ~."
            )

    def _check_rank(self) -> None:
        order = np.argsort(self._is_endogenous, kind="stable")
        fitted, own = (
            np.abs(np.linalg.qr(each[:, order])[1].diagonal())
            for each in (self._fitted, self._vectors[:, self._structural])
        )
        if len(lost := self._structural[order][fitted < LEAST_REMAINDER**2 * own]):
            raise NoEstimateError(
                f"The instruments predict nothing of {listed(self.named(lost))} beyond the other terms, so the model "
                "is not identified. Add an instrument that does."
            )

    def named(self, columns: Array) -> list[str]:
        return [self.names[column] for column in columns]

    def second(self) -> Fit:
        """The regression on the fitted columns. With the rest of X b as its offset, its residuals are y - X b."""
        offset, width = self.explained - self._fitted @ self._estimates, len(self._layout.names)
        fit = self._fit(self._layout, self._structural, self._fitted, self._is_endogenous, 1, [0 * offset, offset])
        # No combination of the structural columns alone has a part in an instrument.
        aliases = fit.aliases[~fit.aliases[:, width:].any(axis=1), :width]
        aliased = [column for column in fit.aliased if column < width]
        return replace(fit, aliases=aliases, recessions=fit.recessions[:, :width], aliased=aliased)

    @property
    def structural_slopes(self) -> Array:
        """The second stage's estimates, in the parameters of the fit on all columns."""
        return np.asarray(self._to_parameters @ self.explained)

    @contextmanager
    def on_instruments(self, own: float, added: Array) -> Iterator[Fit]:
        """The regression of `own` times the response, plus a vector, on the exogenous columns and the instruments."""
        columns, layout = self._first_columns, self._whole.data.basis.layout
        fit = self._fit(
            layout, columns, self._vectors[:, columns], np.zeros(len(columns), bool), own, [added, 0 * added]
        )
        with closing(fit.data.store):
            yield fit

    def _fit(
        self, layout: Layout, columns: Array, vectors: Array, new: Array, own: float, added: Sequence[Array]
    ) -> Fit:
        """The fit on the vectors, named as these layout columns. Only the `new` ones differ from those columns."""
        whole, data = self._whole, self._whole.data
        basis, (axes, triangle) = Basis(layout, data.basis.centres, columns), np.linalg.qr(vectors)
        start = axes.T @ (own * self.response + added[0] - added[1])
        if data.basis.projected or (basis.stored[new] >= layout.dense_width).any():
            # Fitted levels are no longer codes, and absorbed effects have left none.
            uncentred = np.eye(len(columns))
            if layout.predictors.intercept and not data.basis.projected:
                uncentred[0, : basis.dense_size] += basis.dense_centres
            basis, written, replaced = replace(basis, r_factor=triangle @ uncentred, projected=True), axes, None
        else:
            written, replaced = vectors[:, new], basis.stored[new] - layout.predictors.intercept
            start = np.linalg.solve(triangle, start)
        mixing = data.basis.expand(self._to_parameters @ np.column_stack([*added, written]))
        rows = data.rewritten(partial(_rewrite, mixing, own, replaced)).with_plain_response()
        fit = fit_model(replace(rows, basis=basis, counted=data.counted), whole.model, whole.responses, start=start)
        return replace(whole, data=fit.data, solution=fit.solution)
