import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import desim
from desim import Streams

LOG_VARIANCE = np.log1p(0.25)
LAWS = [
    (desim.Exponential(mean=2), scipy.stats.expon(scale=2)),
    (desim.Exponential(rate=2), scipy.stats.expon(scale=0.5)),
    (desim.Uniform(low=-1, high=3), scipy.stats.uniform(-1, 4)),
    (desim.Triangular(low=1, mode=2, high=5), scipy.stats.triang(0.25, 1, 4)),
    (desim.Gamma(mean=3, sd=1.5), scipy.stats.gamma(4, scale=0.75)),
    (desim.Lognormal(mean=2, sd=1), scipy.stats.lognorm(LOG_VARIANCE**0.5, scale=2 / 1.25**0.5)),
    (desim.Weibull(shape=1.5, scale=2), scipy.stats.weibull_min(1.5, scale=2)),
]


def test_a_stream_depends_only_on_seed_replication_and_name():
    first, second = Streams(1, 2), Streams(1, 2)
    second["other"].random(5)
    draw = first["a"].random()
    assert draw == second["a"].random()
    assert draw != first["a"].random()
    others = [Streams(2, 2)["a"], Streams(1, 3)["a"], Streams(1, 2)["b"], Streams(12)["a"]]
    assert len({draw, *(stream.random() for stream in others)}) == 5


def test_streams_are_the_same_in_another_process():
    code = "import desim; print(desim.Streams(1, 2)['a'].random())"
    printed = subprocess.check_output([sys.executable, "-c", code], env={"PYTHONHASHSEED": "9"})
    assert float(printed) == Streams(1, 2)["a"].random()


def test_neighbouring_replications_are_independent():
    draws = np.array([Streams(1, i)["a"].random() for i in range(4000)])
    assert scipy.stats.kstest(draws, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(4000)


def test_a_stream_is_a_whole_generator():
    stream = Streams(1)["a"]
    assert pickle.loads(pickle.dumps(stream)).random() == stream.random()
    assert len({child.random() for child in [*stream.spawn(2), *stream.spawn(1)]}) == 3


@pytest.mark.parametrize(("ours", "theirs"), LAWS)
def test_laws_match_scipy(ours, theirs):
    assert (ours.mean, ours.sd) == pytest.approx((theirs.mean(), theirs.std()))
    assert scipy.stats.kstest(ours.sample(Streams(1)["a"], 5000), theirs.cdf).pvalue > 0.001


def test_empirical_follows_its_weights():
    law = desim.Empirical(values=[5, 1, 9, 7], weights=[1, 3, 0, 4])
    draws = law.sample(Streams(1)["a"], 8000)
    assert law.mean == 4.5
    assert (
        scipy.stats.chisquare([(draws == v).sum() for v in (5, 1, 7)], [1000, 3000, 4000]).pvalue
        > 0.001
    )


@given(st.sampled_from([ours for ours, _ in LAWS]), st.integers(1, 3000))
def test_a_sampler_gives_the_same_values_as_one_block(law, size):
    sampler = law.sampler(Streams(1)["a"])
    assert [sampler() for _ in range(size)] == law.sample(Streams(1)["a"], size).tolist()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (desim.Gamma(mean=1, sd=2), desim.Gamma(mean=3, sd=1)),
        (desim.Weibull(shape=1, scale=2), desim.Weibull(shape=3, scale=1)),
        (desim.Lognormal(mean=1, sd=2), desim.Lognormal(mean=3, sd=1)),
        (desim.Triangular(low=0, mode=0, high=1), desim.Triangular(low=1, mode=4, high=5)),
    ],
)
def test_draws_stay_coupled_when_parameters_change(first, second):
    orders = [law.sample(Streams(1)["a"], 200).argsort() for law in (first, second)]
    np.testing.assert_array_equal(*orders)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: desim.Exponential(), "exactly one"),
        (lambda: desim.Exponential(mean=1, rate=1), "exactly one"),
        (lambda: desim.Exponential(rate=np.nan), "finite"),
        (lambda: desim.Uniform(low=2, high=1), "low <= high"),
        (lambda: desim.Gamma(mean=1, sd=0), "positive"),
        (lambda: desim.Empirical(values=[]), "non-empty"),
        (lambda: desim.Empirical(values=[1, 2], weights=[1]), "2 values but 1 weights"),
        (lambda: desim.Exponential(mean=1).sampler(Streams(1)), "one stream"),
        (lambda: Streams(-1), "seed"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(desim.InputError, match=message):
        build()


def test_parameters_are_keywords_only():
    with pytest.raises(TypeError):
        desim.Exponential(2)


def test_a_scaled_distribution_has_the_atoms_that_it_draws():
    scaled = desim.Empirical(values=[5, 1], weights=[1, 3]).scaled_by(2)
    values, cdf = scaled.atoms()
    assert values.tolist() == np.unique(scaled.sample(Streams(1)["a"], 100)).tolist() == [2, 10]
    assert cdf.tolist() == [0.75]
    assert desim.Uniform(low=0, high=1).scaled_by(2).atoms() is None
