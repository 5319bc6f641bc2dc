"""The pictures of results.

Each function draws on the Axes that it is given, or on a new figure if given None, and returns the
Axes. They take arrays and frames, and know nothing of the result classes. Matplotlib is slow to
import, so it is imported only when something is drawn.
"""

from jaxgmm.results.plots.responses import ResponsePicture, draw_lags, draw_response, draw_responses
from jaxgmm.results.plots.sets import SetPicture, draw_region, draw_set
from jaxgmm.results.plots.simulations import draw_simulation

__all__ = [
    "ResponsePicture",
    "SetPicture",
    "draw_lags",
    "draw_region",
    "draw_response",
    "draw_responses",
    "draw_set",
    "draw_simulation",
]
