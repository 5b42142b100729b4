from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import betaln, logsumexp

from hmtm_jax.dates.segmentations import PathPrior, Segmentations, Table, segments_of
from tests.sampler.joint import allowed_paths


def enumerated(times, n_breaks, min_length, seed):
    scores = np.random.default_rng(seed).normal(size=(times + 1, times + 1))
    prior = PathPrior(times, n_breaks, min_length, 1.3, 0.4)
    paths = [segments_of(path, times) for path in allowed_paths(times, n_breaks, min_length)]
    weights = np.array(
        [sum(betaln(1.3 + end - start - 1, 1.4) for start, end in path[:-1]) for path in paths]
    )
    joint = weights - logsumexp(weights) + [sum(scores[segment] for segment in path) for path in paths]
    return Segmentations(Table(np.arange(times + 1), scores), prior), paths, joint


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(8, 12), st.integers(0, 3), st.integers(1, 2), st.integers(0, 100))
def test_dynamic_programming_matches_enumeration(times, n_breaks, min_length, seed):
    found, paths, joint = enumerated(times, n_breaks, min_length, seed)
    assert found.log_evidence == pytest.approx(logsumexp(joint))
    assert found.best() == paths[joint.argmax()]
    expected = np.zeros((times + 1, times + 1))
    for path, probability in zip(paths, np.exp(joint - logsumexp(joint)), strict=True):
        expected[tuple(np.array(path).T)] += probability
    np.testing.assert_allclose(found.segment_probability(), expected, atol=1e-12)


def test_sampled_segmentations_have_the_right_frequencies():
    found, paths, joint = enumerated(10, 2, 2, 0)
    counts = Counter(found.sample(np.random.default_rng(0), 20_000))
    shares = np.array([counts[path] for path in paths]) / 20_000
    assert np.abs(shares - np.exp(joint - logsumexp(joint))).sum() / 2 < 0.02


def test_the_opposite_segmentation_is_a_reversible_step_that_moves():
    found, paths, joint = enumerated(9, 2, 2, 0)
    rng, flow = np.random.default_rng(0), np.zeros((len(paths), len(paths)))
    for path in found.sample(rng, 20_000):
        flow[paths.index(path), paths.index(found.opposite(path, rng))] += 1 / 20_000
    np.testing.assert_allclose(flow, flow.T, atol=0.01)
    np.testing.assert_allclose(flow.sum(0), np.exp(joint - logsumexp(joint)), atol=0.01)
    assert np.trace(flow) <= max(2 * flow.sum(0).max() - 1, 0) + 0.01
