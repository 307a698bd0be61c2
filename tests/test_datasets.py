from pathlib import Path

import numpy as np
import pytest

from robust_xp import datasets

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("salinity", ["salinity", "lag", "trend", "discharge"]),
        ("stackloss", ["stack_loss", "air_flow", "water_temp", "acid_conc"]),
        ("hbk", ["y", "x1", "x2", "x3"]),
    ],
)
def test_data_sets_against_the_reference_copies(name, columns):
    frame = datasets.load(name)
    assert list(frame.columns) == columns
    expected = np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(frame.to_numpy(), expected)


def test_each_load_is_a_new_frame():
    first = datasets.load("HBK")
    first.loc[0, "y"] = -1.0
    assert datasets.load("hbk").loc[0, "y"] == 9.7


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="hbk, salinity, stackloss"):
        datasets.load("iris")
