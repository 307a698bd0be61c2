"""The *rival* of a search's winner: another optimum with nearly as small a scale.

The data hardly tell the two apart, and another seed may well end at the rival.

1. Of the finalists that lose narrowly, keep the one furthest from the winner, which is the
   likeliest to lead to other conclusions.
2. It is challenged as the winner was (`finalists.py`). If a challenger beats it, no search would
   have ended there, and that challenger takes its place.

Shapes: B fits of a batch, T optima, p coefficients.
"""

from robust_xp._backends import namespace_of
from robust_xp._descent.state import Solution
from robust_xp._rows.source import picked
from robust_xp._search.candidates import SAME_OPTIMUM, Candidates

RIVAL_MARGIN = 1.03
"""A scale within this factor of the least is so near that other starts might have had the order
reversed."""


def furthest_rival(losers: Candidates, winner: Solution) -> Candidates:
    """Step 1, as (B, 1). Its scale is infinite where there is none."""
    xp, (coef, scale) = namespace_of(winner.coef), losers
    gap = coef - winner.coef
    square = xp.vecdot(gap, gap)
    is_rival = (scale < RIVAL_MARGIN * winner.scale) & (square > (SAME_OPTIMUM * winner.scale) ** 2)
    furthest = xp.argmax(xp.where(is_rival, square, 0.0), axis=-1, keepdims=True)
    return picked(Candidates(coef=coef, scale=xp.where(is_rival, scale, xp.inf)), furthest)
