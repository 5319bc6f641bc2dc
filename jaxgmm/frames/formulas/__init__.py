"""From a formula such as `y ~ w + [x ~ z]` to arrays, by way of formulaic.

In formulaic's words a formula is a sum of terms, and a term is a product of factors: `w:log(x)` is
one term with two factors. `parse` sorts the terms by role. `ModelMatrix` computes each factor on
all rows, drops the rows that lack a value, and codes the terms as numbers on the rest.

formulaic is slow to import, so each function that needs it imports it when called.
"""

from jaxgmm.frames.formulas.matrix import Encoded, ModelMatrix, Origin
from jaxgmm.frames.formulas.parsing import FormulaParts, parse

__all__ = ["Encoded", "FormulaParts", "ModelMatrix", "Origin", "parse"]
