"""The names of a formula's coefficients: which are the same term, and how each reads in a table."""

import ast
import re
from collections.abc import Mapping

from jaxgmm.frames.formulas.uses import SHIFT_SIGNS, syntax_of

# As in C(year)[T.2001], C(year)[2001] and region[T.west], but not the entry b[0] of an array
_DUMMY = re.compile(r"(?:C\((\w+)(?:, Treatment\(.*\))?\)\[|(\w+)\[(?!\d))(?:T\.)?(.*)\]")
_CATEGORY = re.compile(r"C\(`?([^,`()]+)`?(?:,.*)?\)|([^()]+)")
_PLAIN_CATEGORY = re.compile(r"^C\((\w+)\)(?=\[)")
_SHIFT = re.compile(r"\b(lag|lead)\((\w+|`[^`]*`|\w+\([\w. ]*\))(?:, *(?:k=)?(\d+))?\)")
_NUMPY = re.compile(r"\bnp\.(?=(?:log|log2|log10|exp|exp2)\()")  # which formulas have bare too
_POWER = re.compile(r"I\((\w+) *\*\* *([23])\)")
_BETWEEN_FACTORS = re.compile(r":(?![^\[(]*[\])])")


def canonical(name: str) -> str:
    """One spelling for each term: x:z is z:x, and lag(x) is lag(x, 1)."""

    def respelled(factor: str) -> str:
        factor = _PLAIN_CATEGORY.sub(r"\1", _NUMPY.sub("", factor))
        code = factor[: factor.rfind(")") + 1]  # without a dummy's label
        try:
            return ast.unparse(_ShiftSpeller().visit(syntax_of(code))) + factor.removeprefix(code)
        except SyntaxError:  # a plain name, or one that no formula gave
            return factor

    return ":".join(sorted(map(respelled, _BETWEEN_FACTORS.split(name))))


class _ShiftSpeller(ast.NodeTransformer):
    """Writes lags and leads by a literal number of periods as one lag."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        periods = 0
        inner: ast.expr = node
        while isinstance(inner, ast.Call) and (sign := SHIFT_SIGNS.get(ast.unparse(inner.func))):
            arguments = [*inner.args, *(keyword.value for keyword in inner.keywords)]
            count = arguments[1] if len(arguments) > 1 else ast.Constant(1)
            if not isinstance(count, ast.Constant) or not isinstance(count.value, int):
                break
            periods += sign * count.value
            inner = arguments[0]
        return ast.Call(ast.Name("lag"), [inner, ast.Constant(periods)], []) if periods else inner


def categories_in(name: str, categorical: list[str]) -> list[str] | None:
    """The columns that a dummy is of, given the codes of the categorical factors, or else None."""
    columns = []
    for factor in _BETWEEN_FACTORS.split(name):
        code = next((code for code in categorical if factor.startswith(f"{code}[")), "")
        if (found := _CATEGORY.fullmatch(code)) is None:
            return None
        columns.append(found[1] or found[2])
    return columns


def in_words(name: str, labels: Mapping[str, str]) -> str:
    """As in "Year = 2001 × Treated" for "C(year)[T.2001]:treated". `labels` are the user's."""
    if name in labels:
        return str(labels[name])
    for key, label in labels.items():
        if canonical(str(key)) == canonical(name):
            return str(label)
    if len(factors := _BETWEEN_FACTORS.split(name)) > 1:
        return " × ".join(in_words(factor, labels) for factor in factors)
    if dummy := _DUMMY.fullmatch(name):
        return f"{in_words(dummy[1] or dummy[2], labels)} = {dummy[3]}"
    if shift := _SHIFT.fullmatch(name):
        return f"{in_words(shift[2], labels)} ({shift[1]} {shift[3] or 1})"
    if power := _POWER.fullmatch(name):
        return in_words(power[1], labels) + ("²" if power[2] == "2" else "³")
    return name
