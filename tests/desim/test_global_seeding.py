"""Seeding the global generators gives the numbers, and leaves the state, that numpy's API would."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import desim

LEGACY = vars(np.random.mtrand)["_rand"]
MODEL = desim.seed_globals(lambda: (random.random(), LEGACY.standard_normal(), LEGACY.random()))


@given(st.integers(0, 2**40), st.integers(0, 3))
def test_the_seeds_are_draws_from_two_streams(seed, earlier):
    ours, theirs = desim.Streams(seed), desim.Streams(seed)
    for streams in (ours, theirs) * earlier:
        streams["random"].integers(9), streams["numpy.random"].integers(9)
    python = random.Random(theirs["random"].bytes(32))
    numpy = np.random.RandomState(theirs["numpy.random"].integers(2**32, size=8))
    assert MODEL(ours) == (python.random(), numpy.standard_normal(), numpy.random())
    assert ours["random"].integers(2**20) == theirs["random"].integers(2**20)


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64])
@pytest.mark.parametrize("normals", [0, 1, 2, 301])
def test_numpys_sequence_goes_on_afterwards(bits, normals):
    original, twin = np.random.get_bit_generator(), np.random.RandomState(bits(5))
    np.random.set_bit_generator(bits(5))
    try:
        LEGACY.standard_normal(normals), twin.standard_normal(normals)
        MODEL(desim.Streams(1))
        assert LEGACY.standard_normal(700).tolist() == twin.standard_normal(700).tolist()
    finally:
        np.random.set_bit_generator(original)
