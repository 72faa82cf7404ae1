"""How the rows of the table are folded into slots."""

from srb_cli.bootstrap.draws import Seed, fold_signs
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.linalg.sums import GroupSums, Shape


@structure
class Folding:
    shape: Shape
    # The seed of the rows' random signs, if they have any.
    signs: Seed | None

    @classmethod
    def of(cls, data: Data, slots: int, signs: Seed | None) -> "Folding":
        return cls(Shape.of(slots, data.rows, data.basis.dense_width, data.basis.sizes), signs)

    def fold(self, block: Block, scales: Array) -> GroupSums:
        if self.signs is not None:
            scales = scales * fold_signs(self.signs, block.first_row, len(scales))
        return GroupSums.folding(self.shape, block.matrix, scales, block.first_row)
