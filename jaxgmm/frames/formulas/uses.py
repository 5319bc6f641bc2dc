"""Which names a factor reads, and how it uses each."""

import ast
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

SHIFT_SIGNS = {"lag": 1, "lead": -1}
_BACKTICKED = re.compile(r"`([^`]*)`")


class Shift(NamedTuple):
    """A shift is one call of lag or lead."""

    function: str
    periods: str  # Python code, since the number may be a variable of the caller's


class Use(NamedTuple):
    """A use is one appearance of a name in a factor."""

    name: str
    shifts: tuple[Shift, ...] = ()  # those around it, from the outermost inwards
    as_category: bool = False  # it stands in C(...)
    in_category: bool = False  # so does it, or something that is computed from it
    is_bare: bool = False  # nothing is computed from it: only C, lag or lead stand around it


def is_column(factor: "Factor") -> bool:
    """Say whether a factor is a plain name, such as `x`."""
    return factor.eval_method.value == "lookup"


def is_code(factor: "Factor") -> bool:
    """Say whether a factor is Python code, such as `log(x)`."""
    return factor.eval_method.value == "python"


def is_constant(factor: "Factor") -> bool:
    """Say whether a factor is a literal, such as the intercept's `1`."""
    return factor.eval_method.value == "literal"


def uses_of(factor: "Factor") -> list[Use]:
    """List each appearance of a name in a factor, whether or not it is a column's."""
    if is_column(factor):
        return [Use(factor.expr, is_bare=True)]
    if not is_code(factor):
        return []
    return list(_uses_in(syntax_of(factor.expr), around=Use("", is_bare=True)))


def syntax_of(code: str) -> ast.expr:
    # Backticks are not Python, and Q("a name") means the same.
    python = _BACKTICKED.sub(lambda quoted: f"Q({quoted[1]!r})", code)
    return ast.parse(python.strip(), mode="eval").body


def names_in(code: str) -> set[str]:
    """Those of columns, variables and functions alike."""
    return {node.id for node in ast.walk(syntax_of(code)) if isinstance(node, ast.Name)}


def _uses_in(node: ast.AST, around: Use) -> Iterator[Use]:
    """Walk an expression. `around` is the use that a name would have in this node's place."""
    if isinstance(node, ast.Name):
        yield around._replace(name=node.id)
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        yield from _uses_in_call(node.func.id, arguments, around)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _uses_in(child, _inside_code(around))


def _inside_code(around: Use) -> Use:
    return around._replace(as_category=False, is_bare=False)


def _uses_in_call(function: str, arguments: list[ast.expr], around: Use) -> Iterator[Use]:
    if function == "Q" and arguments and isinstance(arguments[0], ast.Constant):
        yield around._replace(name=str(arguments[0].value))
        return
    if function in SHIFT_SIGNS:
        periods = ast.unparse(arguments[1]) if len(arguments) > 1 else "1"
        shift = Shift(function, periods)
        inside = around._replace(shifts=(*around.shifts, shift))
    elif function == "C":
        inside = around._replace(as_category=True, in_category=True)
    else:
        inside = _inside_code(around)
    for argument in arguments:
        yield from _uses_in(argument, inside)
