"""Fit many groups or windows as a few batches, each of members with about as many rows.

1. Sort the members into packs with the same columns, clusters and search, and a similar length.
2. Pad each pack's members to one length with rows of weight zero, and fit the pack as a batch.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._common.cautions import withholding
from robust_xp._common.labels import WEIGHTS, Labelled, Labels
from robust_xp._estimators.lts import LTSEstimator
from robust_xp._groups.groups import Pack
from robust_xp._interface.fit import Fit
from robust_xp._preparation.sampling import sample_size
from robust_xp._search.settings import efforts

_MOST_PADDING = 1.5
"""The longest member of a pack has at most so many times the rows of the shortest."""


class Member(NamedTuple):
    number: int
    rows: np.ndarray
    X: np.ndarray
    y: np.ndarray
    rounding: np.ndarray | None
    labels: Labels | None
    """Those of its own design; None where it has the columns of the whole table."""


class Packer:
    def __init__(
        self, shared: Labels, options: dict[str, Any], estimator: Callable[..., Fit]
    ) -> None:
        """The `shared` labels and the `options` are those of the whole table."""
        self.shared, self.options, self.estimator = shared, options, estimator
        self.failures: dict[int, ValueError] = {}
        """Why some members are in no pack."""

    def _clusters(self, rows: np.ndarray) -> tuple[np.ndarray, ...] | None:
        ways = self.options.get("groups") or ()
        return tuple(pd.factorize(np.asarray(way)[rows])[0] for way in ways) or None

    def key(self, rows: np.ndarray, labels: Labels) -> Hashable:
        """What the members of a pack have in common, so that each is fitted as if alone."""
        n, p = len(rows), len(labels.columns or ()) + self.options["intercept"]
        # Longer data are searched on a sample, which padding would change.
        length = int(math.log(n, _MOST_PADDING)) if n <= sample_size(p) else -n
        clusters = tuple(way.tobytes() for way in self._clusters(rows) or ())
        return labels.columns, length, efforts(n, p), clusters

    def packs(self, members: list[Member]) -> list[Pack]:
        by_key = defaultdict(list)
        for member in members:
            labels = member.labels or self.shared
            by_key[member.number if labels.absorb else self.key(member.rows, labels)].append(member)
        return [pack for pack in map(self.fitted, by_key.values()) if pack is not None]

    def fitted(self, members: list[Member]) -> Pack | None:
        """For members with the same `key`. None if they have no fit."""
        try:
            with withholding():  # The cautions are given by member.
                return self._fitted(members)
        except ValueError as error:
            self.failures |= dict.fromkeys((member.number for member in members), error)
            return None

    def _fitted(self, members: list[Member]) -> Pack:
        first, options = members[0], self.options
        sizes = np.array([len(member.rows) for member in members])
        length = sizes.max()
        if not options.get("groups") and not self.shared.absorb:
            # With as many rows as any method needs, too few in use are a status, and no error.
            length = max(length, int(LTSEstimator.least_rows(first.X.shape[1] + 1)))
        is_data = np.arange(length) < sizes[:, None]

        def padded(parts: list[np.ndarray], blank: float = 0) -> np.ndarray:
            values = np.concatenate(parts)
            stack = np.full((*is_data.shape, *values.shape[1:]), blank, values.dtype)
            stack[is_data] = values
            return stack

        rows = padded([member.rows for member in members], -1)
        own = {key: np.where(is_data, options[key][rows], 0) for key in WEIGHTS if key in options}
        if not is_data.all():
            own.setdefault("weights", is_data.astype(first.X.dtype))
        labels = first.labels or self.shared
        labels = Labels(
            columns=labels.columns,
            response=labels.response,
            encode=labels.encode,
            absorb=labels.absorb,
        )
        if any(member.rounding is not None for member in members):
            errors = [
                np.zeros(m.X.shape, np.float32) if m.rounding is None else m.rounding
                for m in members
            ]
            labels = replace(labels, rounding=padded(errors))
        X = Labelled(values=padded([member.X for member in members]), labels=labels)
        y = padded([member.y for member in members])
        fit = self.estimator(X, y, **(options | own | {"groups": self._clusters(first.rows)}))
        return Pack(
            fit=fit._result,
            members=np.array([member.number for member in members]),
            rows=rows,
            labels=tuple(member.labels for member in members),
        )
