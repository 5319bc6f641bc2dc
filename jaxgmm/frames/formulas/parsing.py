"""From the text of a formula to formulaic's terms, sorted by role.

formulaic knows no `[endogenous ~ instruments]` bracket, so `parse` cuts that out and parses the
pieces apart. `uses_of` then reads a factor's Python code, to find each name in it and the lags,
leads and `C(...)` that stand around that name.
"""

import ast
import functools
import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

from jaxgmm.core.errors import InputError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term


Entry = TypeVar("Entry")
Terms: TypeAlias = tuple["Term", ...]

EXAMPLE = 'A formula looks like "y ~ w + [x ~ z1 + z2]". Put a name with spaces in `backticks`.'
INTERCEPT = "1"  # as formulaic writes that term

_REMEMBERED_FORMULAS = 64  # parsing is slow beside a small fit, and loops repeat their formulas
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_INNERMOST_CODE = re.compile(r"\w\([^()]*\)|\{[^{}]*\}")  # Python, as in log(x) or {x + 1}
_BARE_POWER = re.compile(r"\w\s*(\^|\*\*)\s*\d")
_ARITHMETIC = re.compile(r"[-+*/]")
_TERMINAL_COLOR = re.compile(r"\x1b\[[0-9;]*m")

SHIFT_SIGNS = {"lag": 1, "lead": -1}
_BACKTICKED = re.compile(r"`([^`]*)`")


class FormulaParts(NamedTuple, Generic[Entry]):
    """There is one entry for each role: formulaic's terms, or later their names or values."""

    outcome: Entry
    controls: Entry
    endogenous: Entry
    instruments: Entry


@functools.lru_cache(maxsize=_REMEMBERED_FORMULAS)
def parse(formula: str) -> FormulaParts[Terms]:
    """Sort the terms of a formula such as `y ~ w + [x ~ z]` by their role."""
    try:
        parts = _read_terms(formula)
    except ImportError:  # a broken installation is no fault of the formula
        raise
    except Exception as error:  # formulaic raises many kinds
        first_line = _TERMINAL_COLOR.sub("", str(error)).partition("\n")[0]
        reason = first_line.rstrip(".")
        raise InputError(f"The formula {formula!r} does not parse: {reason}. {EXAMPLE}") from None
    roles = parts._asdict()
    for first, second in itertools.combinations(roles, 2):
        if shared := set(roles[first]) & set(roles[second]):
            raise InputError(
                f"{str(next(iter(shared)))!r} is among both the {first} and the {second}. Give it "
                "one role: a control is its own instrument already."
            )
    return parts


def _read_terms(formula: str) -> FormulaParts[Terms]:
    """Raise a ValueError with the bare reason if the formula is malformed."""
    from formulaic import Formula

    rest, endogenous, instruments = _split(formula)
    # What Formula returns depends on the text: one side, two, or further parts.
    regression: Any = Formula(rest)
    if not hasattr(regression, "lhs"):
        raise ValueError("it has no outcome to the left of a ~")
    # In a bracket there is no constant but one that is written.
    left: Any = Formula(f"0 + {endogenous}" if endogenous.strip() else "0")
    right: Any = Formula(f"0 + {instruments}" if instruments.strip() else "0")
    parts = FormulaParts(tuple(regression.lhs), tuple(regression.rhs), tuple(left), tuple(right))
    if not all(hasattr(term, "factors") for terms in parts for term in terms):
        raise ValueError("it has too many parts; to absorb fixed effects, use absorb=")
    if len(parts.outcome) != 1:
        raise ValueError("it must have one outcome")
    has_bracket = rest != formula
    if has_bracket and not (parts.endogenous and parts.instruments):
        raise ValueError(
            "its bracket needs endogenous regressors before the ~, and instruments after it"
        )
    return _with_shared_terms_as_controls(parts)


def _with_shared_terms_as_controls(parts: FormulaParts[Terms]) -> FormulaParts[Terms]:
    """A term on both sides of the bracket instruments itself, as w does in [x*w ~ z*w].

    A control is also taken out of the instruments where * has put it there. An intercept among the
    controls is taken out of both sides.
    """
    shared = tuple(term for term in parts.endogenous if term in parts.instruments)
    controls = tuple(dict.fromkeys(parts.controls + shared))

    def comes_with_others(term: "Term") -> bool:
        own = set(term.factors)
        return term == INTERCEPT or any(own < set(other.factors) for other in parts.instruments)

    repeated = shared + tuple(filter(comes_with_others, controls))
    exogenous = shared + tuple(term for term in controls if term == INTERCEPT)
    endogenous = tuple(term for term in parts.endogenous if term not in exogenous)
    instruments = tuple(term for term in parts.instruments if term not in repeated)
    if parts.endogenous and not (endogenous and instruments):
        return parts  # with a term in two roles, which is refused
    return FormulaParts(parts.outcome, controls, endogenous, instruments)


def _split(formula: str) -> tuple[str, str, str]:
    """Return the formula without its bracket, and the two sides of the bracket."""
    # Quoted text may hold any character. Blanks of the same length keep the positions.
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    _refuse_bare_arithmetic(masked)
    brackets = _find_brackets(masked)
    if not brackets:
        return formula, "", ""
    start, tilde, end = brackets[0]
    before = formula[:start].rstrip()
    after = formula[end + 1 :].lstrip()
    is_added = before.endswith(("+", "~")) and after[:1] in ("", "+", "-")
    if len(brackets) > 1 or not is_added:
        raise ValueError(
            "it needs one [endogenous ~ instruments] bracket, added to the rest with +"
        )
    if before.endswith("+"):
        rest = f"{before.removesuffix('+')} {after}"
    else:  # the bracket came first, and something must follow the ~
        rest = f"{before} {INTERCEPT} {after}"
    return rest, formula[start + 1 : tilde], formula[tilde + 1 : end]


def _find_brackets(masked: str) -> list[tuple[int, int, int]]:
    """Locate the [, ~ and ] of each outermost bracket with a ~. Others are Python's indexing."""
    brackets = []
    depth = 0
    start = 0
    for position, character in enumerate(masked):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "[" and depth == 1:
            start = position
        elif character == "]" and depth == 0 and "~" in masked[start:position]:
            brackets.append((start, masked.index("~", start), position))
    return brackets


def _refuse_bare_arithmetic(masked: str) -> None:
    """Refuse `x^2` and `y - x ~`, which formulaic would take in silence for `x` and `y ~`."""
    outside_code = masked
    while _INNERMOST_CODE.search(outside_code):
        outside_code = _INNERMOST_CODE.sub("_", outside_code)
    outcome, tilde, _ = outside_code.partition("~")
    if _BARE_POWER.search(outside_code) or (tilde and _ARITHMETIC.search(outcome)):
        raise ValueError(
            "arithmetic on a column must stand inside I(...), as in I(x**2) or I(y - x)"
        )


# The names that a factor uses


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
        return
    children = list(ast.iter_child_nodes(node))
    inside = around._replace(as_category=False, is_bare=False)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        function = node.func.id
        keywords = sorted(node.keywords, key=lambda keyword: keyword.arg == "k")  # as in lag(x, k)
        children = [*node.args, *(keyword.value for keyword in keywords)]
        if function == "Q" and children and isinstance(children[0], ast.Constant):
            yield around._replace(name=str(children[0].value))
            return
        if function in SHIFT_SIGNS:
            periods = ast.unparse(children[1]) if len(children) > 1 else "1"
            inside = around._replace(shifts=(*around.shifts, Shift(function, periods)))
        elif function == "C":
            inside = around._replace(as_category=True, in_category=True)
    for child in children:
        yield from _uses_in(child, inside)
