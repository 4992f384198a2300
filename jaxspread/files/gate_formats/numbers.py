"""One number as people and programs write it: ``1+2i``, ``1/Sqrt[2]``, ``3pi/4``, ``90°``.

The text becomes a syntax tree, of which only arithmetic and the functions below are evaluated.
"""

import ast
import cmath
import math
import operator
import re
from collections.abc import Callable
from typing import Any

DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?{DIGITS}")
_COMPLEX = re.compile(rf"([+-]?{DIGITS}(?=[+-]))?([+-]?{DIGITS})(?:im|i|j)")
_TOKEN = re.compile(rf"( *)(?:({DIGITS})((?:im|i|j)\b)?|([a-z][a-z0-9]*|[π°√])|(\*\*|[-+*/^(),]))")
_LONGEST = 200

_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j, "j": 1j, "im": 1j}
_CONSTANTS |= dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180) | {"rad": 1.0}
_SPELLINGS = {"π": "pi", "°": "deg", "^": "**"}


def _keeping_real(function: Callable[[complex], complex]) -> Callable[[complex], complex]:
    def call(x: complex) -> complex:
        value = function(x)
        return value.real if isinstance(x, float) and not value.imag else value

    return call


FUNCTIONS: dict[str, Callable[..., complex]] = {
    **{name: _keeping_real(getattr(cmath, name)) for name in ("sqrt", "exp", "sin", "cos")},
    **dict.fromkeys(("float32", "float64", "int64"), float),
    **dict.fromkeys(("complex", "complex64", "complex128"), complex),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def _as_python(text: str) -> str:
    """The same expression with every product written out."""
    text = re.sub(rf"√({DIGITS})", r"sqrt(\1)", text).replace("√", "sqrt")
    words: list[str] = []
    position, after_value = 0, False
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None:
            raise SyntaxError
        (space, digits, unit, name, sign), position = token.groups(), token.end()
        if digits and re.match(r"0[0-9]", digits):  # Most likely a date.
            raise SyntaxError
        word = repr(float(digits.replace("d", "e"))) + "j" * bool(unit) if digits else name or sign
        word = _SPELLINGS.get(word, word)
        if after_value and (name or word == "("):
            if not space and words[-2:-1] in (["/"], ["**"]):  # Programs disagree about 1/2pi.
                raise SyntaxError
            words.append("*")
        words.append(word)
        after_value = bool(digits) or word == ")" or word in _CONSTANTS
    return " ".join(words)


def _evaluate(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=float() | complex() as value):
            return value
        case ast.Name(id=name):
            return _CONSTANTS[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return FUNCTIONS[name](*map(_evaluate, arguments))
        case ast.Tuple(elts=[real, imaginary]):  # As C++ and Fortran print.
            return complex(float(_evaluate(real)), float(_evaluate(imaginary)))
    raise SyntaxError


def _value(text: str) -> complex:
    if _PLAIN.fullmatch(text):
        return float(text.replace("d", "e"))
    if parts := _COMPLEX.fullmatch(text.replace(" + ", "+").replace(" - ", "-")):
        return complex(*(float(part.replace("d", "e")) for part in parts.groups("0")))
    # A range or a date is not a subtraction or a division.
    if len(text) > _LONGEST or re.fullmatch(r"[0-9.]+(?:(?:-[0-9.]+)+|(?:/[0-9.]+){2,})", text):
        raise SyntaxError
    return _evaluate(ast.parse(_as_python(text), mode="eval").body)


def read_number(text: str) -> complex:
    """The value of lower-case text: a float, unless it is written as a complex number.

    >>> read_number("3pi/4") == 3 * np.pi / 4, read_number("(1 + i)/sqrt(4)")
    (True, (0.5+0.5j))
    """
    text = text.strip()
    if re.fullmatch(rf"\( ?{DIGITS} ?\)", text):
        raise ValueError(
            f"{text!r:.30} may be a spreadsheet's negative number; write it with its sign and "
            "no brackets"
        )
    try:
        value = _value(text)
    except (SyntaxError, KeyError, TypeError, ValueError, ArithmeticError):
        raise ValueError(f"{text!r:.30} is not a number like 0.5, 1+2j or 1/sqrt(2)") from None
    if not cmath.isfinite(value):
        raise ValueError(f"{text!r:.30} is too large a number")
    return value


def has_unit(text: str) -> bool:
    """Whether some number in lower-case text names the unit of its angle."""
    return re.search(r"pi|π|°|deg|rad", text) is not None


def is_number(text: str) -> bool:
    """Whether `read_number` takes the text."""
    try:
        read_number(text)
    except ValueError:
        return False
    return True
