"""Imports point one way, and the public surface is what it was."""

import ast
import graphlib
import inspect
from pathlib import Path

import robust_xp as rxp
from robust_xp._interface.draws import Bootstrap

PACKAGE = Path(rxp.__file__).parent
LAYERS = [
    "_common",
    "_backends",
    "_rows",
    "_maths",
    "_preparation",
    "_descent",
    "_safeguards",
    "_search",
    "_covariance",
    "_estimators",
    "_fitting",
    "_panel",
    "_results",
    "_cautions",
    "_inference",
    "_bootstrap",
    "_tables",
    "_formula",
    "_files",
    "_sources",
    "_report",
    "_options",
    "_answers",
    "_groups",
    "_interface",
    "_storage",
    "datasets",
    "plot",
    "sklearn",
    "_command",
    "__main__",
]
LAYERS.append("")
CORE = LAYERS[LAYERS.index("_maths") : LAYERS.index("_tables")]
ARRAY_LIBRARIES = {"numpy", "scipy", "jax", "cupy", "cupyx", "torch", "dask"}


def name_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """All of them: also those inside functions, and those only for type checkers."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


GRAPH = {module: {name for name in imports(module) if name in MODULES} for module in MODULES}


def layer(module):
    return [*module.split("."), ""][1]


def test_each_layer_imports_only_from_those_before_it():
    upward = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others
        if LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    ]
    assert upward == []


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_the_core_names_no_array_library():
    for module in MODULES:
        if layer(module) in CORE:
            assert not {name.split(".")[0] for name in imports(module)} & ARRAY_LIBRARIES, module


def test_the_members_of_a_fit_and_the_options_of_the_estimators():
    members = """aliased bias_test bootstrap_test bse cautions coef conf_int converged cov design df
        effects estimate fitted forecast margins member members method n_dropped n_iter n_obs names
        outliers params predict predict_interval predictor pvalues raw_fit residual_tests residuals
        robust_distances robust_weights s_fit scale stats status stderr summary to_frame to_frames
        to_xarray wald_test zvalues"""
    assert [name for name in dir(rxp.Fit) if not name.startswith("_")] == members.split()
    common = """intercept cov groups lags small_sample weights freq_weights case_weights missing tol
        max_iter progress engine differentiable dim"""
    search = "trials subsample refine compare seed"
    for estimator, own in [
        (rxp.fit_m, "loss tuning scale hmat start absorb"),
        (rxp.fit_s, f"breakdown tuning {search} start"),
        (rxp.fit_mm, f"loss tuning efficiency breakdown s_tuning {search} start absorb"),
        (rxp.fit_smdm, f"loss tuning efficiency breakdown {search} start"),
        (rxp.fit_lts, f"keep {search}"),
    ]:
        assert list(inspect.signature(estimator).parameters) == f"X y {own} {common}".split()


def test_the_options_of_a_formula_and_of_the_answers():
    for function, options in [
        (rxp.fit, "formula data method by sample window step min_rows spool options"),
        (rxp.Fit.estimate, "self expressions value level"),
        (rxp.Fit.margins, "self variables by at data level"),
        (rxp.Fit.design, "self data"),
        (rxp.Fit.forecast, "self data start of"),
        (rxp.Fit.residual_tests, "self lags"),
    ]:
        assert list(inspect.signature(function).parameters) == options.split()


def test_the_members_and_the_options_of_a_bootstrap():
    members = """coef conf_int converged counts cov estimate join map member n_failed scale scheme
        stderr zvalues"""
    assert [name for name in dir(Bootstrap) if not name.startswith("_")] == members.split()
    options = """fit replicates method scheme groups strata block full_search studentize shared
        counts seed progress"""
    assert list(inspect.signature(rxp.bootstrap).parameters) == options.split()
    options = "self R value replicates shared seed progress"
    assert list(inspect.signature(rxp.Fit.bootstrap_test).parameters) == options.split()
