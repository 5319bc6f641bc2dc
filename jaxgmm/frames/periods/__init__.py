"""From a time column to whole periods, in which an absent period leaves a gap.

The distinct times first become `Ticks`, whole multiples of some unit, by the rules in `dates`,
`numbers` or `text`. The period is then the longest step that divides every gap between them.
A column that can be read in two ways is refused, since a wrong guess would shift every lag.
"""

from jaxgmm.frames.periods.calendar import joined_periods
from jaxgmm.frames.periods.reading import read_periods

__all__ = ["joined_periods", "read_periods"]
