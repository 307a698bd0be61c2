"""From the options of a loss or a search to the loss or the search itself."""

import math
from typing import Any, NamedTuple

from robust_xp._common.options import at_most_one, choice, number, whole
from robust_xp._maths.losses import LOSSES, Bisquare, Hampel, Loss, Talworth, stretched
from robust_xp._maths.tuning import at_normal, breakdown_of, with_breakdown, with_efficiency
from robust_xp._search.criterion import Criterion
from robust_xp._search.settings import Search, default_effort

MOST_TRIALS = 100_000_000
MOST_COMPARED = 1000


def tuned_loss(name: str, tuning: Any) -> Loss:
    kind = LOSSES[name]
    if tuning is None:
        return stretched(kind, kind.default)
    if kind is not Hampel:
        return kind(number("tuning", tuning))
    if isinstance(tuning, str) or not hasattr(tuning, "__len__") or len(tuning) != 3:
        raise ValueError(f"the hampel loss takes three constants, as in (2, 4, 8); got {tuning!r}")
    a, b, c = (number("tuning", corner) for corner in tuning)
    if not a <= b < c:
        raise ValueError(f"hampel's tuning (a, b, c) needs a ≤ b < c; got {tuning!r}")
    return Hampel(a=a, b=b, c=c)


def _efficient_loss(name: str, efficiency: Any) -> Loss:
    wanted = number("efficiency", efficiency, below=1.0)
    loss = with_efficiency(name, wanted)
    if abs(at_normal(loss).efficiency - wanted) > 1e-6:
        raise ValueError(
            f"no tuning constant gives the {name} loss an efficiency of {wanted:g}; "
            f"the nearest is {at_normal(loss).efficiency:.3f}"
        )
    return loss


def last_loss(name: str, tuning: Any, efficiency: Any, bisquare_tuning: float) -> Loss:
    """That of an M stage. The bisquare's default differs in its last digits between sources."""
    at_most_one(tuning=tuning, efficiency=efficiency)
    if efficiency is not None:
        return _efficient_loss(name, efficiency)
    return tuned_loss(name, bisquare_tuning if tuning is None and name == "bisquare" else tuning)


def smoothly_rejecting(loss: Any) -> str:
    name = choice("loss", loss, LOSSES)
    suited = [known for known, kind in LOSSES.items() if kind.rejects and kind is not Talworth]
    if name not in suited:
        raise ValueError(
            f"SMDM needs a loss whose weights fall smoothly to zero, and {name}'s do not; choose "
            f"one of {', '.join(map(repr, suited))}"
        )
    return name


def kept_share(keep: Any) -> float:
    share = number("keep", keep, -math.inf)
    if not 0.5 <= share < 1:
        raise ValueError(f"keep is a share of the rows, at least 0.5 and below 1; got {keep!r}")
    return share


def s_loss(breakdown: Any, tuning: Any, tuning_name: str, name: str = Bisquare.name) -> Loss:
    at_most_one(**{"breakdown": breakdown, tuning_name: tuning})
    if tuning is None:
        share = 0.5 if breakdown is None else number("breakdown", breakdown, -math.inf)
        if not 1e-6 <= share <= 0.5:
            raise ValueError(f"breakdown must be above 0 and at most 0.5; got {breakdown!r}")
        return with_breakdown(share, name)
    loss = Bisquare(number(tuning_name, tuning, below=1e6))
    # The slack admits the constant as manuals print it, 1.547 or 1.5476.
    if breakdown_of(loss) > 0.5005:
        raise ValueError(
            f"{tuning_name} must be at least 1.5476, which gives the highest breakdown value, "
            f"0.5; got {tuning!r}"
        )
    return loss


class SearchOptions(NamedTuple):
    """As the user gave them."""

    trials: Any
    subsample: Any
    refine: Any
    compare: Any

    def checked(
        self,
        criterion: Criterion,
        n: int,
        p: int,
        *,
        start: Any = None,
        least_trials: int = 0,
        absorbs: bool = False,
    ) -> Search:
        trials, rounds = default_effort(criterion, n, p, absorbs=absorbs)
        compare = whole("compare", self.compare, 1, MOST_COMPARED)
        trials = max(trials, compare)
        if self.trials is not None:
            trials, rounds = whole("trials", self.trials, least_trials, MOST_TRIALS), 1
        if trials == 0 and start is None:
            raise ValueError("trials must be at least 1 unless there is a start; got 0")
        size = p if self.subsample is None else whole("subsample", self.subsample, 1)
        if self.subsample is not None and not p <= size <= n:
            raise ValueError(
                f"subsample must lie between the {p} coefficients and the {n} rows; got {size}"
            )
        compare = min(compare, trials or MOST_COMPARED)
        refine = whole("refine", self.refine, 0, 1000)
        return Search(
            criterion=criterion,
            trials=trials,
            rounds=rounds,
            subsample=size,
            refine=refine,
            compare=compare,
        )
