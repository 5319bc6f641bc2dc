"""From `y ~ w + [x ~ z]` to formulaic's terms, and the names that they use."""

import ast
import functools
import re
from typing import Any, NamedTuple

from jaxgmm.core.errors import InputError

EXAMPLE = 'A formula looks like "y ~ w + [x ~ z1 + z2]". Put a name with spaces in `backticks`.'
_SHIFTS = {"lag": 1, "lead": -1}


class Parts(NamedTuple):
    """One entry for each role: formulaic's terms, or later their names or their values."""

    outcome: Any
    controls: Any
    endogenous: Any
    instruments: Any


def _split(formula: str) -> tuple[str, str, str]:
    """The formula without its bracket, and the two sides of the bracket."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda found: "_" * len(found[0]), formula)
    depth, opened, brackets = 0, 0, []
    for k, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == "[" and depth == 1:
            opened = k
        elif character == "]" and depth == 0 and "~" in masked[opened:k]:
            brackets.append((opened, masked.index("~", opened), k))
    outside = masked
    while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "_", outside)) != outside:
        outside = shorter
    if re.search(r"\w\s*(\^|\*\*)\s*\d", outside) or (
        re.search(r"[-+*/]", outside.partition("~")[0]) and "~" in outside
    ):
        raise ValueError(
            "arithmetic on a column must stand inside I(...), as in I(x**2) or I(y - x)"
        )
    if not brackets:
        return formula, "", ""
    start, tilde, end = brackets[0]
    before, after = formula[:start].rstrip(), formula[end + 1 :].lstrip()
    if len(brackets) > 1 or before[-1:] not in ("+", "~") or after[:1] not in ("", "+", "-"):
        raise ValueError(
            "it needs one [endogenous ~ instruments] bracket, added to the rest with +"
        )
    rest = before[:-1] + " " + after if before.endswith("+") else before + " 1 " + after
    return rest, formula[start + 1 : tilde], formula[tilde + 1 : end]


@functools.lru_cache(maxsize=64)
def parse(formula: str) -> Parts:
    from formulaic import Formula

    try:
        rest, endogenous, instruments = _split(formula)
        whole: Any = Formula(rest)
        if not hasattr(whole, "lhs"):
            raise ValueError("it has no outcome to the left of a ~")
        sides: list[Any] = [Formula(side) for side in (endogenous, instruments)]
        inner = [tuple(term for term in side if term != "1") for side in sides]
        parts = Parts(tuple(whole.lhs), tuple(whole.rhs), *inner)
        if not all(hasattr(term, "factors") for terms in parts for term in terms):
            raise ValueError("it has too many parts; to absorb fixed effects, use absorb=")
        if len(parts.outcome) != 1:
            raise ValueError("it must have one outcome")
        if rest != formula and not (parts.endogenous and parts.instruments):
            raise ValueError(
                "its bracket needs endogenous regressors before the ~, and instruments after it"
            )
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        raise InputError(f"The formula {formula!r} does not parse: {reason}. {EXAMPLE}") from None
    for first, second in ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)):
        for term in set(parts[first]) & set(parts[second]):
            raise InputError(
                f"{str(term)!r} is among both the {Parts._fields[first]} and the "
                f"{Parts._fields[second]}. Give it one role: a control is its own instrument "
                "already."
            )
    return parts


class Use(NamedTuple):
    """How an expression uses a name."""

    name: str
    shifts: tuple[tuple[int, str], ...] = ()  # the sign and the code of each lag or lead around it
    as_category: bool = False
    is_bare: bool = False


def uses_of(factor: Any) -> list[Use]:
    if factor.eval_method.value != "python":
        return [Use(factor.expr, is_bare=True)] if factor.eval_method.value == "lookup" else []
    code = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", factor.expr)

    def visit(node: ast.AST, around: Use) -> list[Use]:
        if isinstance(node, ast.Name):
            return [around._replace(name=node.id)]
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            plain = Use("", around.shifts)
            return [use for child in ast.iter_child_nodes(node) for use in visit(child, plain)]
        called, arguments = node.func.id, [*node.args, *(word.value for word in node.keywords)]
        if called == "Q" and arguments and isinstance(arguments[0], ast.Constant):
            return [around._replace(name=str(arguments[0].value))]
        inner = Use("", around.shifts, called == "C", around.is_bare and called == "C")
        if called in _SHIFTS:
            step = _SHIFTS[called], ast.unparse(arguments[1]) if len(arguments) > 1 else "1"
            inner = around._replace(shifts=(*around.shifts, step))
        return [use for argument in arguments for use in visit(argument, inner)]

    return visit(ast.parse(code.strip(), mode="eval").body, Use("", is_bare=True))
