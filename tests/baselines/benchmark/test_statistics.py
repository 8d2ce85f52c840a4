import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apic_baselines._benchmark.statistics import interquartile_mean, mean


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    assert interquartile_mean([[1, 2, 3, 1000], [-50, 4, 5, 6]])["value"] == 3.5


def test_the_interval_of_many_seeds_is_the_normal_one():
    scores = np.random.default_rng(1).normal(size=200)
    estimate, half = mean(scores), 1.96 * scores.std() / np.sqrt(200)
    assert estimate["high"] - scores.mean() == pytest.approx(half, rel=0.05)
    assert scores.mean() - estimate["low"] == pytest.approx(half, rel=0.05)


def test_seeds_are_resampled_but_tasks_are_not():
    assert interquartile_mean([[1, 1], [2, 2], [4, 4], [9, 9]]) == {"value": 3, "low": 3, "high": 3}


def test_one_seed_gives_no_interval():
    assert mean([2.0]) == {"value": 2.0, "low": None, "high": None}


@given(st.lists(st.integers(-99, 99), min_size=2, max_size=6))
def test_an_interval_holds_its_value_and_stays_within_the_scores(scores):
    estimate = mean(scores)
    assert min(scores) <= estimate["low"] <= estimate["value"] <= estimate["high"] <= max(scores)
