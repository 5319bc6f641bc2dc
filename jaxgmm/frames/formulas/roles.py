"""Terms whose role in a formula may not be the one that was meant."""

from jaxgmm.core.checks import listing
from jaxgmm.frames.formulas.factors import COUNTS_ROWS, Factors
from jaxgmm.frames.formulas.parsing import Parts, Terms
from jaxgmm.frames.formulas.uses import Shift, uses_of

Variable = tuple[str, tuple[Shift, ...]]  # a column, at some lag


def role_concerns(parts: Parts[Terms], factors: Factors) -> list[str]:
    """Warn of controls and instruments that are computed from an endogenous variable."""

    def variables(terms: Terms) -> set[Variable]:
        codes = (factor for term in terms for factor in term.factors)
        uses = (use for code in codes if not COUNTS_ROWS.search(code.expr) for use in uses_of(code))
        return {(use.name, use.shifts) for use in uses if use.name in factors.columns}

    exogenous = parts.controls + parts.instruments
    alone = tuple(term for term in parts.controls if len(variables((term,))) == 1)
    endogenous: set[Variable] = set()
    for term in parts.endogenous:
        own = variables((term,))
        # In x:w, a w that is declared exogenous elsewhere leaves x to be the endogenous one.
        endogenous |= own if len(own) == 1 else own - variables(alone + parts.instruments)
    suspects = [term for term in exogenous if variables((term,)) & endogenous]
    if not suspects:
        return []
    names = sorted({name for name, _ in variables(tuple(suspects)) & endogenous})
    return [
        f"{listing(map(str, suspects))} counts as exogenous, but is computed from the endogenous "
        f"{listing(names)}. Unless that is meant, instrument it too, as in [x + x:w ~ z + z:w]."
    ]
