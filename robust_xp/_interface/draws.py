"""The result of a bootstrap."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from robust_xp._backends import Backend, LibraryArray, backend_of, register_tree
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap import draws, parts
from robust_xp._bootstrap.cautions import warn_of_function
from robust_xp._bootstrap.draws import Draws
from robust_xp._bootstrap.mapping import mapped
from robust_xp._bootstrap.parts import Run
from robust_xp._bootstrap.resamples import Resamples
from robust_xp._bootstrap.spread import MOST_CORRELATED
from robust_xp._bootstrap.studentizing import Errors
from robust_xp._common import options, stored
from robust_xp._groups.resamples import own_columns, with_columns
from robust_xp._inference.intervals import confidence_level
from robust_xp._options.members import place_of
from robust_xp._results.members import at_place

_TOO_WIDE = f"the fit has over {MOST_CORRELATED} coefficients"
_STORED_EARLIER = "was stored by an earlier release"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap:
    """Bootstrap replicates. Those that failed are NaN, and are left out of every summary.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> draws = rxp.bootstrap(fit, replicates=500, method="fast")
        >>> draws.coef.shape
        (500, 3)
    """

    _draws: Draws
    names: tuple[str, ...]
    """Those of the coefficients."""
    scheme: str | None = None
    """One of "pairs", "residual", "wild", "cluster", "block" or, with `counts`, "given". None if
    stored by release 0.1.0."""
    _unit: str = ""
    """What one draw of the scheme takes, in words."""
    _run: Run | None = None

    # JAX's trees leave out the rest.
    _resamples: Resamples | None = None
    _members: Any = None
    """The labels of the last axis of the batch, as a pandas index."""
    _by_group: bool = False
    _encode: Any = None
    """The fit's, from which a plot learns the levels. A pickle leaves it out too."""

    def _described(self) -> str:
        return f'scheme "{self.scheme}" ({self._unit})' if self.scheme else "an unknown scheme"

    @property
    def _backend(self) -> Backend:
        return backend_of(self._draws.estimate)

    def _on_device(self) -> AbstractContextManager[Any]:
        return self._backend.memory.working_on(self._draws.estimate)

    @property
    def coef(self) -> LibraryArray:
        """(..., replicates, p): the coefficients of each resample."""
        return self._backend.memory.frozen(self._draws.replicates.coef)

    @property
    def scale(self) -> LibraryArray:
        """(..., replicates): the scale of each resample."""
        return self._backend.memory.frozen(self._draws.replicates.scale)

    @property
    def converged(self) -> LibraryArray:
        """(..., replicates): false for those that failed."""
        return self._backend.memory.frozen(self._draws.replicates.converged)

    @property
    def estimate(self) -> LibraryArray:
        """The coefficients of the fit itself."""
        return self._backend.memory.frozen(self._draws.estimate)

    @property
    def n_failed(self) -> LibraryArray:
        """How many did not converge, or left a coefficient undetermined."""
        bk = self._backend
        xp = bk.xp
        with self._on_device():
            return bk.memory.frozen(xp.sum(xp.astype(~self.converged, bk.index_dtype), axis=-1))

    @property
    def cov(self) -> LibraryArray:
        """(..., p, p): the covariance of the replicates."""
        with self._on_device():
            return draws.covariance(self._draws)

    @property
    def stderr(self) -> LibraryArray:
        """(..., p): their standard deviations."""
        with self._on_device():
            return draws.standard_errors(self._draws)

    def _errors(self, what: str) -> Errors:
        if self._draws.errors is None:
            raise ValueError(
                f"{what} needs the standard errors of each replicate; pass studentize=True to "
                f"bootstrap. A function from map has none if {_TOO_WIDE}"
            )
        return self._draws.errors

    @property
    def zvalues(self) -> LibraryArray | None:
        """(..., replicates, p): `coef` less `estimate`, over each replicate's own standard errors.

        None without `studentize=True`.
        """
        if self._draws.errors is None:
            return None
        with self._on_device():
            return self._backend.xp.matrix_transpose(
                draws.z_values(self._draws, self._draws.errors)
            )

    def conf_int(
        self, level: float = 0.95, kind: str = "percentile", *, simultaneous: bool = False
    ) -> LibraryArray:
        """(..., p, 2): confidence intervals.

        Args:
            level: The confidence level.
            kind: "percentile", "basic", "bca", or after `studentize=True`, "studentized".
            simultaneous: Widen all the intervals by one factor, to a band (sup-t) in which they
                hold together at that level. For some of the coefficients, select those with `map`.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> draws = rxp.bootstrap(fit, method="fast", studentize=True)
            >>> draws.conf_int(kind="studentized", simultaneous=True).shape
            (3, 2)
        """
        band = self.names if options.flag("simultaneous", simultaneous) else None
        return self._intervals(level, kind, band)

    def _intervals(self, level: float, kind: str, band: Sequence[str] | None) -> LibraryArray:
        """With the names of a `band`, those intervals hold together."""
        kind, level = options.choice("kind", kind, draws.KINDS), confidence_level(level)
        if kind == "studentized":
            self._errors('kind="studentized"')
        if kind == "bca" and self._draws.acceleration is None:
            raise ValueError(
                f'kind="bca" is not offered for this function: {_TOO_WIDE}, or its batch is too '
                f"large, or the bootstrap {_STORED_EARLIER}. Use another kind"
            )
        with self._on_device():
            among = None
            if band is not None:
                among = self._backend.asarray([name in band for name in self.names], self.estimate)
            return draws.intervals(self._draws, level, kind, among)

    def map(
        self, function: Callable[[Any], Any], names: str | Sequence[str] | None = None
    ) -> "Bootstrap":
        """The bootstrap of a function of the coefficients, with every kind of interval.

        Args:
            function: It gets an array with the coefficients along the last axis, and gives one
                value for each set of them, or several: along a last axis, or as a tuple. For
                "studentized" and "bca" intervals it must be smooth.
            names: Those of the values; by default f1, f2 and so on.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> draws = rxp.bootstrap(fit, method="fast")
            >>> long_run = draws.map(lambda b: b[..., 2] / (1 - b[..., 1]))
            >>> long_run.estimate.round(1), long_run.conf_int().shape
            (array([-1.9]), (1, 2))
        """
        if not callable(function):
            raise TypeError(
                f"function must be callable, as lambda b: b[..., 1] is; got {function!r}"
            )
        with self._on_device():
            found = mapped(self._draws, function)
            if not self._backend.is_traced(found.replicates.converged):
                warn_of_function(self._draws, found, self.names)
        count = found.estimate.shape[-1]
        if names is None:
            names = [f"f{at + 1}" for at in range(count)]
        names = (names,) if isinstance(names, str) else tuple(map(str, names))
        if len(set(names)) != len(names) or len(names) != count:
            raise ValueError(
                f"names must be {count} different ones, one for each value; got {names}"
            )
        encode = self._encode if names == self.names else None
        return replace(self, _draws=found, names=names, _by_group=False, _encode=encode)

    def member(self, key: Any) -> "Bootstrap":
        """That of one fit of a batch, or of one group. The `key` is as for `Fit.member`.

        Examples:
            >>> import robust_xp as rxp
            >>> data = rxp.datasets.load("salinity")
            >>> fits = rxp.fit_mm(data["discharge"], data[["salinity", "lag"]])
            >>> rxp.bootstrap(fits, replicates=100).member("lag").coef.shape
            (100, 2)
        """
        place = place_of(key, tuple(self._draws.estimate.shape[:-1]), self._members)
        with self._on_device():
            own, names = (
                tree_map(self._backend.memory.owned, at_place(self._draws, place)),
                self.names,
            )
            resamples = self._resamples and self._resamples.member(place)
        if self._by_group:
            columns = own_columns(own)
            own, names = with_columns(own, columns), tuple(names[at] for at in columns)
        return replace(
            self, _draws=own, names=names, _resamples=resamples, _members=None, _by_group=False
        )

    def _options(self) -> dict[str, Any]:
        """What all the parts of a run have in common."""
        if self._run is None:
            raise ValueError(
                f"a part {_STORED_EARLIER}, which did not record its seed; run it again"
            )
        estimate = self._draws.estimate
        return {
            "the fit": self._run.fit,
            "the coefficients": self.names,
            "the shape of the batch": tuple(estimate.shape[:-1]),
            "the precision": "float32" if estimate.dtype == self._backend.xp.float32 else "float64",
            "the method": self._run.method,
            "the scheme": f"{self._described()}{self._run.drawing}",
            "shared": self._run.shared,
            "studentize": self._draws.errors is not None,
        }

    def join(self, *others: "Bootstrap") -> "Bootstrap":
        """This and other parts of one run, as if they had been made at once.

        They must have the same fit, seed and options, and no replicate twice. The replicates come
        in the order of their numbers, which may have gaps.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> first = rxp.bootstrap(fit, method="fast", replicates=500)
            >>> rest = rxp.bootstrap(fit, method="fast", replicates=range(500, 800))
            >>> first.join(rest).coef.shape
            (800, 3)
        """
        for other in others:
            if not isinstance(other, Bootstrap):
                raise TypeError(f"join takes results of bootstrap; got {type(other).__name__}")
            parts.refuse_other_options(self._options(), other._options())
        if not others:
            return self
        every, like = [self, *others], self._draws.estimate
        with self._on_device():
            arrays = [tree_map(lambda a: parts.beside(a, like), own._draws) for own in every]
            for other in arrays[1:]:
                parts.refuse_other_values(self._draws, other)
            run, order = parts.joined_run([own._run for own in every if own._run])
            resamples = self._resamples and self._resamples.joined(
                [own._resamples for own in others], order
            )
            whole = parts.joined_draws(arrays, order)
        encode = next((own._encode for own in every if own._encode is not None), None)
        return replace(self, _draws=whole, _run=run, _resamples=resamples, _encode=encode)

    def counts(self) -> LibraryArray:
        """(replicates, n): how often each row is in each resample.

        Where the members of a batch have different resamples, their axes come first.

        Examples:
            >>> import robust_xp as rxp
            >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
            >>> counts = rxp.bootstrap(fit, replicates=3).counts()
            >>> counts.shape, counts.sum(axis=1)
            ((3, 28), array([28, 28, 28]))
        """
        if self.scheme in ("wild", "residual"):
            raise ValueError(
                f'scheme="{self.scheme}" keeps each row once and changes y, so it has no counts'
            )
        if self._resamples is None or self._run is None:
            raise ValueError(
                "this bootstrap does not have its resamples: it has passed through a JAX "
                "transformation, inside which counts() works; or its fit has windows or very many "
                f"rows, or failed; or it {_STORED_EARLIER}"
            )
        with self._on_device():
            counts = self._resamples.counts(parts.numbers_of(self._run.numbers))
            return backend_of(counts).memory.frozen(counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("bootstrap", self)

    def __repr__(self) -> str:
        replicates = self.converged.shape[-1]
        numbers = "" if self._run is None else ", ".join(map(repr, self._run.numbers))
        which = "" if numbers in ("", repr(range(replicates))) else f" ({numbers})"
        return (
            f"<Bootstrap: {replicates} replicates{which}, {self.n_failed} failed, "
            f"{self._described()}, stderr={self.stderr!r}>"
        )


_WORDS = ("names", "scheme", "_unit", "_run")

register_tree(
    Bootstrap,
    lambda own: ((own._draws,), attrgetter(*_WORDS)(own)),
    lambda words, arrays: Bootstrap(_draws=arrays[0], **dict(zip(_WORDS, words, strict=True))),
)
