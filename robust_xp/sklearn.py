"""A scikit-learn regressor. It needs the extra: pip install "robust-xp[sklearn]".

Examples:
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from robust_xp.sklearn import RobustRegressor
    >>> model = make_pipeline(StandardScaler(), RobustRegressor())
"""

from typing import Any, Self

import numpy as np

from robust_xp._common.cautions import warn
from robust_xp._common.extras import require
from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._interface.catalogue import METHODS, choose_estimator
from robust_xp._interface.fit import Fit

require("sklearn", "sklearn", "robust_xp.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.linear_model import LinearRegression  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RobustRegressor"]

_FLOATS = (np.float64, np.float32)
_MOST_REPEATS = 2**53
"""Beyond this every float is a whole number."""


class RobustRegressor(RegressorMixin, BaseEstimator):
    """Linear regression by MM-, S- or M-estimation, SMDM or least trimmed squares.

    Args:
        method: "mm", "s", "m", "smdm", "lts" or "ols".
        fit_intercept: Add a constant.
        random_state: An integer, a RandomState or None. It seeds the subsamples of all but M.

    The other arguments are those of `fit_mm` and its kin. None is the method's own default, and an
    option that the method lacks must stay so.

    Attributes:
        coef_ (ndarray): One for each feature.
        intercept_ (float): The constant.
        scale_ (float): The robust scale of the residuals.
        outliers_ (ndarray): True for each sample whose residual exceeds 2.5 times the scale.
        n_iter_ (int): The iterations of the last stage.
        result_ (Fit | None): The whole fit, with standard errors and `summary()`. None where there
            were no more samples than coefficients, or for LTS than twice as many.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> rxp.sklearn.RobustRegressor().fit(X, y).coef_.round(2)
        array([ 0.72, -0.54])
    """

    result_: Fit | None
    # Defaults for a regressor that was pickled before these options existed.
    small_sample: bool | str | None = None
    keep: float | None = None

    def __init__(
        self,
        method: str = "mm",
        *,
        loss: str | None = None,
        tuning: Any = None,
        scale: str | float | None = None,
        efficiency: float | None = None,
        breakdown: float | None = None,
        keep: float | None = None,
        trials: int | None = None,
        cov: str | None = None,
        small_sample: bool | str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.method = method
        self.loss = loss
        self.tuning = tuning
        self.scale = scale
        self.efficiency = efficiency
        self.breakdown = breakdown
        self.keep = keep
        self.trials = trials
        self.cov = cov
        self.small_sample = small_sample
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        `sample_weight` multiplies each sample's loss, as `case_weights` do in `fit_mm`. Whole
        numbers also count as repeats in the degrees of freedom.
        """
        own = ("method", "fit_intercept", "random_state")
        options = {k: v for k, v in self.get_params().items() if v is not None and k not in own}
        estimator = choose_estimator(self.method, options)
        if "seed" in METHODS[self.method.lower()].options:
            options["seed"] = self._seed()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_FLOATS, y_numeric=True)
        X, y = _dense(X), y.astype(X.dtype, copy=False)
        weights, n_obs = None, len(y)
        if sample_weight is not None:
            weights = _checked_weights(sample_weight, X)
            whole = (weights % 1 == 0).all() and weights.sum() < _MOST_REPEATS
            options["freq_weights" if whole else "case_weights"] = weights
            n_obs = int(weights.sum() if whole else np.count_nonzero(weights))
        p = X.shape[1] + self.fit_intercept
        if n_obs < METHODS[self.method.lower()].estimator.least_rows(p):
            return self._interpolate(X, y, weights, "" if n_obs <= p else "twice the ")

        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        self.result_ = result = estimator(
            Labelled(values=X, labels=Labels(columns=names)),
            y,
            intercept=self.fit_intercept,
            progress=False,
            **options,
        )
        self.coef_ = np.array(result.coef[int(self.fit_intercept) :])
        self.intercept_ = float(result.coef[0]) if self.fit_intercept else 0.0
        self.scale_, self.n_iter_ = float(result.scale), int(result.n_iter)
        self.outliers_ = np.array(result.outliers())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted linear function at each row of X."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        # NaN, which `Fit.predict` gives, would stop scikit-learn's scorers.
        fit = self.result_
        if (
            fit is not None
            and fit.aliased.any()
            and (n_undetermined := np.isnan(fit.predict(_dense(X))).sum())
        ):
            warn(
                f"the data do not determine {n_undetermined:,} of these predictions, which take "
                "an aliased column to have no effect; result_.predict(X) is NaN for them"
            )
        return X @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _interpolate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, twice: str
    ) -> Self:
        """Least squares: scikit-learn requires a fit even with too few samples for a robust one."""
        warn(
            f"there are no more samples than {twice}coefficients, so none can be told for an "
            "outlier; this is the least squares solution of smallest norm, which is not robust"
        )
        plain = LinearRegression(fit_intercept=self.fit_intercept).fit(X, y, weights)
        self.coef_, self.intercept_ = plain.coef_, float(plain.intercept_)
        self.scale_, self.n_iter_, self.result_ = np.nan, 1, None
        self.outliers_ = np.zeros(len(y), dtype=bool)
        return self


def _dense(X: Any) -> np.ndarray:
    if not hasattr(X, "toarray"):
        return X
    if X.shape[1] > MOST_COLUMNS:
        raise ValueError(f"X has {X.shape[1]:,} columns; the limit is {MOST_COLUMNS:,}")
    return X.toarray()


def _checked_weights(sample_weight: Any, X: np.ndarray) -> np.ndarray:
    if isinstance(sample_weight, int | float):
        sample_weight = np.full(len(X), sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=X.dtype, input_name="sample_weight")
    if weights.shape != (len(X),):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {len(X)} samples")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and not all zero")
    return weights
