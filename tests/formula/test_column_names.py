"""The names that the reader of a file is given."""

import pytest

from robust_xp._formula.column_names import column_names


@pytest.mark.parametrize(
    ("formula", "used", "labels"),
    [
        ("y ~ a * b - 1", {"y", "a", "b"}, set()),
        ("y ~ .", {"y"}, set()),
        ("`net pay` / hours ~ Air.Flow", {"net pay", "hours", "Air.Flow"}, set()),
        ("y ~ log(`2020`) + Q('a b')", {"y", "log", "2020", "Q", "a b"}, set()),
        ("y ~ {town == 'Köln'}", {"y", "town"}, set()),
        ("y ~ {day.dt.year}", {"y", "day", "day.dt", "day.dt.year"}, set()),
        ("y ~ C(a) + as.factor(b)", {"y", "C", "a", "factor", "b"}, {"a", "b"}),
        ("y ~ lag(x, by='firm')", {"y", "lag", "x", "Q", "firm"}, {"firm"}),
        (
            "y ~ I(a | b) + x | firm^year",
            {"y", "I", "a", "b", "x", "firm", "year"},
            {"firm", "year"},
        ),
    ],
)
def test_the_names_of_a_formula(formula, used, labels):
    found = column_names(formula)
    assert (found.used, found.labels) == (used, labels)


@pytest.mark.parametrize("formula", ["y ~ x + log(z", "y ~ log(1 +) + x", "y ~ x + `z", "y x"])
def test_a_malformed_formula_gives_the_names_that_can_be_found(formula):
    assert column_names(formula).used == {"y", "x"}
