"""Rewrites a function's simple `if`s into calls, so that `joins` can merge them where they end,
and loops that the variables may cut short into functions of one turn, for `python_loops`.

This is the second attempt for a function with too many paths, such as a loop with an `if` on each
variable. It needs the function's source; following paths does not.
"""

import ast
import functools
import linecache
from collections.abc import Iterator
from types import CodeType
from typing import Any

from clsolvers.compiler.trace.branches import MUTATORS

JOINS = "clsolvers_joins"  # the name under which rewritten code finds the module `joins`
LOOPS = "clsolvers_loops"  # and the module `python_loops`
_MARK = "clsolvers_side"  # a parameter that tells our own functions from the user's
_SIMPLE_STATEMENTS = (ast.Assign, ast.AugAssign, ast.If, ast.Pass)
_TIED_TO_THEIR_FUNCTION = (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await)


def _expression(template: str, *parts: ast.expr) -> Any:
    """Parse `template`, with the parts in place of the names p0, p1, ..."""

    class Fill(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parts[int(node.id[1:])] if node.id[1:].isdigit() else node

    return Fill().visit(ast.parse(template, mode="eval").body)


def _is_simple(node: ast.AST) -> bool:
    """Whether it does nothing but compute, and assign to names or their elements."""
    for part in ast.walk(node):
        stores = isinstance(getattr(part, "ctx", None), ast.Store)
        if (
            isinstance(part, _TIED_TO_THEIR_FUNCTION)
            or (isinstance(part, ast.stmt) and not isinstance(part, _SIMPLE_STATEMENTS))
            or (stores and isinstance(part, ast.Attribute))
            or (stores and isinstance(part, ast.Subscript) and not isinstance(part.value, ast.Name))
            or getattr(part, "attr", getattr(part, "id", None)) in {*MUTATORS, "super"}
        ):
            return False
    return True


def _written_names(node: ast.AST) -> tuple[list[str], list[str]]:
    """The names that are assigned, and those whose elements are."""
    own = {
        id(n)
        for c in ast.walk(node)
        if isinstance(c, ast.comprehension)
        for n in ast.walk(c.target)
    }
    stores = [
        n
        for n in ast.walk(node)
        if isinstance(getattr(n, "ctx", None), ast.Store) and id(n) not in own
    ]
    indexed = [n.value for n in stores if isinstance(n, ast.Subscript)]
    assigned, holders = (
        sorted({n.id for n in nodes if isinstance(n, ast.Name)}) for nodes in (stores, indexed)
    )
    return assigned, holders


def _condition(test: ast.expr) -> Any:
    """`and`, `or`, `not` and chained comparisons would each branch by themselves."""
    if isinstance(test, ast.Compare) and len(test.ops) > 1:
        pairs = zip([test.left, *test.comparators], test.ops, test.comparators, strict=False)
        test = ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])
    if isinstance(test, ast.BoolOp):
        template = f"{JOINS}.connect({isinstance(test.op, ast.And)}, p0, lambda {_MARK}=0: p1)"
        return functools.reduce(
            functools.partial(_expression, template), map(_condition, test.values)
        )
    if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
        return _expression(f"{JOINS}.negate(p0)", _condition(test.operand))
    return test


def _own_statements(body: list[ast.stmt], *, of_inner_loops: bool) -> Iterator[ast.AST]:
    """Without those of functions and classes that are defined there."""
    pending: list[ast.AST] = list(body)
    while pending:
        yield (node := pending.pop())
        if isinstance(node, ast.For | ast.While) and not of_inner_loops:
            pending += node.orelse
        elif not isinstance(node, ast.FunctionDef | ast.Lambda | ast.ClassDef):
            pending += ast.iter_child_nodes(node)


class _Exits(ast.NodeTransformer):
    """Makes a loop's `break`, `continue` and `return` return from the function of its turn."""

    def __init__(self, body: list[ast.stmt]) -> None:
        own = _own_statements(body, of_inner_loops=False)
        inner = _own_statements(body, of_inner_loops=True)
        self.found = {n for n in own if isinstance(n, ast.Break | ast.Continue)}
        self.returns = {n for n in inner if isinstance(n, ast.Return)}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Return) and node in self.returns:
            signal = _expression(f"({LOOPS}.RETURNED, p0)", node.value or ast.Constant(None))
        elif node in self.found:
            signal = _expression(
                f"({LOOPS}.{'BROKE' if isinstance(node, ast.Break) else 'GOES_ON'},)"
            )
        else:
            return self.generic_visit(node)
        return _located(ast.Return(signal), node)


def _is_count(node: ast.For) -> bool:
    """Whether the loop's variable is a name that is never needed as a plain number."""
    needing = [
        part
        for each in ast.walk(node)
        for part in (
            [each.slice]
            if isinstance(each, ast.Subscript)
            else getattr(each, "args", [])
            if getattr(getattr(each, "func", None), "id", "") == "range"
            else []
        )
    ]
    names = {name.id for part in needing for name in ast.walk(part) if isinstance(name, ast.Name)}
    return isinstance(node.target, ast.Name) and node.target.id not in names


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._may_assign = False

    def _within(self, node: ast.AST, may_assign: bool) -> ast.AST:
        outer, self._may_assign = self._may_assign, may_assign
        self.generic_visit(node)
        self._may_assign = outer
        return node

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return self._within(node, False)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        return self._within(
            node, not any(isinstance(n, ast.Global | ast.Nonlocal) for n in ast.walk(node))
        )

    def visit_While(self, node: ast.While | ast.For) -> Any:
        is_while, exits = isinstance(node, ast.While), _Exits(node.body)
        is_tied = any(
            isinstance(n, ast.Yield | ast.YieldFrom | ast.Await)
            or getattr(n, "id", "") in ("super", "locals")
            for n in ast.walk(node)
        )
        if is_tied or not self._may_assign or not (is_while or exits.found or exits.returns):
            return self.generic_visit(node)
        assigned, holders = _written_names(node)
        holders += [
            n.value.id
            for n in ast.walk(node)
            if isinstance(n, ast.Attribute) and n.attr in MUTATORS and isinstance(n.value, ast.Name)
        ]
        is_count, may_return = isinstance(node, ast.For) and _is_count(node), bool(exits.returns)
        self.generic_visit(node)
        names, tag = ", ".join(assigned), f"{node.lineno}_{node.col_offset}"
        keep_local, turn, call = _located(
            ast.parse(
                f"if 0: [{names}] = ()\n"
                f"def turn_{tag}(item_{tag}, {_MARK}=0): {f'nonlocal {names}' if assigned else 'pass'}\n"
                f"exit_{tag} = {LOOPS}.loop(turn_{tag}, {assigned}, {holders}, None, {is_count})"
            ),
            node,
        ).body
        opening, closing, returning = _located(
            ast.parse(
                f"if 0: return ({LOOPS}.ENDED,)\nreturn ({LOOPS}.GOES_ON,)\n"
                f"if exit_{tag}.returned: return exit_{tag}.value"
            ),
            node,
        ).body
        if isinstance(node, ast.While):
            opening.test = _located(_condition(ast.UnaryOp(ast.Not(), node.test)), node)
        else:
            opening = _located(ast.Assign([node.target], _expression(f"item_{tag}")), node)
            call.value.args[3] = node.iter
        exits = _Exits(node.body)
        turn.body += [opening, *map(exits.visit, node.body), closing]
        otherwise = ast.If(_located(_expression(f"exit_{tag}.ended"), node), node.orelse, [])
        return [
            keep_local,
            turn,
            call,
            *[returning] * may_return,
            *[ast.copy_location(otherwise, node)] * bool(node.orelse),
        ]

    def visit_For(self, node: ast.For) -> Any:
        return self.visit_While(node)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        is_simple = _is_simple(node)
        self.generic_visit(node)
        if not is_simple:
            return node
        template = f"{JOINS}.join(p0, lambda {_MARK}=0: p1, lambda {_MARK}=0: p2)"
        return _located(_expression(template, _condition(node.test), node.body, node.orelse), node)

    def visit_If(self, node: ast.If) -> Any:
        is_simple, (assigned, holders) = self._may_assign and _is_simple(node), _written_names(node)
        self.generic_visit(node)
        if not is_simple:
            return node
        # The assignment that never runs keeps the names local, for the sides to share.
        names, tag = ", ".join(assigned), f"{node.lineno}_{node.col_offset}"
        declare = f"nonlocal {names}" if assigned else "pass"
        keep_local, then, otherwise = ast.parse(
            f"if 0: [{names}] = ()\n"
            f"def then_{tag}({_MARK}=0): {declare}\n"
            f"def otherwise_{tag}({_MARK}=0): {declare}"
        ).body
        for side, body in ((then, node.body), (otherwise, node.orelse)):
            assert isinstance(side, ast.FunctionDef)
            _located(side, node)
            side.body += body
        template = (
            f"{JOINS}.join(p0, then_{tag}, otherwise_{tag}, {assigned}, [{', '.join(holders)}])"
        )
        call = ast.Expr(_expression(template, _condition(node.test)))
        return [_located(keep_local, node), then, otherwise, _located(call, node)]


def _located(new: ast.AST, old: ast.AST) -> Any:
    """Errors in new code are reported at the user's line."""
    for part in ast.walk(new):
        if getattr(part, "lineno", 0) <= 3:  # from a template
            ast.copy_location(part, old)
    return new


def _users_functions(code: CodeType) -> Iterator[CodeType]:
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            if _MARK not in inner.co_varnames:
                yield inner
            yield from _users_functions(inner)


def _place(code: CodeType) -> tuple[int, str]:
    return code.co_firstlineno, code.co_name


@functools.lru_cache(32)
def _versions(source: str, file: str) -> dict[CodeType, CodeType]:
    try:
        before = compile(source, file, "exec", dont_inherit=True)
        tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(source)))
        after = compile(tree, file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return {}
    old, new = (sorted(_users_functions(code), key=_place) for code in (before, after))
    return (
        dict(zip(old, new, strict=True)) if list(map(_place, old)) == list(map(_place, new)) else {}
    )


def with_joins(code: CodeType) -> CodeType:
    """The rewritten code, or `code` itself if the source on disk does not compile to it."""
    new = _versions("".join(linecache.getlines(code.co_filename)), code.co_filename).get(code, code)
    return new if new.co_freevars == code.co_freevars else code
