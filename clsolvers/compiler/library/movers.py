"""NumPy functions that only move elements about or convert them. NumPy runs these itself, on the cells."""

from typing import Any

import numpy as np

from clsolvers.compiler.library.ufuncs import as_float
from clsolvers.compiler.values.session import refuse, unsupported
from clsolvers.compiler.values.traced import (
    Selection,
    from_cells,
    is_boolean,
    is_complex,
    is_traced,
    plain,
    to_cells,
)

# For each function, which of its arguments hold the elements.
MOVERS: dict[str, tuple[int | str, ...]] = {
    **dict.fromkeys(
        """array asarray asanyarray ascontiguousarray asfortranarray asarray_chkfinite copy
            reshape ravel flatten squeeze expand_dims transpose matrix_transpose swapaxes
            moveaxis rollaxis flip fliplr flipud rot90 roll tile repeat resize broadcast_to
            concatenate concat stack hstack vstack dstack column_stack block split
            array_split hsplit vsplit unstack delete diag diagflat diagonal triu tril
            compress real imag shape size ndim item tolist iscomplexobj isrealobj zeros_like
            ones_like sliding_window_view take_along_axis""".split(),
        (0,),
    ),
    **dict.fromkeys(
        ("atleast_1d", "atleast_2d", "atleast_3d", "meshgrid", "broadcast_arrays", "result_type"),
        (0, 1, 2, 3),
    ),
    **dict.fromkeys(("fill", "fill_diagonal", "copyto"), (0, 1)),
    "append": (0, 1, "values"),
    "insert": (0, 2, "values"),
    "full": (1, "fill_value"),
    "full_like": (0, 1, "fill_value"),
    "pad": (0, "constant_values"),
}
_COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")


def move(function: Any, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    holders = MOVERS[name]
    converted: dict[Any, Any] = {}
    for key, value in (*enumerate(args), *options.items()):
        if key not in holders and is_traced(value):
            refuse(unsupported(f"numpy.{name}"))
        converted[key] = to_cells(value) if key in holders else plain(value)
    if name == "pad" and converted.get(2, options.get("mode", "constant")) not in _COPYING_PADS:
        refuse(unsupported("this mode of numpy.pad"))
    # Any other type than float64 would destroy the cells, so conversion comes afterwards.
    dtype = converted.pop("dtype", None)
    if name.startswith(("array", "as")) and name != "array_split":
        dtype = converted.pop(1, dtype)
    if isinstance(converted.get(0), float) or name == "full_like":
        converted[0] = np.asarray(converted[0], complex if is_complex(converted[0]) else float)
    positional = [converted.pop(k) for k in range(len(args)) if k in converted]
    boolean = is_boolean([args[k] for k in holders if isinstance(k, int) and k < len(args)])
    found = from_cells(function(*positional, **converted), boolean)
    return found if dtype is None else astype(found, dtype, copy=False)


def astype(a: Any, dtype: Any, copy: bool = True, **_: Any) -> Any:
    if not is_traced(a):
        return from_cells(np.asarray(a).astype(dtype))
    kind = np.dtype(dtype).kind
    if isinstance(a, Selection):
        return Selection(astype(a.values, dtype), a.mask)
    if kind == a.dtype.kind:
        return a.copy() if copy else a
    if kind not in "bcfiu":
        refuse(unsupported(f"the type {np.dtype(dtype)}"))
    if kind in "bc":
        return a != 0 if kind == "b" else a + 0j
    return as_float(a.real) if kind == "f" or a.boolean else np.trunc(a.real)
