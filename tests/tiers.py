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
)

SLOW = (
    "absorbed_fits::test_inside_jit",
    "check_command::",
    "device_",
    "in_jax::",
    "docs::test_the_bootstrap_study_on_cupy",
    "fusion::",
    "jax",
    "large_data::test_a_file_eight_times",
    "sharding::",
    "torch_",
    "warm_starts::test_in_a_scan",
)

EXHAUSTIVE = (
    "cautions::test_inside_a_trace",
    "check_command::test_a_gpu_is_timed",
    "clusters::test_traced_labels",
    "comparisons::test_the_derivative",
    "device_costs::test_a_transposed_x",
    "device_costs::test_nvrtc_compiles_all",
    "device_costs::test_tf32",
    "device_primitives::test_the_summary_of_a_fit_on_another_device",
    "device_waits::test_a_batch_with_troubled_members",
    "device_waits::test_float32_stays_float32_past",
    "docs::test_the_persistent_cache",
    "few_treated::test_its_derivative",
    "flat_directions::test_a_flat_direction_is_not_taken",
    "jax::test_a_whole_program_takes_every_rare_path",
    "jax::test_derivatives_match_finite_differences[<lambda>-jacrev",
    "jax::test_derivatives_match_finite_differences[fit_m-",
    "jax::test_exact_fits_aliased_columns_and_unused_rows_have_finite_gradients[fit_m]",
    "jax::test_grad_through_scan",
    "jax::test_second_derivatives",
    "jax::test_the_bootstrap_refuses_a_derivative",
    "jax::test_the_program_does_not_grow",
    "jax_direct::test_strict_rank",
    "jax_direct::test_the_whole_program_is_compiled",
    "jax_engines::test_without_jit[numpy]",
    "large_data::test_a_cluster_that_loses",
    "own_levels::test_a_nested_factor_costs_only",
    "residuals_and_strata::test_strata_leave_only_the_variance_within_them[refit-cluster-30000]",
    "residuals_and_strata::test_strata_leave_only_the_variance_within_them[refit-pairs-30000]",
    "sharding::test_gradients_over_such_an_axis",
    "sharding::test_replicates_shard",
    "sharding::test_rows_over_explicit_axes",
    "sharding::test_shard_map",
    "sharding::test_two_processes",
    "sharding::test_under_jit_and_grad",
    "sharding::test_vmap_over",
    "small_samples::test_three_against_three",
    "smdm_and_lts_everywhere::test_a_jitted_lts_fit",
    "time_series::test_blocks_of_their_own_length",
    "time_series::test_counts_are_rows_for_the_default_lags[True]",
    "torch_gradients::test_a_fixed_scale",
)

# On these libraries, and in these places, CI runs one case of each test.
ONE_CASE_ON = ("strict", "cupy", "torch")
ONE_CASE_IN = (
    "absorbed_fits::test_blocks_of_levels",
    "dask_frames::test_a_shuffled_frame_keeps",
    "device_costs::test_dask_blocks",
    "device_memory::",
    "device_passes::",
    "device_waits::",
    "few_treated::test_few_treated_units_get",
    "jax_direct::test_padding",
    "jax_models::test_a_member_without_data",
    "jax_models::test_vmap_over_the_fits",
    "large_data::test_dask_arrays_with_uneven",
    "notes::test_the_size_of_the_test",
    "properties::test_awkward_designs",
    "properties::test_scale_equivariance",
    "scikit_learn::test_the_checks",
    "torch_gradients::test_gradcheck",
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
