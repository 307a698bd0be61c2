"""A model of effects alone, such as `y ~ 1 | a + b`, which has no slopes.

Array libraries differ on matrices of no rows. So it is fitted with one column of zeros, which is
aliased and changes nothing, and that column is then cut out of the outcome.
"""

from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._fitting.outcome import Outcome
from robust_xp._rows.source import Rows


def with_zero_column(rows: Rows) -> Rows:
    X = rows.X
    return rows._replace(X=backend_of(X).full((*X.shape[:-1], 1), 0.0, X, X.dtype))


def _cut(record: Any, vectors: str, matrices: str = "") -> Any:
    """With no coefficients on the last axis of the named fields, or on their last two."""

    def cut(name: str, *place: slice) -> Array | None:
        values = getattr(record, name)
        return None if values is None else values[(..., *place)]

    none = slice(0)
    fields = {name: cut(name, none) for name in vectors.split()}
    return record._replace(**fields, **{name: cut(name, none, none) for name in matrices.split()})


def without_zero_column(outcome: Outcome) -> Outcome:
    (stage,), survey, absorbed = outcome.stages, outcome.survey, outcome.absorbed
    stage = _cut(stage, "coef centred_coef stderr", "cov unit_cov")
    errors = outcome.errors._replace(type1_error_ratio=None, flat=None, hidden_variance=None)
    predictor = _cut(absorbed.predictor, "centre")._replace(
        model=_cut(absorbed.predictor.model, "slopes"),
        null_vector=_cut(absorbed.predictor.null_vector, "slopes"),
    )
    return _cut(outcome, "constant rival")._replace(
        stages=(stage._replace(solution=_cut(stage.solution, "coef")),),
        errors=_cut(errors, "variance_factor effective_clusters"),
        basis=_cut(outcome.basis, "centre spread raw_size fence aliased", "whiten"),
        survey=survey._replace(low=survey.low[..., 1:], high=survey.high[..., 1:]),
        absorbed=_cut(absorbed, "undetermined")._replace(predictor=predictor),
    )
