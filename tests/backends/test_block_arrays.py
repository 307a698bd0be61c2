"""The parts from which a working copy is made, against plain NumPy and pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robust_xp._backends.blocks.array import lazily
from robust_xp._backends.blocks.labels import Numbering
from robust_xp._backends.blocks.spool import Spool, SpooledColumn

WHOLE = st.integers(-(2**63), 2**63 - 1) | st.integers(-130, 260)


@given(st.lists(st.lists(WHOLE, max_size=5), min_size=1, max_size=6), st.data())
def test_a_column_gives_back_any_rows_of_its_pieces(pieces, data):
    column, expected = SpooledColumn(Spool(None)), []
    for piece in pieces:
        column.append(np.array(piece, dtype=np.int64))
        column.repeat(7, 600)
        expected += [*piece, *[7] * 600]
    rows = data.draw(st.lists(st.integers(0, len(expected) - 1), max_size=9))
    start, stop = sorted(data.draw(st.integers(0, len(expected))) for _ in "ab")
    array = column.array(np.int64)
    assert array[np.array(rows, dtype=int)].tolist() == [expected[row] for row in rows]
    assert array[start:stop].tolist() == expected[start:stop]


@pytest.mark.parametrize(
    "key",
    [
        3,
        -1,
        (2, 1),
        np.s_[:, 1],
        np.s_[..., None],
        np.s_[::-2],
        np.s_[4:2],
        [4, 0, 4],
        np.s_[None, ...],
        np.s_[[4, 1], 1:],
        np.s_[1:4, None],
        np.s_[2, ...],
        np.arange(6) % 2 == 0,
    ],
)
def test_indexing_is_numpys(key):
    values = np.arange(18.0).reshape(6, 3)
    np.testing.assert_array_equal(np.asarray(lazily(values)[key]), values[key], strict=True)


@given(
    st.lists(st.lists(st.none() | st.integers(0, 40) | st.integers(2**60, 2**60 + 3)), min_size=1),
    st.booleans(),
)
def test_labels_are_numbered_as_if_they_had_come_at_once(blocks, as_text):
    def series(block):
        if as_text:
            return pd.Series([(own and str(own)) or None for own in block], dtype="category")
        short = all(own is None or own < 99 for own in block)
        return pd.Series(block, dtype=float if short and None in block else "Int64")

    numbering = Numbering()
    found = np.concatenate([numbering.of(series(block)) for block in blocks])
    whole = [own or None if as_text else own for block in blocks for own in block]
    assert found.tolist() == pd.factorize(np.array(whole, dtype=object))[0].tolist()
