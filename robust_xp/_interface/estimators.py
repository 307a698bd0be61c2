"""The public estimators: their options, and what those mean."""

from robust_xp._common import options
from robust_xp._common.types import Seed, Values
from robust_xp._descent.scale_methods import SCALE_METHODS
from robust_xp._estimators.estimator import Estimator
from robust_xp._estimators.lts import LTSEstimator
from robust_xp._estimators.m import MEstimator
from robust_xp._estimators.mm import MMEstimator
from robust_xp._estimators.ols import LeastSquares
from robust_xp._estimators.s import SEstimator
from robust_xp._estimators.smdm import SMDMEstimator
from robust_xp._interface.call import Common, estimate
from robust_xp._interface.fit import Fit
from robust_xp._maths.design_factors import SMDM_BISQUARE
from robust_xp._maths.losses import LOSSES, Huber
from robust_xp._options.absorbing import absorbed_columns
from robust_xp._options.errors import Errors
from robust_xp._options.habits import naming_our_options
from robust_xp._options.inputs import RowWeights
from robust_xp._options.library import LibraryOptions
from robust_xp._options.tuning import (
    SearchOptions,
    kept_share,
    last_loss,
    s_loss,
    smoothly_rejecting,
    tuned_loss,
)
from robust_xp._search.s_criterion import SCriterion
from robust_xp._search.trimmed_criterion import TrimmedCriterion

_BISQUARE_TUNING = 4.684
"""The manual's constant for 95% efficiency."""
_TYPE1, _SMDM, _LTS = map(options.Default, ("type1", "smdm", "lts"))


@naming_our_options
def fit_mm(
    X: Values,
    y: Values,
    *,
    loss: str = "bisquare",
    tuning: float | tuple[float, float, float] | None = None,
    efficiency: float | None = None,
    breakdown: float | None = None,
    s_tuning: float | None = None,
    trials: int | None = None,
    subsample: int | None = None,
    refine: int = 2,
    compare: int = 4,
    seed: Seed = 0,
    start: Values | Fit | None = None,
    absorb: Values | None = None,
    intercept: bool = True,
    cov: str = _TYPE1,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = False,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Fit by MM-estimation: an S fit for robustness, then an M stage at its scale for efficiency.

    Args:
        X: Regressors, (n, k), or (n,) for one. Further leading axes make a batch of separate fits.
        y: Response, (n,) or (n, 1). Leading axes, or the columns of a frame, make a batch.
        loss: The M stage's loss, from those of `fit_m` but "huber_bisquare". Only a bounded one
            keeps the S fit's breakdown value.
        tuning: That loss's constant; by default, for 95% efficiency at the normal.
        efficiency: The efficiency to tune for, in place of `tuning`.
        breakdown: The share of outliers to withstand, at most 0.5, which is the default.
        s_tuning: The S stage's constant, in place of `breakdown`.
        trials: Random subsamples, all in one round. By default the search takes short rounds, until
            it has reached its best optimum often enough. With 0 there is no search, and the fit is
            the optimum that `start` leads to.
        subsample: Rows in each; by default as many as there are coefficients.
        refine: Refinement steps before candidates are compared.
        compare: How many of the best candidates are iterated to convergence.
        seed: A whole number, a JAX key, or NumPy's `Generator` or `SeedSequence`. It draws the same
            subsamples on every backend.
        start: Coefficients, any added constant first, or an earlier fit: one more start for the
            search. Least squares replaces one that is not finite, with a caution if `trials=0`.
        absorb: Each row's level of a factor, or a list of such factors, whose effects are fitted
            without dummies. There is then no constant, and errors are by default clustered by the
            first factor.
        intercept: Add a constant, as the first coefficient. Without it, a constant column of X
            counts as the constant.
        cov: "type1", "type2", "type3", "weighted", "sandwich", "cluster", "jackknife" or "hac".
            The jackknife leaves out one cluster at a time, or where there are none, one row.
        groups: Each row's cluster, which makes "cluster" the default `cov`. For two-way clusters,
            a list of two such columns, a frame, or an (n, 2) array.
        lags: The last lag with Bartlett weight, for "hac"; by default ⌊4(n/100)^(2/9)⌋ for the
            n rows in use.
        small_sample: Use Student's t and F in place of the normal and χ², and CR1 for "cluster".
            With "effective", each coefficient has the degrees of freedom of the clusters or rows
            that it rests on; that is for "jackknife", "cluster" and "sandwich".
        weights: Precisions: the fit is that of √weight·y on √weight·X. A weight of zero, of any
            kind, removes its row whatever that holds.
        freq_weights: Counts: the fit is that of the rows repeated so often.
        case_weights: Survey weights, which multiply each row's loss. Their unit does not matter.
            They do not go with `freq_weights`.
        missing: "raise" or "drop", for rows that hold NaN, inf or masked entries.
        tol: The error allowed in the fitted values, as a share of the residual scale. By default
            1e-10 (1e-13 with derivatives), 1e-8 beyond about 2,000 rows, and 1e-5 in float32.
        max_iter: The iteration limit of each stage; by default 500.
        progress: Show a progress bar; by default after two seconds, on a terminal or notebook.
            A compiled program shows none.
        engine: For JAX arrays: "xla" compiles the fit, and "numpy" runs it on the host, through a
            callback inside a transformation. By default NumPy runs a direct call on one CPU
            device, and XLA all others.
        differentiable: For PyTorch: True gives exact gradients through autograd, and False none.
            If it is not given, there are none, and an input that requires grad raises a warning.
            JAX has them by default. LTS and absorbed effects have none.
        dim: For xarray input, the dimension of the rows; by default the one that X and y share.
            The other dimensions of y make a batch.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> rxp.fit_mm(X, y).coef.round(2)
        array([15.82,  0.72, -0.54])
    """
    final = last_loss(options.choice("loss", loss, LOSSES), tuning, efficiency, _BISQUARE_TUNING)
    criterion = SCriterion(rho=s_loss(breakdown, s_tuning, "s_tuning"))
    search = SearchOptions(trials=trials, subsample=subsample, refine=refine, compare=compare)

    absorbs = bool(absorbed_columns(X, y, absorb))

    def estimator(n: int, p: int) -> Estimator:
        checked = search.checked(criterion, n, p, start=start, absorbs=absorbs)
        return MMEstimator(loss=final, search=checked)

    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, estimator, absorb=absorb, seed=seed, start=start)


@naming_our_options
def fit_smdm(
    X: Values,
    y: Values,
    *,
    loss: str = "lqq",
    tuning: float | tuple[float, float, float] | None = None,
    efficiency: float | None = None,
    breakdown: float | None = None,
    trials: int | None = None,
    subsample: int | None = None,
    refine: int = 2,
    compare: int = 4,
    seed: Seed = 0,
    start: Values | Fit | None = None,
    intercept: bool = True,
    cov: str = _SMDM,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = True,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Fit by SMDM, which keeps its efficiency and its coverage with few rows per coefficient.

    An MM fit is followed by a scale that allows for each row's leverage, and an M fit at that
    scale. The defaults are those of R's `lmrob(setting="KS2014")`.

    Args:
        loss: Of all the stages: "lqq", "andrews", "bisquare", "hampel", "optimal" or "welsch".
        cov: "smdm", which allows for leverage too, or any of `fit_mm`'s.
        small_sample: Use Student's t and F, as this fit does by default.

    The other arguments are those of `fit_mm`.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> rxp.fit_smdm(X, y).bse.round(2).to_dict()
        {'const': 2.82, 'lag': 0.08, 'discharge': 0.1}
    """
    name = smoothly_rejecting(loss)
    final = last_loss(name, tuning, efficiency, SMDM_BISQUARE.c)
    criterion = SCriterion(rho=s_loss(breakdown, None, "s_tuning", name))
    search = SearchOptions(trials=trials, subsample=subsample, refine=refine, compare=compare)

    def estimator(n: int, p: int) -> Estimator:
        return SMDMEstimator(loss=final, search=search.checked(criterion, n, p, start=start))

    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, estimator, seed=seed, start=start)


@naming_our_options
def fit_lts(
    X: Values,
    y: Values,
    *,
    keep: float = 0.5,
    trials: int | None = None,
    subsample: int | None = None,
    refine: int = 2,
    compare: int = 10,
    seed: Seed = 0,
    intercept: bool = True,
    cov: str = _LTS,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = False,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Fit by least trimmed squares, and then by least squares on the rows that it keeps.

    The result is the reweighted fit, as in R's `ltsReg`, and its `raw_fit` is the first. Its
    standard errors ignore the choice of rows and are too small: take intervals from `bootstrap`.

    Args:
        X: Regressors, with more than twice as many rows as coefficients.
        keep: About the share of the rows whose squares are summed, from 0.5 to below 1. It is
            `ltsReg`'s alpha, and the breakdown value is 1 − keep.
        cov: "lts" for least squares on the rows that are kept, or any of `fit_mm`'s.

    The other arguments are those of `fit_mm`. It has no derivative.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> fit = rxp.fit_lts(X, y, keep=0.75)
        >>> data.index[fit.robust_weights == 0].tolist()
        [15]
    """
    criterion = TrimmedCriterion(keep=kept_share(keep))
    search = SearchOptions(trials=trials, subsample=subsample, refine=refine, compare=compare)

    def estimator(n: int, p: int) -> Estimator:
        return LTSEstimator(search=search.checked(criterion, n, p, least_trials=1))

    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, estimator, seed=seed)


@naming_our_options
def fit_s(
    X: Values,
    y: Values,
    *,
    breakdown: float | None = None,
    tuning: float | None = None,
    trials: int | None = None,
    subsample: int | None = None,
    refine: int = 2,
    compare: int = 4,
    seed: Seed = 0,
    start: Values | Fit | None = None,
    intercept: bool = True,
    cov: str = _TYPE1,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = False,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Fit by S-estimation: the coefficients whose residuals have the least robust scale.

    Args:
        breakdown: The share of outliers to withstand, at most 0.5, which is the default.
        tuning: The bisquare's constant, in place of `breakdown`.

    The other arguments are those of `fit_mm`.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> round(rxp.fit_s(X, y).scale, 2)
        0.96
    """
    loss = s_loss(breakdown, tuning, "tuning")
    criterion = SCriterion(rho=loss)
    search = SearchOptions(trials=trials, subsample=subsample, refine=refine, compare=compare)

    def estimator(n: int, p: int) -> Estimator:
        return SEstimator(loss=loss, search=search.checked(criterion, n, p, start=start))

    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, estimator, seed=seed, start=start)


@naming_our_options
def fit_m(
    X: Values,
    y: Values,
    *,
    loss: str = "bisquare",
    tuning: float | tuple[float, float, float] | None = None,
    scale: str | float | Values = "madzero",
    hmat: bool = False,
    start: Values | Fit | None = None,
    absorb: Values | None = None,
    intercept: bool = True,
    cov: str = _TYPE1,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = False,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Fit by M-estimation, which resists outliers in y but not bad leverage points.

    Args:
        loss: "andrews", "bisquare", "cauchy", "fair", "hampel", "huber", "huber_bisquare",
            "logistic", "lqq", "median", "optimal", "talworth" or "welsch". The short forms
            "tal" and "huberbi" are taken too.
        tuning: The loss's constant (three for "hampel"). The default gives 95% efficiency,
            except for "median" and "hampel".
        scale: "madzero", "madmed", "huber", or a number to hold fixed; in a batch also one a fit.
        hmat: Down-weight rows of high leverage.
        start: Coefficients, any added constant first, or an earlier fit; by default least squares.

    The other arguments are those of `fit_mm`.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> X, y = data[["lag", "discharge"]], data["salinity"]
        >>> rxp.fit_m(X, y, loss="huber").coef.round(2)
        array([11.97,  0.76, -0.39])
    """
    name = options.choice("loss", loss, sorted([*LOSSES, "huber_bisquare"]))
    two_step = name == "huber_bisquare"
    fixed = not isinstance(scale, str)
    if scale is None or isinstance(scale, bool):
        raise TypeError(f"scale must be one of {tuple(SCALE_METHODS)} or a number; got {scale!r}")
    estimator = MEstimator(
        loss=tuned_loss("bisquare" if two_step else name, tuning),
        scale=None if fixed else SCALE_METHODS[options.choice("scale", scale, SCALE_METHODS)],
        first_loss=Huber(Huber.default) if two_step else None,
        hmat=options.flag("hmat", hmat),
    )
    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    held = scale if fixed else None
    return estimate(
        X, y, common, lambda n, p: estimator, absorb=absorb, start=start, fixed_scale=held
    )


def fit_ols(
    X: Values,
    y: Values,
    *,
    absorb: Values | None = None,
    intercept: bool = True,
    cov: str = _TYPE1,
    groups: Values | None = None,
    lags: int | None = None,
    small_sample: bool | str = False,
    weights: Values | None = None,
    freq_weights: Values | None = None,
    case_weights: Values | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    differentiable: bool | None = None,
    dim: str | None = None,
) -> Fit:
    """Least squares, which users reach by `method="ols"`. The arguments are those of `fit_mm`."""
    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        dim=dim,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, lambda n, p: LeastSquares(), absorb=absorb)
