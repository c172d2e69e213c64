"""The one C printer: a step program as the plain values that the templates lay out."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from zedloop.codegen.interface import Source
from zedloop.codegen.ir.nodes import (
    REALS,
    Assign,
    Call,
    Comment,
    Constant,
    Declare,
    Expression,
    Fence,
    For,
    Function,
    If,
    Let,
    Operation,
    Program,
    Return,
    Statement,
    Table,
    Variable,
    count_operations,
    expressions,
    statements,
)
from zedloop.codegen.render import render

WIDTH = 100
INDENT = "    "
_INTEGERS = {"uint32_t": "{}U", "int64_t": "INT64_C({})", "uint64_t": "UINT64_C({})"}


def print_program(program: Program, description: dict[str, str]) -> Source:
    """NAME.h and NAME.c. `description` gives the lines of the header's comment that come first."""
    interface = program.interface
    prefix = interface.name.upper()
    functions = [*program.helpers, program.init, program.step, program.reset]
    code = [statement for function in functions for statement in function.body]
    operators = {value.operator for value in expressions(code) if isinstance(value, Operation)}
    count = count_operations(program.step.body)
    work = f"{count.multiplications} multiplications, {count.additions} additions"
    work += f", {count.divisions} divisions" if count.divisions else ""
    facts = {**description, **program.facts, "Each step": work}
    values = {
        "name": interface.name,
        "prefix": prefix,
        "interface": interface,
        "facts": [line for label, text in facts.items() for line in _fact(label, text)],
        "macros": [(m.name, _operand(m.value, prefix, True), m.comment) for m in program.macros],
        "statuses": program.statuses,
        "fields": [(f"{_declarator(f).replace('s->', '')};", f.comment) for f in program.fields],
        "tables": [_table(table) for table in program.tables],
        "inlines": [_function(function, prefix) for function in program.inlines],
        "helpers": [_function(function, prefix) for function in program.helpers],
        "functions": [_function(f, prefix) for f in (program.init, program.step, program.reset)],
        "fused": "fma" in operators,
        "shifts": ">>" in operators,
        "fenced": Fence() in statements(code),
        "strict": program.strict,
        "usable": program.ceiling and _usable(program.ceiling, interface.c_type),
    }
    files = {
        f"{interface.name}.{kind}": render(f"controller/name.{kind}", **values) for kind in "hc"
    }
    return Source(interface, files)


def comment_text(text: str) -> str:
    """Text that stays text inside a C comment: ASCII, with no delimiter, splice or trigraph."""
    plain = " ".join(text.split()).encode("ascii", "backslashreplace").decode()
    plain = re.sub(r"[\x00-\x1f\x7f]", " ", plain)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)", " ", plain).replace("\\", "%")


def _fact(label: str, text: str) -> list[str]:
    first = f"{label}:".ljust(14)
    return textwrap.wrap(
        comment_text(text), WIDTH - 3, initial_indent=first, subsequent_indent=" " * len(first)
    )


def _usable(ceiling: float, real: str) -> dict[str, str]:
    size = 32 if real == "float" else 64
    bits = np.array(ceiling, dtype=f"<f{size // 8}").view(f"<u{size // 8}")
    return {
        "type": f"uint{size}_t",
        "mask": f"UINT{size}_C(0x{2 ** (size - 1) - 1:X})",
        "ceiling": f"UINT{size}_C(0x{int(bits):X})",
        "size": f"{ceiling:.1e}",
    }


def _function(function: Function, prefix: str) -> dict[str, object]:
    used = {
        re.split(r"\W", value.name.lstrip("&"))[0]
        for value in expressions(function.body)
        if isinstance(value, Variable)
    }
    names = [re.findall(r"(\w+)(?:\[.*)?$", parameter)[0] for parameter in function.parameters]
    opening = f"{function.returns} {function.name}("
    signature = f"{opening}{', '.join(function.parameters)})"
    if len(signature) > WIDTH - 14:
        signature = opening + f",\n{' ' * len(opening)}".join(function.parameters) + ")"
    unused = [f"{INDENT}(void){name};" for name in names if name not in used]
    return {
        "signature": signature,
        "comment": textwrap.wrap(function.comment, WIDTH - 6),
        "lines": [*unused, *_block(function.body, prefix, 1)],
    }


def _table(table: Table) -> dict[str, object]:
    def row(values: Sequence[float]) -> str:
        return ", ".join(literal(Constant(table.variable.type, value)) for value in values)

    rows = [row(table.values.tolist())] if table.values.ndim == 1 else []
    rows = rows or [f"{{{row(values)}}}," for values in table.values.tolist()]
    return {
        "declaration": _declarator(Declare(table.variable, table.values.shape)),
        "comment": table.comment,
        "lines": [line for text in rows for line in _wrap(text, INDENT, " " * (len(rows) > 1))],
    }


def _declarator(declared: Declare) -> str:
    sizes = "".join(f"[{size}]" for size in declared.shape)
    return f"{declared.variable.type} {declared.variable.name}{sizes}"


def _wrap(text: str, indent: str, more: str = INDENT) -> list[str]:
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + more,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _block(body: Sequence[Statement], prefix: str, depth: int) -> list[str]:
    indent, lines = INDENT * depth, list[str]()
    changed = {each.target.name for each in statements(body) if isinstance(each, Assign)}

    def text(value: Expression) -> str:
        return _expression(value, prefix)

    def emit(line: str) -> None:
        lines.extend(_wrap(line, indent))

    for statement in body:
        match statement:
            case Comment(text=words):
                lines.extend([""] if lines else [])
                lines.extend(_wrap(f"/* {words} */", indent, "   "))
            case Let(variable=variable, value=value):
                const = "" if variable.name in changed else "const "
                emit(f"{const}{variable.type} {variable.name} = {text(value)};")
            case Declare():
                emit(f"{_declarator(statement)};")
            case Assign(target, Operation(operator="+" | "-" as sign, operands=(a, b))) if (
                a == target
            ):
                emit(f"{text(target)} {sign}= {text(b)};")
            case Assign(target=target, value=value):
                emit(f"{text(target)} = {text(value)};")
            case Fence():
                emit(f"{prefix}_IN_ORDER();")
            case Return(value=value):
                emit(f"return {text(value)};")
            case For(counter=Variable(type=kind, name=i), count=count, body=inner):
                start, end = (literal(Constant(kind, n)) for n in (0, count))
                emit(f"for ({kind} {i} = {start}; {i} < {end}; {i}++) {{")
                lines.extend([*_block(inner, prefix, depth + 1), f"{indent}}}"])
            case If(test=test, then=then, otherwise=otherwise):
                emit(f"if ({text(test)}) {{")
                lines.extend(_block(then, prefix, depth + 1))
                if otherwise:
                    lines.extend([f"{indent}}} else {{", *_block(otherwise, prefix, depth + 1)])
                lines.append(f"{indent}}}")
    return lines


def _expression(value: Expression, prefix: str) -> str:
    match value:
        case Constant():
            return literal(value)
        case Variable(name=name, indices=indices):
            return name + "".join(f"[{_expression(index, prefix)}]" for index in indices)
        case Call(function=function, operands=operands):
            return f"{function}({', '.join(_expression(each, prefix) for each in operands)})"
        case Operation(operator="fma", operands=operands):
            return _expression(Call(value.type, f"{prefix}_FMA", operands), prefix)
        case Operation(operator="cast", operands=(operand,)):
            return f"({value.type}){_operand(operand, prefix, True)}"
        case Operation(operator="select", operands=operands):
            return "{} ? {} : {}".format(*(_operand(each, prefix) for each in operands))
        case Operation(operator=operator, operands=(operand,)):
            return operator + _operand(operand, prefix, True)
        case Operation(operator=operator, operands=(first, *others)):
            # Parentheses spell out every precedence, but a run of sums needs none.
            family = ("+", "-") if operator in "+-" else (operator,)
            chained = isinstance(first, Operation) and first.operator in family
            signed = value.type == "bool"
            start = _expression(first, prefix) if chained else _operand(first, prefix, signed)
            return f" {operator} ".join([start, *(_operand(x, prefix, signed) for x in others)])
    raise TypeError(value)


def _operand(value: Expression, prefix: str, signed: bool = False) -> str:
    text = _expression(value, prefix)
    compound = isinstance(value, Operation) and len(value.operands) > 1 and value.operator != "fma"
    return f"({text})" if compound or (signed and text.startswith("-")) else text


def literal(constant: Constant) -> str:
    """The shortest C literal that gives back the value exactly."""
    if constant.type not in REALS:
        return _INTEGERS.get(constant.type, "{}").format(int(constant.value))
    single = constant.type == "float"
    number: Any = (np.float32 if single else np.float64)(constant.value + 0.0)
    if not math.isfinite(number):
        raise ValueError(f"{constant.value} is no {constant.type}")
    plain = number == 0 or 1e-4 <= abs(float(number)) < 1e7
    form = np.format_float_positional if plain else np.format_float_scientific
    return form(number, unique=True, trim="0") + ("f" if single else "")
