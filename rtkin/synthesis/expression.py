"""Evaluates a formula in x from a spec file. The text is parsed, not executed, and only arithmetic is allowed."""

import ast
from typing import Any

import numpy as np

from rtkin.errors import InputError, suggest

MAX_LENGTH = 200
"""Characters. The limit bounds the time and the recursion depth that a formula can need."""
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt")
}


def evaluate(formula: str, x: np.ndarray) -> np.ndarray:
    """The formula's value at each x. A power is written with ^ or **."""
    if len(formula) > MAX_LENGTH:
        raise InputError(f"the formula is over {MAX_LENGTH} characters long; shorten it, or give positions")
    try:
        tree = ast.parse(formula.strip().replace("^", "**").replace("−", "-"), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError(f'{formula!r:.60} is not a formula; write one in x, such as "2 * log10(x)"') from None
    with np.errstate(all="ignore"):
        values = _value(tree.body, {"x": x, "pi": np.pi, "e": np.e}) + 0 * x
    if not np.isfinite(values).all():
        raise InputError(f"{formula!r:.60} has no value at x = {x[~np.isfinite(values)][0]:g}; narrow the range of x")
    return values


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(left, names), _value(right, names))
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(operand, names))
        case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, names))
        case ast.Name(id=name) | ast.Call(ast.Name(id=name)) if name not in _FUNCTIONS:
            raise InputError(f"{name!r:.40} is unknown; {suggest(name, [*names, *_FUNCTIONS])}")
    raise InputError(f"{ast.unparse(node)!r:.60} is not allowed; use + - * / ^ and functions of one argument")
