"""The fast paths of reading agree with the careful ones; gzip; conditions on dates."""

import gzip
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_logs import save, stamps

import desim
from desim.data import clock_cells, sheets
from desim.data.grid import Grid
from desim.data.observations import read_observations
from desim.data.options import ReadOptions

SHAPES = st.tuples(
    st.sampled_from(["", "2031-0#-1# ", "2031-0#-1#T", "#/##/31, ", "1# Mär 2031 ", "Tue #.#.31_"]),
    st.sampled_from(["##:##", "#:##:##", "##:##:##.###", "1#:3#:0#,#", "###:##", "##:#", ""]),
    st.sampled_from(["", " PM", "am", "Z", "+0#:30", " GMT-0#", " x", " "]),
).map("".join)


@settings(max_examples=50)
@given(
    st.lists(SHAPES, min_size=1, max_size=4), st.integers(0, 2**32), st.lists(st.text(), max_size=2)
)
def test_cells_parsed_together_are_as_parsed_one_by_one(shapes, seed, junk):
    rng = np.random.default_rng(seed)
    cells = [
        "".join(str(rng.integers(8)) if c == "#" else c for c in shape) for shape in shapes * 12
    ]
    with patch.multiple(clock_cells, _FEWEST_ALIKE=1, _BLOCK=20):
        fast = clock_cells.split_cells(cells + junk)
    with patch.object(clock_cells, "_FEWEST_ALIKE", 10**9):
        careful = clock_cells.split_cells(cells + junk)
    np.testing.assert_equal(tuple(fast), tuple(careful))


@given(st.lists(st.lists(st.text("1a é٣😀", max_size=3), max_size=3), max_size=6))
def test_a_packed_grid_holds_what_lists_do(rows):
    packed, plain, every = Grid.of_text(rows), Grid(rows), np.arange(len(rows))
    assert list(packed) == rows
    for j in range(4):
        assert packed.column(j, every) == plain.column(j, every)
        assert (packed.starts_with_digit(j, every) == plain.starts_with_digit(j, every)).all()


def test_gzip_is_unpacked_up_to_the_size_limit(tmp_path, monkeypatch):
    path, packed = tmp_path / "a.csv.gz", gzip.compress(b"t\n" + b"2\n4\n" * 500)
    path.write_bytes(packed)
    assert read_observations(path, "t", ReadOptions()).values.tolist() == [2, 4] * 500
    monkeypatch.setattr(sheets, "MAX_DATA_BYTES", 1000)
    with pytest.raises(desim.InputError, match="unpacks to more than"):
        read_observations(path, "t", ReadOptions())
    path.write_bytes(packed[:15])
    with pytest.raises(desim.InputError, match="cannot be unpacked"):
        read_observations(path, "t", ReadOptions())


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y %H:%M", "%b %d %Y", "%Y%m%d"])
def test_where_compares_whole_days(tmp_path, form):
    path = save(
        tmp_path / "a.csv", {"on": stamps(600 + 1440 * np.arange(4), form), "t": [4, 1, 3, 2]}
    )
    for where, expected in [
        (["on>=2026-04-14", "on<=2026-04-15"], [1, 3]),
        ("on>2026-04-14", [3, 2]),
        ("on<2026-04-14 12:00", [4, 1]),
    ]:
        assert read_observations(path, "t", ReadOptions(where=where)).values.tolist() == expected


def test_where_never_guesses_a_date(tmp_path):
    path = save(tmp_path / "a.csv", {"on": ["03/04/2026", "", "05/04/2026", ""], "t": [4, 1, 3, 2]})
    with pytest.raises(desim.InputError, match="ambiguous"):
        read_observations(path, "t", ReadOptions(where="on>=2026-04-04"))
    with pytest.raises(desim.InputError, match="holds no dates"):
        read_observations(path, "t", ReadOptions(where="t>=2026-04-04"))
    options = ReadOptions(where="on>=2026-04-04", dates="day-first")
    assert read_observations(path, "t", options).values.tolist() == [3, 2]
