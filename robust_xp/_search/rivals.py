"""The *rival* of a search's winner: another optimum with nearly as small a scale.

The data hardly tell the two apart, and another seed may well end at the rival. Of several, the one
furthest from the winner is kept, since it is the likeliest to lead to other conclusions.

Shapes: B fits of a batch, T optima, p coefficients.
"""

from robust_xp._backends import Array, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._rows.source import picked
from robust_xp._search.candidates import SAME_OPTIMUM, Candidates

RIVAL_MARGIN = 1.03
"""A scale within this factor of the least is so near that other starts might have had the order
reversed."""


def furthest_rival(optima: Candidates, winner: Solution) -> Candidates:
    """(B, 1). Its scale is infinite where no optimum is a rival."""
    xp = namespace_of(winner.coef)
    gap = optima.coef - winner.coef
    square: Array = xp.vecdot(gap, gap)
    is_rival = (optima.scale < RIVAL_MARGIN * winner.scale) & (
        square > (SAME_OPTIMUM * winner.scale) ** 2
    )
    furthest = xp.argmax(xp.where(is_rival, square, 0.0), axis=-1, keepdims=True)
    return picked(optima._replace(scale=xp.where(is_rival, optima.scale, xp.inf)), furthest)
