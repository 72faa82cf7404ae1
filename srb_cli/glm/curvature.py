"""The inverse information that steers Newton's steps."""

from dataclasses import field

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.linalg.cholesky import InverseCholesky


@structure
class Curvature:
    """An information matrix, with an L-BFGS update (Nocedal, 1980) for each step taken since it was computed."""

    inverse_factor: InverseCholesky
    diagonal: Array
    weight: float
    history: list[tuple[Array, Array]] = field(default_factory=list)

    def update(self, step: Array, fall_in_score: Array) -> None:
        if step @ fall_in_score > 0:
            self.history.append((step, fall_in_score))

    def solve(self, score: Array) -> Array:
        shares = []
        for step, fall in reversed(self.history):
            shares.append(step @ score / (step @ fall))
            score = score - shares[-1] * fall
        result = self.inverse_factor.solve(score)
        for step, fall in self.history:
            result += (shares.pop() - fall @ result / (step @ fall)) * step
        return result

    def scaled(self, factor: float) -> "Curvature":
        """For `factor` times as many rows."""
        return Curvature(self.inverse_factor.scaled(factor**-0.5), self.diagonal * factor, self.weight * factor)
