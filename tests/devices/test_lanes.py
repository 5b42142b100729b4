import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hmtm_jax.devices.lanes import Lane

SIZES = st.lists(st.integers(1, 6), min_size=1, max_size=30).map(tuple)


def test_a_default_fit_leaves_no_seat_empty():
    sizes = tuple(np.repeat([1, 2, 3, 4], 4).tolist())
    assert [Lane.to_hold(sizes, 16 // lanes, lanes).regimes for lanes in (1, 2, 4, 8)] == [40, 20, 10, 5]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(SIZES, SIZES, st.integers(1, 8))
def test_every_chain_gets_a_place_with_room(sizes, others, lanes):
    lane = Lane.to_hold(sizes, -(-len(sizes) // lanes), lanes)
    assert len(lane.seat(sizes).chains) <= lanes
    for batch in (sizes, tuple(min(size, max(sizes)) for size in others)):
        chains, places = lane.seat(batch)
        np.testing.assert_array_equal(chains[places], np.arange(len(batch)))
        assert np.cumsum(np.array(batch)[chains], 1)[places].max() <= lane.regimes
