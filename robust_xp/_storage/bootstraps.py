"""The stored state of a bootstrap. Its formula is left out."""

from robust_xp._bootstrap.draws import Draws, Origin
from robust_xp._bootstrap.influence import Moments
from robust_xp._bootstrap.parts import Run
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.resamples import DrawnResamples, GivenResamples, Resamples
from robust_xp._bootstrap.schemes import Scheme
from robust_xp._bootstrap.spread import Spread
from robust_xp._bootstrap.studentizing import Errors
from robust_xp._common.stored import State
from robust_xp._groups.resamples import GroupResamples, PackResamples
from robust_xp._interface.draws import Bootstrap
from robust_xp._storage.optional import optional


def bootstrap_state(bootstrap: Bootstrap) -> State:
    draws = bootstrap._draws
    return {
        "coef": draws.replicates.coef,
        "scale": draws.replicates.scale,
        "converged": draws.replicates.converged,
        "estimate": draws.estimate,
        "aliased": draws.aliased,
        "acceleration": draws.acceleration,
        "own_errors": optional(_errors_state, draws.errors),
        "influence": optional(_moments_state, draws.moments),
        "origin": optional(_origin_state, draws.origin),
        "names": bootstrap.names,
        "scheme": bootstrap.scheme,
        "resampled_unit": bootstrap._unit,
        "run": optional(_run_state, bootstrap._run),
        "resamples": optional(_resamples_state, bootstrap._resamples),
        "members": bootstrap._members,
        "by_group": bootstrap._by_group,
    }


def bootstrap_from(state: State) -> Bootstrap:
    draws = Draws(
        replicates=Replicates(
            coef=state["coef"], scale=state["scale"], converged=state["converged"]
        ),
        estimate=state["estimate"],
        aliased=state["aliased"],
        acceleration=state["acceleration"],
        errors=optional(_errors_from, state["own_errors"]),
        moments=optional(_moments_from, state["influence"]),
        origin=optional(_origin_from, state["origin"]),
    )
    return Bootstrap(
        _draws=draws,
        names=state["names"],
        scheme=state["scheme"],
        _unit=state["resampled_unit"],
        _run=optional(_run_from, state["run"]),
        _resamples=optional(_resamples_from, state["resamples"]),
        _members=state["members"],
        _by_group=state["by_group"],
    )


def _spread_state(spread: Spread) -> State:
    return {"stderr": spread.size, "directions": spread.directions, "working_cov": spread.working}


def _spread_from(state: State) -> Spread:
    return Spread(
        size=state["stderr"], directions=state["directions"], working=state["working_cov"]
    )


def _errors_state(errors: Errors) -> State:
    return {
        "of_fit": _spread_state(errors.of_fit),
        "of_replicates": _spread_state(errors.of_replicates),
    }


def _errors_from(state: State) -> Errors:
    return Errors(
        of_fit=_spread_from(state["of_fit"]), of_replicates=_spread_from(state["of_replicates"])
    )


def _moments_state(moments: Moments) -> State:
    return _spread_state(moments.spread) | {"skewness": moments.skewness, "cubes": moments.cubes}


def _moments_from(state: State) -> Moments:
    return Moments(spread=_spread_from(state), skewness=state["skewness"], cubes=state["cubes"])


def _origin_state(origin: Origin) -> State:
    return {"seed": origin.seed, "strata_checksum": origin.strata, "signature": origin.signature}


def _origin_from(state: State) -> Origin:
    return Origin(seed=state["seed"], strata=state["strata_checksum"], signature=state["signature"])


def _run_state(run: Run) -> State:
    return {
        "fit_words": run.fit,
        "method": run.method,
        "drawing_words": run.drawing,
        "shared": run.shared,
        "numbers": run.numbers,
    }


def _run_from(state: State) -> Run:
    return Run(
        fit=state["fit_words"],
        method=state["method"],
        drawing=state["drawing_words"],
        shared=state["shared"],
        numbers=state["numbers"],
    )


def _scheme_state(scheme: Scheme) -> State:
    return {
        "name": scheme.name,
        "clusters": scheme.clusters,
        "strata": scheme.strata,
        "block": scheme.block,
        "shortest_block": scheme.shortest_block,
        "draws": scheme.draws,
        "counted": scheme.counted,
        "complete": scheme.complete,
    }


def _scheme_from(state: State) -> Scheme:
    return Scheme(
        name=state["name"],
        clusters=state["clusters"],
        strata=state["strata"],
        block=state["block"],
        shortest_block=state["shortest_block"],
        draws=state["draws"],
        counted=state["counted"],
        complete=state["complete"],
    )


def _resamples_state(resamples: Resamples) -> State:
    if isinstance(resamples, GivenResamples):
        return {"given": resamples.given}
    if isinstance(resamples, GroupResamples):
        batches = tuple(
            {"resamples": _resamples_state(own.resamples), "members": own.members, "rows": own.rows}
            for own in resamples.packs
        )
        return {"by_batch": batches, "n_rows": resamples.n}
    assert isinstance(resamples, DrawnResamples)
    return {
        "drawing": _scheme_state(resamples.scheme),
        "seed": resamples.key,
        "n_rows": resamples.n,
        "copies": resamples.copies,
        "member_numbers": resamples.members,
        "clusters": resamples.clusters,
        "strata": resamples.strata,
    }


def _resamples_from(state: State) -> Resamples:
    if "given" in state:
        return GivenResamples(given=state["given"])
    if "by_batch" in state:
        packs = tuple(
            PackResamples(
                resamples=_resamples_from(own["resamples"]),
                members=own["members"],
                rows=own["rows"],
            )
            for own in state["by_batch"]
        )
        return GroupResamples(packs=packs, n=state["n_rows"])
    return DrawnResamples(
        scheme=_scheme_from(state["drawing"]),
        key=state["seed"],
        n=state["n_rows"],
        copies=state["copies"],
        members=state["member_numbers"],
        clusters=state["clusters"],
        strata=state["strata"],
    )
