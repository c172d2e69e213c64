"""Arithmetic expressions, parsed into a list of operations and never given to Python to run."""

import cmath
import difflib
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from zedloop.engine.errors import DesignError
from zedloop.formats.limits import HIGHEST_POWER, MOST_CHARACTERS, MOST_USES, at_most, check_nesting

CONSTANTS = {"pi": math.pi}
FUNCTIONS = ("exp", "sqrt")

SIGNS = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("·⋅∙•×∗", "*"), **dict.fromkeys("÷∕⁄", "/")}
    | {"µ": "μ", "\u200b": None, "\ufeff": None}
)
_BRACKETS = str.maketrans("[{]}", "(())")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S)")
_OPERANDS = {"number": 0, "name": 0, "negate": 1, "e^": 1, "exp": 1, "sqrt": 1}
_BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@dataclass(frozen=True)
class Expression:
    """Operations in postfix order: ("number", value), ("name", name), or (operator, None)."""

    text: str
    steps: tuple[tuple[str, Any], ...]

    @property
    def names(self) -> set[str]:
        return {name for kind, name in self.steps if kind in ("name", "e^")}

    def terms(self) -> list["Expression"]:
        """The terms of the outermost sum, each with its sign."""
        steps, found = self.steps, []
        while steps[-1][0] in ("+", "-"):
            start, needed = len(steps) - 1, 1
            while needed:
                start -= 1
                needed += _OPERANDS.get(steps[start][0], 2) - 1
            found.append(steps[start:-1] + (("negate", None),) * (steps[-1][0] == "-"))
            steps = steps[:start]
        return [Expression(self.text, each) for each in reversed([*found, steps])]

    def check_uses(self, constants: Mapping[str, Any]) -> None:
        """Refuse what would be too large to keep exact, counting each power as that many uses."""
        stack: list[tuple[float, int]] = []  # the uses of variables, and the first step
        for i, (kind, item) in enumerate(self.steps):
            if kind in ("number", "name"):
                known = kind == "number" or isinstance(constants.get(item, 1.0), float)
                stack.append((0 if known else 1, i))
            elif kind not in _OPERANDS:
                (right, middle), (left, start) = stack.pop(), stack.pop()
                if kind == "^" and left and not right:
                    left *= max(
                        1, abs(Expression(self.text, self.steps[middle:i]).evaluate(constants))
                    )
                stack.append((left + right, start))
                at_most(left + right, MOST_USES, "or more uses of variables", "Simplify it.")

    def evaluate(
        self,
        values: Mapping[str, Any],
        exp: Callable[[Any], Any] | None = None,
        guard: Callable[[str, Any, Any], None] | None = None,
    ) -> Any:
        """The value, by Python's operators on floats and on whatever `values` holds.

        `exp` is applied to anything that is not a float. `guard` sees each operation first.
        """
        stack: list[Any] = []
        try:
            for kind, item in self.steps:
                if kind == "number":
                    stack.append(item)
                elif kind == "name":
                    stack.append(_look_up(item, values))
                elif kind == "negate":
                    stack.append(-stack.pop())
                elif kind == "e^" and "e" in values:
                    stack.append(_power(values["e"], stack.pop()))
                elif kind == "e^":
                    stack.append(_call("exp", stack.pop(), exp))
                elif kind in FUNCTIONS:
                    stack.append(_call(kind, stack.pop(), exp))
                else:
                    right = stack.pop()
                    if guard is not None:
                        guard(kind, stack[-1], right)
                    stack.append(_BINARY.get(kind, _power)(stack.pop(), right))
                if isinstance(stack[-1], float | complex) and not cmath.isfinite(stack[-1]):
                    raise OverflowError
        except ZeroDivisionError:
            raise DesignError(f"{_quoted(self.text)} divides by zero", "Correct it.") from None
        except OverflowError:
            raise DesignError(f"{_quoted(self.text)} overflows", "Rescale its units.") from None
        return stack[0]


def _look_up(name: str, values: Mapping[str, Any]) -> Any:
    if name in values or name in CONSTANTS:
        return values.get(name, CONSTANTS.get(name))
    known, name = {**CONSTANTS, **values}, name[:70]
    if name.lower() in ("nan", "inf", "infinity"):
        raise DesignError(f"the expression holds {name}", "Give finite numbers.")
    close = difflib.get_close_matches(name, known, 1) or [n for n in known if n == name.lower()]
    hint = f"Did you mean {close[0]}? " if close else ""
    if name[:-1] in known and name[-1] in known:
        hint = f"Did you mean {name[:-1]} * {name[-1]}? "
    if name == "z":
        hint = "A model in z needs discrete = true. "
    if name == "s" and "z" in known:
        hint = "A model with discrete = true is in z. "
    raise DesignError(
        f"the name {name} is not declared",
        f"{hint}Known here: {', '.join(known)}. Declare others under [constants] or [parameters].",
    )


def _call(name: str, argument: Any, exp: Callable[[Any], Any] | None) -> Any:
    if isinstance(argument, float) and (name == "exp" or argument >= 0):
        return math.exp(argument) if name == "exp" else math.sqrt(argument)
    if name == "exp" and exp is not None:
        return exp(argument)
    raise DesignError(
        f"{name} cannot be taken here",
        "sqrt takes a number from 0 up; exp a number or, in a continuous tf, a delay -T s.",
    )


def _power(base: Any, power: Any) -> Any:
    if isinstance(base, float) and isinstance(power, float):
        if base < 0 and power != int(power):
            raise DesignError(f"({base:g})^{power:g} is not real", "Correct it.")
        return base**power
    if not isinstance(power, float) or power != int(power) or abs(power) > HIGHEST_POWER:
        raise DesignError(
            f"the power of a variable must be a whole number, of size {HIGHEST_POWER} at the most",
            "Write the model in factors, or give it as A, B, C and D.",
        )
    return base ** int(power)


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 70 else f"{text[:67]}...")


def parse(text: str) -> Expression:
    at_most(len(text), MOST_CHARACTERS, "characters in the expression", "Give matrices instead.")
    plain = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^({run[0].translate(_RAISED)})", text)
    plain = plain.translate(SIGNS).translate(_BRACKETS).replace("π", " pi ")
    plain = " ".join(plain.split())
    parser = _Parser(text, _TOKEN.findall(plain))
    parser.sum(0)
    if parser.next:
        raise parser.unexpected()
    return Expression(text, tuple(parser.steps))


class _Parser:
    def __init__(self, text: str, tokens: list[str]) -> None:
        self.text, self.tokens, self.at = text, [*tokens, "", ""], 0
        self.steps: list[tuple[str, Any]] = []

    @property
    def next(self) -> str:
        return self.tokens[self.at]

    def take(self, *wanted: str) -> str:
        if self.next not in wanted:
            return ""
        self.at += 1
        return self.tokens[self.at - 1]

    def unexpected(self) -> DesignError:
        remedy = "Write numbers, names, + - * / ^ and matching parentheses."
        if self.next == ",":
            remedy = "Write decimals with a point and no thousands separator: 7.854 or 7854."
        found = f"has an unexpected {_quoted(self.next)}" if self.next else "ends too soon"
        before = " ".join(self.tokens[max(self.at - 3, 0) : self.at])
        return DesignError(
            f"{_quoted(self.text)} {found}" + f" after {_quoted(before)}" * bool(before), remedy
        )

    def sum(self, depth: int) -> None:
        self.product(depth)
        while sign := self.take("+", "-"):
            self.product(depth)
            self.steps.append((sign, None))

    def product(self, depth: int) -> None:
        self.signed(depth)
        divided = False
        while (sign := self.take("*", "/")) or self._starts_factor():
            if not sign and divided and not self._starts_exponential():
                raise DesignError(
                    f"{' '.join(self.tokens[max(self.at - 3, 0) : self.at + 1])!r} is ambiguous: "
                    "a / b c may mean a / (b c) or (a / b) c",
                    "Add parentheses or a * to say which.",
                )
            self.signed(depth)
            self.steps.append((sign or "*", None))
            divided = sign == "/"

    def _starts_factor(self) -> bool:
        """A number follows a factor only after a parenthesis: "2 3" and "s 2" are slips."""
        if _is_number(self.next):
            return self.tokens[self.at - 1] == ")"
        return self.next in ("(", "√") or self.next.isidentifier()

    def _starts_exponential(self) -> bool:
        return self.next == "exp" or (self.next == "e" and self.tokens[self.at + 1] in ("^", "**"))

    def signed(self, depth: int, raised: bool = False) -> None:
        check_nesting(depth)
        if sign := self.take("+", "-", "√"):
            self.signed(depth + 1, raised)
            self.steps += {"+": [], "-": [("negate", None)], "√": [("sqrt", None)]}[sign]
        elif self.next == "e" and self._starts_exponential():
            self.at += 2
            grouped = self.next == "("
            self.signed(depth + 1)
            if not grouped and self._starts_factor():
                raise DesignError(
                    f"{_quoted(self.text)} is ambiguous", "Write e^(...) or exp(...)."
                )
            self.steps.append(("e^", "e"))
        else:
            self.atom(depth)
            if self.take("^", "**"):
                if raised:  # MATLAB takes these from the left, and Python from the right
                    raise DesignError(
                        f"{_quoted(self.text)} is ambiguous: a^b^c may mean (a^b)^c or a^(b^c)",
                        "Add parentheses to say which.",
                    )
                self.signed(depth + 1, raised=True)
                self.steps.append(("^", None))

    def atom(self, depth: int) -> None:
        token = self.next
        if _is_number(token) or (token.isidentifier() and token not in FUNCTIONS):
            self.steps.append(("number", float(token)) if _is_number(token) else ("name", token))
            self.at += 1
            return
        function = self.take(*FUNCTIONS)
        if not self.take("("):
            raise self.unexpected()
        self.sum(depth + 1)
        if not self.take(")"):
            raise self.unexpected()
        self.steps += [(function, None)] * bool(function)


def _is_number(token: str) -> bool:
    return bool(re.match(r"\.?[0-9]", token))
