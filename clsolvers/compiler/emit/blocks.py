"""A form whose large reductions are cut into blocks of rows, so that lanes share one evaluation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from clsolvers.compiler.emit.forms import Form
from clsolvers.compiler.graph import large_sums
from clsolvers.compiler.graph.large_sums import Column, NotByRowsError
from clsolvers.compiler.graph.nodes import Graph, Node, Ref


class Blocks(NamedTuple):
    """A `number` of blocks of `length` rows each, from row `first` on. The form's further outputs are the
    totals of one block."""

    form: Form
    columns: list[Column]
    first: int
    number: int
    length: int


class Stage(NamedTuple):
    """Reductions over the same rows. Each total has its operation."""

    blocks: list[Blocks]
    operations: list[str]


class BlockedForm:
    """Each stage, and then `finish`, reads the variables followed by the totals so far.

    Blocks are short enough to give `lanes` lanes several each.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Ref], lanes: int) -> None:
        dim, known = graph.input.size, list[Node]()
        self.stages: list[Stage] = []
        for group in large_sums.stages(outputs):
            rows, blocks = math.prod(group[0].detail[1]), []
            usual = 1 << min(max((rows // (8 * lanes)).bit_length() - 1, 4), 10)
            whole, rest = divmod(rows, usual)
            for first, count, length in ((0, whole, usual), (rows - rest, rest, 1)):
                if count:
                    totals, columns = large_sums.over_a_block(graph, group, length)
                    form = Form([graph.literal(0), totals], dim, length * len(columns), known)
                    blocks.append(Blocks(form, columns, first, count, length))
            self.stages.append(Stage(blocks, [n.detail[0] for n in group for _ in range(n.size)]))
            known += group
        self.finish = Form(outputs, dim, given=known)
        every = [blocks for stage in self.stages for blocks in stage.blocks]
        forms = [self.finish, *(blocks.form for blocks in every)]
        if not every or any(
            f.largest_array >= large_sums.LARGE_FROM or not f.is_interpretable for f in forms
        ):
            raise NotByRowsError
        self.cost = self.finish.cost + sum(blocks.number * blocks.form.cost for blocks in every)
