"""Loops and derivatives of traced values, for the library's solvers and for users' loops."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.graph import tangents
from clsolvers.compiler.graph.loops import EXHAUSTED, make_loop, outcome, placeholder
from clsolvers.compiler.graph.nodes import Node, Ref, Shape
from clsolvers.compiler.library.complexes import join, on_parts
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import current, is_within_try, refuse
from clsolvers.compiler.values.traced import (
    Scalar,
    from_cells,
    is_boolean,
    is_complex,
    is_traced,
    operand,
    primitive,
    reference,
    result,
    shape_of,
    to_cells,
)

MOST_IN_REGISTERS = 12  # smaller arrays are carried as separate numbers
_MOST_WIDENINGS = 4


def frozen(value: Any) -> Any:
    """The same value, which derivatives take for a constant."""
    value = operand(value)
    if not is_traced(value):
        return value
    return on_parts(frozen, value) if is_complex(value) else primitive("frozen", value)


def with_slope(value: Any, x: Any, slope: Any) -> Any:
    """`value`, with the given derivative by `x` in place of its own."""
    slope = frozen(slope)
    return frozen(value) + change_of(x) * where(np.isfinite(slope), slope, 0)


def change_of(x: Any) -> Any:
    """Zero, with the derivatives of `x`."""
    return where(np.isfinite(x), x - frozen(x), 0)


def in_one_piece(value: Any) -> Any:
    """The same array as one node, so that operations on it are not written out element by element."""
    value = operand(value)
    if not is_traced(value) or not shape_of(value):
        return value
    if is_complex(value):
        return on_parts(in_one_piece, value)
    graph = current().graph
    return result(graph.whole(reference(graph, value), value.shape).whole, value.shape)


def epsilon() -> Any:
    """The spacing of numbers near 1, in whichever precision the kernel has."""
    graph = current().graph
    is_single = result(graph.data(1 + 2.0**-40), ()) == 1
    return where(is_single, 2.0**-23, 2.0**-52)


def fail_if(condition: Any, error: Exception, value: Any) -> Any:
    """Where a library would raise: the user's `except` branch if there is one, and otherwise NaN."""
    if not is_traced(condition):
        if condition:
            raise error
        return value
    if not current().loop_depth and is_within_try() and condition:
        error.gives_nan = True  # type: ignore[attr-defined]
        raise error
    return where(condition, np.nan, value)


def call_back(function: Callable[..., Any], *args: Any) -> Any:
    """The numbers that a solver's callback gives, with its branches merged. It may write to the
    arrays that it is passed, and return the same buffer every time."""

    def copied(value: Any) -> Any:
        cells = np.array(to_cells(value))
        return from_cells(cells if cells.dtype.kind == "c" else cells.astype(float))

    return current().region(lambda: copied(function(*map(copied, args))))


class _Form(NamedTuple):
    """The kind and shape of one carried value."""

    shape: Shape
    kind: str  # "b", "f" or "c"

    @staticmethod
    def of(value: Any) -> "_Form":
        return _Form(
            shape_of(value), "b" if is_boolean(value) else "c" if is_complex(value) else "f"
        )

    def widened(self, other: "_Form") -> "_Form":
        return _Form(
            np.broadcast_shapes(self.shape, other.shape),
            max(self.kind, other.kind, key="bfc".index),
        )

    @property
    def pieces(self) -> list[Shape]:
        size = math.prod(self.shape)
        part: list[Shape] = [()] * size if size <= MOST_IN_REGISTERS else [self.shape]
        return part * (1 + (self.kind == "c"))

    def refs(self, value: Any) -> list[Ref]:
        graph, cells = current().graph, np.asarray(to_cells(value))
        cells = np.broadcast_to(cells, self.shape)
        parts = [cells.real, cells.imag] if self.kind == "c" else [cells]
        parts = [np.array(part, float) for part in parts]
        if math.prod(self.shape) <= MOST_IN_REGISTERS:
            parts = [cell for part in parts for cell in part.ravel().tolist()]
        return [reference(graph, operand(from_cells(part))) for part in parts]

    def value(self, nodes: Iterator[Node]) -> Any:
        cells = [to_cells(result(next(nodes).whole, shape)) for shape in self.pieces]
        parts = np.array(cells).reshape(1 + (self.kind == "c"), *self.shape)
        if self.kind == "c":
            return join(*(from_cells(part) for part in parts))
        return from_cells(parts[0, ...], self.kind == "b")


def _flat(state: Any) -> list[Any]:
    return (
        [leaf for item in state for leaf in _flat(item)]
        if isinstance(state, list | tuple)
        else [operand(state)]
    )


def _shaped_like(state: Any, leaves: Iterator[Any]) -> Any:
    if not isinstance(state, list | tuple):
        return next(leaves)
    return getattr(state, "_make", type(state))([_shaped_like(item, leaves) for item in state])


@contextlib.contextmanager
def _in_a_body() -> Iterator[None]:
    session = current()
    session.loop_depth += 1
    try:
        yield
    finally:
        session.loop_depth -= 1


class _Body:
    """Traces a turn on placeholders, again if it gives wider values than it was given."""

    def __init__(
        self, step: Callable[..., tuple[Any, Any]], state: Any, slices: Sequence[Any] = ()
    ) -> None:
        session = current()
        graph, self._state, firsts = session.graph, state, _flat(state)
        self._forms = [_Form.of(value) for value in firsts]
        session.loops_begun += 1
        name = session.loops_begun
        self.flag = placeholder(graph, (), (name, "runs"))
        for _ in range(_MOST_WIDENINGS):
            shapes = [shape for form in self._forms for shape in form.pieces]
            leaves = [placeholder(graph, shape, (name, k)) for k, shape in enumerate(shapes)]
            self.slices = [
                placeholder(graph, array.shape[1:], (name, "slice", k))
                for k, array in enumerate(slices)
            ]
            with _in_a_body():
                new, self.output = step(
                    self.state_from(leaves), *(result(s.whole, s.shape) for s in self.slices)
                )
            nexts = _flat(new)
            if len(nexts) != len(firsts):
                refuse("a list grows or shrinks in a loop whose length depends on the variables")
            wider = [
                form.widened(_Form.of(value))
                for form, value in zip(self._forms, nexts, strict=True)
            ]
            if wider == self._forms:
                ends = (
                    [
                        ref
                        for form, value in zip(wider, values, strict=True)
                        for ref in form.refs(value)
                    ]
                    for values in (firsts, nexts)
                )
                self.carried = list(zip(leaves, *ends, strict=True))
                return
            self._forms = wider
        refuse("an array changes its size in a loop whose length depends on the variables")

    def state_from(self, nodes: Sequence[Node]) -> Any:
        remaining = iter(nodes)
        return _shaped_like(self._state, (form.value(remaining) for form in self._forms))


def path_condition() -> Any:
    session = current()
    conditions = [
        (result(ref, ()) != 0) if truth else (result(ref, ()) == 0)
        for ref, truth in session.decided.items()
    ]
    return functools.reduce(np.logical_and, [*conditions, *session.guards], True)


def while_loop(
    step: Callable[[Any], tuple[Any, Any]],
    state: Any,
    starts: Any = True,
    *,
    typical: int = 10,
    most: int | None = None,
) -> tuple[Any, Any]:
    """Where it `starts`, applies `step`, which gives the next state and whether to go on.

    A state is numbers and arrays, in tuples and lists. Returns the last, and whether the loop ran
    out of fuel. `typical` turns are assumed by the cost model.
    """
    graph = current().graph

    def counted(pair: tuple[Any, Any]) -> tuple[Any, Any]:
        new, goes_on = step(pair[0])
        return (new, pair[1] + 1), np.logical_and(goes_on, pair[1] + 1 < most)

    body = _Body(step, state) if most is None else _Body(counted, (state, 0))
    # On a branch that a lane does not take, the loop might never end.
    flags = [
        reference(graph, operand(np.logical_and(*pair)))
        for pair in ((starts, path_condition()), (body.output, True))
    ]
    node = make_loop(
        graph,
        [(body.flag, flags[0], flags[1]), *body.carried],
        turns=typical,
        counted=False,
        most=most,
    )
    last = body.state_from([outcome(graph, node, 1 + k) for k in range(len(body.carried))])
    return last if most is None else last[0], Scalar(Ref(outcome(graph, node, EXHAUSTED)), True)


def only_if(condition: Any, compute: Callable[[Any], Any], otherwise: Any) -> Any:
    """`compute(0)` where the condition holds. What it derives from that zero costs nothing while the
    condition holds in no lane."""
    last, _ = while_loop(
        lambda pair: ((compute(pair[1]), pair[1]), False),
        (otherwise, 0.0),
        condition,
        typical=0,
        most=1,
    )
    return last[0]


def scan(step: Callable[..., tuple[Any, Any]], state: Any, *arrays: Any) -> tuple[Any, Any]:
    """Applies `step(state, *items)` along the real `arrays`. It gives the next state, and a real value
    or None. Returns the last state, and those values stacked."""
    graph, arrays = current().graph, tuple(map(operand, arrays))
    body = _Body(step, state, arrays)
    output = None if body.output is None else operand(body.output)
    node = make_loop(
        graph,
        body.carried,
        turns=len(arrays[0]),
        counted=True,
        slices=[
            (leaf, reference(graph, array)) for leaf, array in zip(body.slices, arrays, strict=True)
        ],
        collected=[] if output is None else [(reference(graph, output), shape_of(output))],
    )
    ends = [outcome(graph, node, k) for k in range(len(body.carried) + (output is not None))]
    return body.state_from(ends), None if output is None else result(ends[-1].whole, ends[-1].shape)


def with_jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """A real function's value, and its derivatives along a last axis, one for each element of `x`."""
    session, x = current(), operand(x)
    graph, shape = session.graph, shape_of(x)
    session.loops_begun += 1  # tells this variable from other copies of the same value
    variable = graph.node("copy", shape, (reference(graph, x),), session.loops_begun)
    value = operand(function(result(variable.whole, shape)))
    found, slopes = tangents.jacobian(graph, reference(graph, value), shape_of(value), variable)
    stacked = result(slopes, (variable.size, *shape_of(value)))
    return result(found, shape_of(value)), np.moveaxis(stacked, 0, -1)
