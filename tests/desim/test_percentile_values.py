"""One histogram's percentile is worked out on scalars, and must be what the arrays give."""

from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from desim.cycles.percentiles import Percentile


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([0, 0, 1, 2.5, 40]), min_size=1, max_size=6),
    st.sampled_from([0, 0, 1, 700, 1333]),
    st.floats(0, 1),
    st.integers(0, 2),
)
def test_scalars_give_the_same_bits(counts, gap, share, left_off):
    counts = np.array([counts[0], *[0] * gap, *counts[1:]], float)
    rule = Percentile(share, 2.0**-20, len(counts) + left_off)
    with mock.patch.object(Percentile, "_inner_value", return_value=None):
        expected = rule.value(counts)
    assert repr(rule.value(counts)) == repr(expected)
