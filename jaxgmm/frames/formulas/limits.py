"""How many columns the terms would become, checked before any is made."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.core.memory import check_memory
from jaxgmm.frames.conversion import MOST_LEVELS
from jaxgmm.frames.formulas.parsing import Terms
from jaxgmm.frames.formulas.transforms import FactorValue, unwrapped

_COPIES = 8  # of the columns, that a fit holds


def check_size(terms: Terms, values: Mapping[str, FactorValue], rows: int) -> None:
    total = 0
    for term in terms:
        own = [values[factor.expr] for factor in term.factors if factor.expr in values]
        width = math.prod(map(_width, own))
        if width > MOST_LEVELS:
            raise InputError(
                f"The term {str(term)!r} gives {width:,} columns, too many for dummies. Absorb "
                "interacted categories, as in absorb='state:year', or use coarser ones."
            )
        total += width
    request = f"The formula's {total:,} columns of {rows:,} rows"
    check_memory(_COPIES * total * rows, request, "Absorb the categories, with absorb=.")


def is_categorical(value: FactorValue) -> bool:
    return isinstance(getattr(unwrapped(value), "dtype", None), pd.CategoricalDtype)


def _width(value: FactorValue) -> int:
    plain = unwrapped(value)
    if is_categorical(plain):
        return len(plain.cat.categories)
    return len(plain) if isinstance(plain, dict) else math.prod(np.shape(plain)[1:])
