"""The values that an objective computes with while it is traced."""

import dis
import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from clsolvers.compiler.graph.nodes import Graph, Ref, Shape
from clsolvers.compiler.graph.operations import OPERATIONS
from clsolvers.compiler.values import cells
from clsolvers.compiler.values.cells import Cells
from clsolvers.compiler.values.session import MOST_OPERATIONS, current, refuse, unsupported

# Filled by `ufuncs`, `complexes` and `functions`: NumPy's names, in terms of the primitives.
REAL_UFUNCS: dict[str, Callable[..., Any]] = {}
COMPLEX_UFUNCS: dict[str, Callable[..., Any]] = {}

_LARGEST_LITERAL = 1 << 20
_SMALL_ARRAY = 64
_PLAIN_NUMBERS = frozenset({int, float, np.float64, np.int64})
_UFUNC_METHODS = {
    ("add", "reduce"): np.sum,
    ("multiply", "reduce"): np.prod,
    ("maximum", "reduce"): np.max,
    ("minimum", "reduce"): np.min,
    ("logical_and", "reduce"): np.all,
    ("logical_or", "reduce"): np.any,
    ("add", "accumulate"): np.cumsum,
    ("multiply", "accumulate"): np.cumprod,
}


# What a traced value looks like in text, which may be printed and no more.
UNKNOWN_TEXT = "\N{OBJECT REPLACEMENT CHARACTER}"


def _is_being_formatted() -> bool:
    """Whether the conversion that called this is for a `%` with text on its left."""
    frame = sys._getframe(2)
    return frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2] == _PERCENT


_PERCENT = next(
    bytes((op.opcode, op.arg or 0))
    for op in dis.get_instructions(lambda a, b: a % b)
    if op.argrepr == "%"
)


class Traced:
    """What scalars, arrays and selections share. The operators are added at the end of the file."""

    __slots__ = ()
    __pandas_priority__ = 5000
    boolean: bool
    shape: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.boolean else complex if is_complex(self) else float)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return current().call(function, args, options)

    def __getattr__(self, name: str) -> Any:
        """An ndarray's methods and attributes."""
        if name.startswith("_") or not (hasattr(np.ndarray, name) or name == "conjugate"):
            raise AttributeError(name)
        member = getattr(np.ndarray, name)
        if callable(member):
            return lambda *args, **options: current().call(member, (self, *args), options)
        if name in ("real", "imag", "T", "mT", "flat", "flags", "strides"):
            found = getattr(np.asarray(to_cells(self)), name)
            return from_cells(found.copy() if name == "flat" else found, self.boolean)
        refuse(unsupported(f"ndarray.{name}"))

    def __getitem__(self, key: Any) -> Any:
        return Array(np.asarray(to_cells(self)), self.boolean)[key]

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("iteration over a scalar")

    def __round__(self, digits: int | None = None) -> Any:
        return current().call(np.round, (self, digits or 0), {})

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def _needs_number(self, *_: Any, **__: Any) -> NoReturn:
        refuse(
            "a value that depends on the variables is needed as a plain number or array here, "
            "by code that cannot be traced"
        )

    def __index__(self) -> int:
        if _is_being_formatted():
            return 0
        refuse(
            "a value that depends on the variables is used as a count or a list index; "
            "index a NumPy array with it, or choose with numpy.where"
        )

    def __float__(self) -> float:
        return math.nan if _is_being_formatted() else self._needs_number()

    def __int__(self) -> int:
        return 0 if _is_being_formatted() else self._needs_number()

    def __hash__(self) -> int:
        refuse("a value that depends on the variables is used as a key, as a cache would")

    def __format__(self, _: str = "") -> str:
        return UNKNOWN_TEXT

    __str__ = __repr__ = __format__
    __array__ = __complex__ = __reduce_ex__ = _needs_number


class Scalar(Traced):
    __slots__ = ("boolean", "ref")
    shape = ()

    def __init__(self, ref: Ref, boolean: bool = False) -> None:
        self.ref = ref
        self.boolean = boolean

    def __bool__(self) -> bool:
        return current().decide(self)


class Array(Traced):
    """Any float or complex array that the objective can reach, whether traced yet or not."""

    __slots__ = ("boolean", "cells")

    def __init__(self, content: Cells, boolean: bool = False) -> None:
        self.cells = content
        self.boolean = boolean

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.cells.shape

    @property
    def real(self) -> Any:
        return from_cells(self.cells.real, self.boolean)

    @property
    def imag(self) -> Any:
        return from_cells(self.cells.imag, self.boolean)

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return (from_cells(item, self.boolean) for item in self.cells)

    def __bool__(self) -> bool:
        if self.size != 1:
            return bool(self.cells)  # NumPy's own error
        return bool(self.item() != 0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if is_traced(self):
            self._needs_number()
        return np.array(operand(self), dtype, copy=copy)

    def __float__(self) -> float:
        return math.nan if _is_being_formatted() else float(self.item())

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int or not is_traced(key):
            return from_cells(self.cells[key if type(key) is int else plain(key)], self.boolean)
        if isinstance(key, slice):
            return current().call(operator.getitem, (self, key), {})
        if isinstance(key, Array) and key.boolean and key.shape == self.shape:
            return Selection(Array(self.cells.copy(), self.boolean), key.copy())
        if isinstance(key, Scalar | Array) and not key.boolean:
            return current().call(np.take, (self, key, 0), {})
        refuse("only the first axis can be indexed by a value that depends on the variables")

    def __setitem__(self, key: Any, value: Any) -> None:
        current().before_writing(self.cells)
        if type(key) is int or not is_traced(key):
            self.cells[plain(key)] = to_cells(value != 0 if self.boolean else value)
        elif isinstance(key, Traced) and key.boolean and key.shape == self.shape[: key.ndim]:
            if isinstance(value, Selection):
                value = value.values_under(key)
            elif np.size(to_cells(value)) != 1:
                refuse(_VARYING_SIZE)
            chosen = key.reshape(key.shape + (1,) * (self.ndim - key.ndim))
            self[...] = apply(np.where, chosen, value, self)
        elif isinstance(key, Scalar | slice):
            current().call(operator.setitem, (self, key, value), {})
        else:
            refuse("an array is written at a place that depends on the variables; use numpy.where")


class StandIn:
    """An object of ours that holds traced values, in place of a library's."""


class Wrapper(Array):
    """Stands for another library's container of numbers. Wherever it is not known, it is the array
    of its `cells`, which a subclass provides."""

    __slots__ = ()
    boolean = False

    def unwrapped(self) -> Any:
        """What the library's own functions are given, if nothing in it is traced."""
        raise NotImplementedError

    def ufunc(self, function: Any, args: tuple[Any, ...]) -> Any:
        return apply(function, *args)

    def version_of(self, name: str) -> Callable[..., Any] | None:
        """The container's method, if NumPy's function of this name calls it."""
        return None


_VARYING_SIZE = (
    "an array's length depends on the variables; keep its length, and mask with numpy.where"
)


class Selection(Traced):
    """`values[mask]` for a traced mask. It keeps every element until it is reduced or assigned."""

    __slots__ = ("boolean", "mask", "values")

    def __init__(self, values: Any, mask: Array) -> None:
        self.values = values
        self.mask = mask
        self.boolean = is_boolean(values)

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        refuse(_VARYING_SIZE)

    @property
    def size(self) -> Any:
        return self.mask.sum()

    def __len__(self) -> int:
        refuse(_VARYING_SIZE)

    def __iter__(self) -> Iterator[Any]:
        refuse(_VARYING_SIZE)

    def values_under(self, mask: Any) -> Any:
        if to_cells(mask).tobytes() != self.mask.cells.tobytes():
            refuse(_VARYING_SIZE)
        return self.values


def is_traced(value: Any) -> bool:
    """Whether the value, or anything within it, depends on the variables."""
    if isinstance(value, Traced):
        return not isinstance(value, Array) or cells.any_traced(value.cells)
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return is_traced(value.tolist())
    if isinstance(value, StandIn):
        return True
    if type(value) is slice:
        return is_traced((value.start, value.stop, value.step))
    return isinstance(value, dict) and is_traced(list(value.values()))


def is_complex(value: Any) -> bool:
    if isinstance(value, Traced):
        return isinstance(value, Array) and value.cells.dtype.kind == "c"
    return bool(np.iscomplexobj(value))


def is_boolean(value: Any) -> bool:
    if isinstance(value, Traced):
        return value.boolean
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_boolean, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def plain(value: Any) -> Any:
    """An untraced value with real arrays, which share their memory, in place of `Array`s."""
    if isinstance(value, Wrapper):
        return value.unwrapped()
    if isinstance(value, Array):
        return value.cells.astype(bool) if value.boolean else value.cells
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value


def to_cells(value: Any) -> Any:
    """The value as NumPy can move it about. Lists stay lists."""
    if isinstance(value, Scalar):
        return cells.of_element(value.ref)
    if isinstance(value, Array):
        return value.cells
    if isinstance(value, Selection):
        refuse(_VARYING_SIZE)
    if isinstance(value, list | tuple):
        return [to_cells(item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array(to_cells(value.tolist()))
    return value


def from_cells(found: Any, boolean: bool = False) -> Any:
    """The inverse of `to_cells`, for what NumPy returns."""
    if isinstance(found, float):
        ref = cells.element(current().graph, found) if found != found else None
        return Scalar(ref, boolean) if ref else np.bool_(found) if boolean else np.float64(found)
    if isinstance(found, complex):
        return Array(np.array(found)) if cells.any_traced(np.array(found)) else found
    if type(found) is np.ndarray and found.dtype in (np.float64, np.complex128):
        return Array(found, boolean) if found.ndim else from_cells(found[()], boolean)
    if type(found) in (list, tuple):
        return type(found)(from_cells(item, boolean) for item in found)
    return found


def operand(value: Any) -> Any:
    """A traced value, a number or a real ndarray."""
    if isinstance(value, Scalar | Selection | int | float | complex):
        return value
    if isinstance(value, Wrapper):
        return operand(from_cells(value.cells, value.boolean))
    if isinstance(value, Array):
        return value if cells.any_traced(value.cells) else plain(value)
    if is_traced(value):
        return from_cells(np.asarray(to_cells(value)), is_boolean(value))
    return np.asarray(value)


def reference(graph: Graph, value: Any) -> Ref:
    """Where the graph holds a real operand."""
    if isinstance(value, Scalar):
        return value.ref
    if isinstance(value, Array):
        return cells.reference(graph, value.cells)
    if isinstance(value, int | np.integer | np.bool_) and abs(int(value)) < _LARGEST_LITERAL:
        return graph.literal(int(value))
    return graph.data(value)


def result(ref: Ref, shape: Shape, boolean: bool = False) -> Any:
    if current().graph.requests > MOST_OPERATIONS:
        refuse(
            f"the function runs more than {MOST_OPERATIONS:,} operations; "
            "work on whole arrays instead of in a Python loop"
        )
    return Array(cells.of_array(ref, shape), boolean) if shape else Scalar(ref, boolean)


def shape_of(value: Any) -> Shape:
    return tuple(getattr(value, "shape", ()))


def is_piecemeal(value: Any) -> bool:
    """Small arrays built from scalars, such as an ODE's state, stay scalars, in registers."""
    if not isinstance(value, Array) or value.size > _SMALL_ARRAY:
        return False
    return cells.is_piecemeal(current().graph, value.cells)


def primitive(name: str, *args: Any, boolean: bool = False) -> Any:
    """One of OPERATIONS, on real operands of which at least one is traced."""
    graph = current().graph
    boolean = boolean or OPERATIONS[name].test
    shape: Shape = ()
    if any(type(arg) is Array or type(arg) is np.ndarray for arg in args):
        shape = np.broadcast_shapes(*map(shape_of, args))
        if 0 in shape:
            return from_cells(np.zeros(shape), boolean)
        size = math.prod(shape)  # one number that is spread over an array does not break that up
        if size <= _SMALL_ARRAY and any(is_piecemeal(a) and a.size >= min(size, 2) for a in args):
            return _element_by_element(name, args, shape, boolean)
    refs = [reference(graph, arg) for arg in args]
    return result(graph.map(name, shape, refs), shape, boolean)


def _element_by_element(name: str, args: tuple[Any, ...], shape: Shape, boolean: bool) -> Array:
    graph = current().graph
    columns = []
    for arg in args:
        if shape_of(arg):
            content = to_cells(arg)
            numbers = content if content.shape == shape else np.broadcast_to(content, shape)
            flat = numbers.astype(float).ravel().tolist()
            columns.append([cells.element(graph, cell) or graph.data(cell) for cell in flat])
        else:
            columns.append([reference(graph, arg)] * math.prod(shape))
    found = [cells.of_element(graph.map(name, (), refs)) for refs in zip(*columns, strict=True)]
    return Array(np.array(found).reshape(shape), boolean)


def apply(function: Any, *args: Any) -> Any:
    """An elementwise NumPy function of any operands."""
    operands = [operand(arg) for arg in args]
    if not any(isinstance(value, Traced) for value in operands):
        return from_cells(function(*operands))
    mask = next((value.mask for value in operands if isinstance(value, Selection)), None)
    if mask is not None:
        if any(not isinstance(value, Selection) and shape_of(value) for value in operands):
            refuse(_VARYING_SIZE)
        whole = [v.values_under(mask) if isinstance(v, Selection) else v for v in operands]
        return Selection(apply(function, *whole), mask)
    name = function.__name__
    table = COMPLEX_UFUNCS if any(map(is_complex, operands)) else REAL_UFUNCS
    if name not in table:
        refuse(unsupported(f"{name} of complex numbers" if name in REAL_UFUNCS else name))
    return table[name](*operands)


def call_ufunc(ufunc: Any, method: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if method == "outer":
        first, second = map(operand, args)
        return apply(ufunc, first[(..., *[None] * len(shape_of(second)))], second)
    if method != "__call__":
        if not is_traced(args):
            return from_cells(getattr(ufunc, method)(*plain(args), **options))
        if (ufunc.__name__, method) not in _UFUNC_METHODS:
            refuse(unsupported(f"numpy.{ufunc.__name__}.{method}"))
        options = options if len(args) > 1 else {"axis": 0, **options}
        return current().call(_UFUNC_METHODS[ufunc.__name__, method], args, options)
    if ufunc.signature:
        return current().call(ufunc, args, options)
    if not options and len(args) == ufunc.nin:
        wrappers = [arg for arg in args if isinstance(arg, Wrapper)]
        if wrappers:
            return max(wrappers, key=lambda each: each.ndim).ufunc(ufunc, args)
        return apply(ufunc, *args)
    out = args[ufunc.nin :] or options.get("out")
    out = out[0] if isinstance(out, tuple) else out
    found = apply(ufunc, *args[: ufunc.nin])
    if options.get("dtype") is not None:
        found = found.astype(options["dtype"])
    if out is None:
        return found
    if options.get("where", True) is not True:
        found = apply(np.where, options["where"], found, out)
    if not isinstance(out, Array) and is_traced(found):
        return found + np.zeros_like(out)  # `out` came from a library: `out += x` rebinds its name
    out[...] = found
    return out


def _binary(function: Any, reflected: bool) -> Callable[[Any, Any], Any]:
    name = function.__name__
    direct = name in ("add", "subtract", "multiply", "divide")

    def method(self: Any, other: Any) -> Any:
        args = (other, self) if reflected else (self, other)
        kind = type(other)
        if direct and type(self) is Scalar and not self.boolean:  # the bulk of a long Python loop
            if kind is Scalar or kind in _PLAIN_NUMBERS:
                graph = current().graph
                refs = (reference(graph, args[0]), reference(graph, args[1]))
                return result(Ref(graph.node(name, (), refs)), ())
        elif (other is None or kind is str) and not isinstance(self, Wrapper):
            return NotImplemented
        return call_ufunc(function, "__call__", args, {})

    return method


def _in_place(function: Any) -> Callable[[Any, Any], Any]:
    def method(self: Array, other: Any) -> Any:
        found = call_ufunc(function, "__call__", (self, other), {})
        if not self.ndim:
            return found
        self[...] = found
        return self

    return method


_ARITHMETIC = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
}
_COMPARISONS = {
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
}
_UNARY = {
    **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
    **{"floor": np.floor, "ceil": np.ceil, "trunc": np.trunc},
}
for _name, _function in {**_ARITHMETIC, "divmod": np.divmod}.items():
    setattr(Traced, f"__{_name}__", _binary(_function, reflected=False))
    setattr(Traced, f"__r{_name}__", _binary(_function, reflected=True))
for _name, _function in _ARITHMETIC.items():
    setattr(Array, f"__i{_name}__", _in_place(_function))
for _name, _function in _COMPARISONS.items():
    setattr(Traced, f"__{_name}__", _binary(_function, reflected=False))
for _name, _function in _UNARY.items():
    setattr(
        Traced,
        f"__{_name}__",
        (lambda f: lambda self: call_ufunc(f, "__call__", (self,), {}))(_function),
    )
