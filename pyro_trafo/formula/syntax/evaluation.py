"""Evaluating the syntax tree of an expression, node by node.

Nothing here turns a tree back into code, and names are looked up in the given scope alone. So what runs is the very
tree that `safety.py` has checked. Formulaic's own evaluator rewrites the expression's text, and is not used.
"""

import ast
import copy
import itertools
import operator
from collections.abc import Callable
from typing import Any

from . import sizes

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.LShift: operator.lshift,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
#: The operators that an expression in a file may have.
PLAIN_OPERATORS = tuple(kind for kind in _OPERATORS if kind is not ast.LShift)


def state_key(call: ast.expr) -> str:
    """The name under which a call of a stateful transform keeps what it has learned."""
    return ast.unparse(call)


class Evaluator:
    """`scope` gives each name its value. `state` is what stateful transforms have learned; they add to it."""

    def __init__(self, scope: dict[str, Any], state: dict[str, Any]) -> None:
        self.scope, self.state = scope, state

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                if name not in self.scope:
                    raise NameError(f"name {name!r} is not defined")
                return self.scope[name]
            case ast.NamedExpr(ast.Name(name), assigned):
                self.scope[name] = self.value(assigned)
                return self.scope[name]
            case ast.Attribute(owner, attribute):
                return getattr(self.value(owner), attribute)
            case ast.List(items) | ast.Tuple(items) if not _unpacks(items):
                values = [self.value(item) for item in items]
                return values if isinstance(node, ast.List) else tuple(values)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self.value(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._call(node, _OPERATORS[type(sign)], self.value(left), self.value(right))
            case ast.Compare(left, signs, others) if all(type(sign) in _OPERATORS for sign in signs):
                return _chain(signs, [self.value(side) for side in (left, *others)])
            case ast.Call(function, arguments, keywords) if not _unpacks(arguments) and all(k.arg for k in keywords):
                called, positional = self.value(function), [self.value(argument) for argument in arguments]
                return self._call(node, called, *positional, **{str(k.arg): self.value(k.value) for k in keywords})
        return self._compiled(node)

    def _call(self, node: ast.expr, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        sizes.check_call(node, function, arguments, keywords)
        if getattr(function, "__is_stateful_transform__", False):
            keywords |= {"_state": self.state.setdefault(state_key(node), {}), "_context": self.scope}
        return function(*arguments, **keywords)

    def _compiled(self, node: ast.expr) -> Any:
        """The rest of Python, such as lambdas and subscripts. Only a formula has these, and never a file."""
        routing = _RouteCalls()
        tree = ast.fix_missing_locations(ast.Expression(routing.visit(copy.deepcopy(node))))

        def call(number: int, /, *arguments: Any, **keywords: Any) -> Any:
            routed = routing.nodes[number]
            function = [_OPERATORS[type(routed.op)]] if isinstance(routed, ast.BinOp) else []
            return self._call(routed, *function, *arguments, **keywords)

        return eval(compile(tree, "<formula>", "eval"), {**self.scope, "__call__": call, "__builtins__": {}})


class _RouteCalls(ast.NodeTransformer):
    """Turns `f(x)` into `__call__(number, f, x)`, so that states and limits hold in compiled code too."""

    def __init__(self) -> None:
        self.nodes: list[ast.expr] = []

    def visit_Call(self, node: ast.Call) -> ast.Call:
        routed = self._routed(node)
        routed.args += [node.func, *node.args]
        routed.keywords = node.keywords
        return routed

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if type(node.op) not in _OPERATORS:
            return self.generic_visit(node)
        routed = self._routed(node)
        routed.args += [node.left, node.right]
        return routed

    def _routed(self, node: ast.expr) -> ast.Call:
        number = ast.Constant(len(self.nodes))
        self.nodes.append(copy.deepcopy(node))
        self.generic_visit(node)
        return ast.Call(ast.Name("__call__", ast.Load()), [number], [])


def _unpacks(items: list[ast.expr]) -> bool:
    return any(isinstance(item, ast.Starred) for item in items)


def _chain(signs: list[ast.cmpop], values: list[Any]) -> Any:
    """`a < b < c` is `a < b and b < c`."""
    result: Any = True
    for sign, pair in zip(signs, itertools.pairwise(values), strict=True):
        result = result and _OPERATORS[type(sign)](*pair)
    return result
