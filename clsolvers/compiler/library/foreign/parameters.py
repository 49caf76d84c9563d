"""lmfit's `Parameters` and `Model`, able to hold traced values."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import lmfit
import numpy as np

from clsolvers.compiler.values.session import current, refuse, unsupported
from clsolvers.compiler.values.traced import Wrapper, is_traced, to_cells


class _Parameter(Wrapper):
    """Its value is held within its limits, or follows from its expression, as in lmfit."""

    __slots__ = ("_table", "_value", "expr", "max", "min", "name", "vary")

    def __init__(
        self,
        table: "_Parameters",
        name: str,
        value: Any = None,
        vary: bool = True,
        min: Any = None,
        max: Any = None,
        expr: str | None = None,
        *_: Any,
        **__: Any,
    ) -> None:
        self._table, self.name, self.vary, self.expr = table, name, vary, expr
        self.min, self.max = -np.inf if min is None else min, np.inf if max is None else max
        self._value = self.min if value is None else value

    @property
    def value(self) -> Any:
        value = self._table.evaluated(self.expr) if self.expr else self._value
        if is_traced(self.min) or self.min > -np.inf:
            value = np.maximum(value, self.min)
        return np.minimum(value, self.max) if is_traced(self.max) or self.max < np.inf else value

    @value.setter
    def value(self, value: Any) -> None:
        current().array_writes += 1
        self._value, self.expr = value, None

    def set(
        self,
        value: Any = None,
        vary: Any = None,
        min: Any = None,
        max: Any = None,
        expr: str | None = None,
        **_: Any,
    ) -> None:
        self.min, self.max = self.min if min is None else min, self.max if max is None else max
        if value is not None:
            self.value = value
        self.expr = self.expr if expr is None else expr

    @property
    def cells(self) -> Any:  # type: ignore[override]
        return np.asarray(to_cells(self.value), float)

    def unwrapped(self) -> Any:
        return self.value


class _Parameters(dict[str, _Parameter]):
    def add(self, name: Any, *args: Any, **options: Any) -> None:
        self[name] = _Parameter(self, name, *args, **options)

    def add_many(self, *rows: Sequence[Any]) -> None:
        for row in rows:
            self.add(*row)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            if name not in self:
                self.add(name)
            self[name].set(**value if isinstance(value, dict) else {"value": value})

    def valuesdict(self) -> dict[str, Any]:
        return {name: each.value for name, each in self.items()}

    def update_constraints(self) -> None:
        """Expressions are evaluated whenever they are read."""

    def evaluated(self, expression: str) -> Any:
        code = compile(expression, "<an lmfit expression>", "eval")
        if any(name not in self and name not in _EXPRESSION_NAMES for name in code.co_names):
            refuse(unsupported(f"the expression {expression!r}"))
        names = {
            name: self[name].value if name in self else _EXPRESSION_NAMES[name]
            for name in code.co_names
        }
        return eval(code, {"__builtins__": {}}, names)  # it can name parameters and maths alone

    def copy(self) -> "_Parameters":
        return _copied(self)

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> "_Parameters":
        return _copied(self)


_EXPRESSION_NAMES = {
    **{
        name: getattr(np, name)
        for name in "pi e abs sqrt exp log log10 sin cos tan arctan arctan2 tanh".split()
    },
    **{"min": np.minimum, "max": np.maximum},
}


def _copied(table: Any) -> _Parameters:
    new = _Parameters()
    for name, each in table.items():
        new.add(name, 0.0 if each.expr else each.value, each.vary, each.min, each.max, each.expr)
    return new


def wrapped(value: Any) -> Any:
    return _copied(value) if isinstance(value, lmfit.Parameters) else value


def _created(table: _Parameters, /, **values: Any) -> _Parameters:
    table.set(**values)
    return table


def _evaluate(lift: Callable[[Any], Any], model: Any, /, params: Any = None, **given: Any) -> Any:
    if isinstance(model, lmfit.CompositeModel):
        return lift(model.op)(
            *(_evaluate(lift, part, params, **given) for part in (model.left, model.right))
        )
    known = {*model._func_allargs}
    defaults = {
        name: value
        for name, value in model.independent_vars_defvals.items()
        if value is not inspect.Parameter.empty
    }
    arguments = {**defaults, **lift(model.opts)}
    for source in (params or {}, given):  # a name with the model's prefix goes before a bare one
        for name in sorted(source, key=lambda name: name.startswith(model.prefix)):
            bare = name.removeprefix(model.prefix)
            if bare in known or model._func_haskeywords:
                arguments[bare] = (
                    source[name].value if isinstance(source[name], _Parameter) else source[name]
                )
    return lift(model.func)(**arguments)


def _make_params(_: Any, model: Any, /, **values: Any) -> _Parameters:
    table = _copied(model.make_params())
    named = {
        model.prefix + name if model.prefix + name in table else name: value
        for name, value in values.items()
    }
    return _created(table, **{name: value for name, value in named.items() if name in table})


TABLE = {
    "Parameters": _Parameters,
    "create_params": lambda **values: _created(_Parameters(), **values),
    **dict.fromkeys(("Model.eval", "CompositeModel.eval"), _evaluate),
    "Model.make_params": _make_params,
}
