"""Loops as nodes.

A body is ordinary nodes that read `carried` leaves. Whatever it reads that does not depend on those
is an operand of the `loop` node, and is computed once. `outcome` nodes stand for the results.

A counted loop takes a fixed number of turns. It can read an array a slice a turn, and collect one.
Any other loop runs in each lane for as long as its first carried value is 1.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from clsolvers.compiler.graph.nodes import Graph, Node, Ref, Shape

# What a loop and those inside it may spend on one evaluation, in vector additions. A turn counts
# for at least LEAST_PRICE, so no loop takes more than 100,000.
FUEL = 20_000_000
LEAST_PRICE = 200
EXHAUSTED = -1  # the outcome that is 1 in lanes that ran out of fuel


@dataclass(frozen=True)
class Loop:
    """The node's operands are the first carried values, the sliced arrays, and then the rest."""

    carried: tuple[Node, ...]
    updates: tuple[Node, ...]
    slices: tuple[Node, ...]
    collected: tuple[Node, ...]
    body: tuple[Node, ...]
    turns: int  # of a counted loop; of another, a guess for the cost model
    price: int  # of a turn, in fuel; 0 marks a counted loop
    is_bounded: bool = False  # it counts its turns itself, and ends before they cost much

    @cached_property
    def cost(self) -> int:
        return self.turns * sum(node.cost for node in self.body)

    @cached_property
    def burns_fuel(self) -> bool:
        inner = any(n.kind == "loop" and n.detail.burns_fuel for n in self.body)
        return inner or (self.price > 0 and not self.is_bounded)


def placeholder(graph: Graph, shape: Shape, name: Hashable = None) -> Node:
    """Named leaves make the same loop the same node, however often it is traced."""
    return graph.node("carried", shape, (), len(graph.nodes) if name is None else name)


def _split(results: Sequence[Node], leaves: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The nodes that depend on the leaves, and the others that those or the results read."""
    first = min(leaf.serial for leaf in leaves)
    reached, pending = set(results), list(results)
    while pending:
        node = pending.pop()
        for operand, _ in node.args if node.serial >= first else ():
            if operand not in reached:
                reached.add(operand)
                pending.append(operand)
    varying, body = set(leaves), []
    for node in sorted(reached, key=lambda node: node.serial):
        if any(operand in varying for operand, _ in node.args):
            varying.add(node)
            body.append(node)
    read = [*results, *(operand for node in body for operand, _ in node.args)]
    return body, [node for node in dict.fromkeys(read) if node not in varying]


def make_loop(
    graph: Graph,
    carried: Sequence[tuple[Node, Ref, Ref]],
    *,
    turns: int,
    counted: bool,
    slices: Sequence[tuple[Node, Ref]] = (),
    collected: Sequence[tuple[Ref, Shape]] = (),
    most: int | None = None,
    like: Loop | None = None,
) -> Node:
    """`carried` holds each leaf with its first and its next value; `slices` each with its array.

    A loop that ends by itself after `most` turns is given the fuel for them. One that is made `like`
    another, to carry derivatives, runs out when that does.
    """
    leaves = [leaf for leaf, _, _ in carried]
    updates = [graph.whole(update, leaf.shape) for leaf, _, update in carried]
    # Carried values are replaced one by one, so no update may be another of them.
    updates = [
        graph.map("copy", new.shape, (new.whole,)).node if new in leaves and new is not old else new
        for old, new in zip(leaves, updates, strict=True)
    ]
    outputs = [graph.whole(ref, shape) for ref, shape in collected]
    body, captured = _split([*updates, *outputs], [*leaves, *(leaf for leaf, _ in slices)])
    own = sum(n.cost for n in body if not (n.kind == "loop" and n.detail.price))
    price = 0 if counted else min(max(own, LEAST_PRICE), FUEL // (1 + (most or 0)))
    is_bounded = most is not None and most * own < FUEL / 10
    if like:
        price, is_bounded = like.price, like.is_bounded
    loop = Loop(
        tuple(leaves),
        tuple(updates),
        tuple(leaf for leaf, _ in slices),
        tuple(outputs),
        tuple(body),
        turns,
        price,
        is_bounded,
    )
    operands = [
        *(graph.whole(first, leaf.shape) for leaf, first, _ in carried),
        *(graph.whole(array, (turns, *leaf.shape)) for leaf, array in slices),
        *captured,
    ]
    return graph.node("loop", (), tuple(Ref(node) for node in operands), loop)


def outcome(graph: Graph, node: Node, k: int) -> Node:
    """Carried value number k after the last turn; the collected arrays follow those."""
    loop: Loop = node.detail
    shapes = [leaf.shape for leaf in loop.carried] + [
        (loop.turns, *n.shape) for n in loop.collected
    ]
    return graph.node("outcome", () if k == EXHAUSTED else shapes[k], (Ref(node),), k)


def with_bodies(nodes: Iterable[Node]) -> Iterator[Node]:
    for node in nodes:
        yield node
        if node.kind == "loop":
            yield from with_bodies(node.detail.body)
