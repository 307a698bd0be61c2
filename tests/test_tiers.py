"""The lists of tiers.py name tests that exist, so that a renamed test does not change its tier."""

from pathlib import Path

import pytest
import tiers


@pytest.mark.parametrize("listed", ["XLA_IN_CI", "SLOW", "EXHAUSTIVE", "ONE_CASE_IN"])
def test_every_name_is_a_tests(listed):
    for name in getattr(tiers, listed):
        file, whole_stem, test = name.partition("::")
        paths = Path(__file__).parent.rglob(f"test_{file}{'' if whole_stem else '*'}.py")
        assert any(f"def {test.partition('[')[0]}" in path.read_text() for path in paths), name
