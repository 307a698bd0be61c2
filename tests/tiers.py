"""Sorts the tests into three tiers by their cost, most of which is compiling.

Unmarked tests run in the README's command. `.ci/run` adds those marked `slow`, unless they are
also `exhaustive`. A name below is a file's, or a file's and the start of a test's.
"""

import zlib
from collections import defaultdict

import pytest

# Of the tests that a fixture repeats on JAX, CI runs these, which share a few programs.
XLA_IN_CI = (
    "references::",
    "hard_inputs::test_all_rows_on_a_plane",
    "hard_inputs::test_a_majority_on_a_plane",
    "hard_inputs::test_tiny_noise",
    "hard_inputs::test_a_rare_",
    "hard_inputs::test_a_dependent_column",
    "hard_inputs::test_epoch_milliseconds",
    "hard_inputs::test_wild_units",
    "weights::test_zero_weights_remove_rows",
)

SLOW = (
    "device_",
    "fusion::",
    "jax",
    "sharding::",
    "torch_",
    "check_command::test_every_case_agrees",
    "check_command::test_pytorch_agrees",
    "docs::test_the_bootstrap_study_on_cupy",
    "absorbed_fits::test_inside_jit",
    "cautions::test_inside_a_trace",
    "warm_starts::test_in_a_scan",
)

EXHAUSTIVE = (
    "check_command::test_a_gpu_is_timed",
    "clusters::test_traced_labels",
    "comparisons::test_the_derivative",
    "device_costs::test_nvrtc_compiles_all",
    "docs::test_the_persistent_cache",
    "few_treated::test_its_derivative",
    "jax::test_a_whole_program_takes_every_rare_path",
    "jax::test_grad_through_scan",
    "jax::test_the_bootstrap_refuses_a_derivative",
    "jax::test_the_program_does_not_grow",
    "jax::test_derivatives_match_finite_differences[fit_m-",
    "jax::test_derivatives_match_finite_differences[<lambda>-jacrev",
    "jax::test_exact_fits_aliased_columns_and_unused_rows_have_finite_gradients[fit_m]",
    "jax_direct::test_strict_rank",
    "sharding::test_gradients_over_such_an_axis",
    "sharding::test_rows_over_explicit_axes",
    "sharding::test_two_processes",
    "sharding::test_under_jit_and_grad",
    "smdm_and_lts_everywhere::test_a_jitted_lts_fit",
    "time_series::test_counts_are_rows_for_the_default_lags[True]",
)

# NumPy runs every case of a test. In CI these libraries and files run one case of each test.
ONE_CASE_ON = ("strict", "cupy", "torch")
ONE_CASE_IN = (
    "device_memory::",
    "device_passes::",
    "device_waits::",
    "jax_direct::test_padding",
    "jax_engines::test_without_jit",
)


def _name(item):
    return f"{item.path.stem.removeprefix('test_')}::{item.name}"


def _library(item):
    """The one that a fixture chose for this case, or None."""
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    return chosen.get("xp") or chosen.get("eager_xp") or chosen.get("numpy_or_jax")


def _further_cases(items):
    """All but one case of each test, which differs from one library to another."""
    cases = defaultdict(list)
    for item in items:
        if _library(item) in ONE_CASE_ON or _name(item).startswith(ONE_CASE_IN):
            cases[f"{item.path.stem} {item.originalname} {_library(item)}"].append(item)
    further = set()
    for test, group in cases.items():
        del group[zlib.crc32(test.encode()) % len(group)]
        further.update(group)
    return further


def mark(items):
    further = _further_cases(items)
    for item in items:
        name, library = _name(item), _library(item)
        own_program = library == "jax" and not name.startswith(XLA_IN_CI)
        exhaustive = own_program or item in further or name.startswith(EXHAUSTIVE)
        # The README's command keeps XLA's fits of the published examples.
        compiles = library in ("cupy", "torch") or (library == "jax" and "references::" not in name)
        if exhaustive:
            item.add_marker(pytest.mark.exhaustive)
        if exhaustive or compiles or name.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
