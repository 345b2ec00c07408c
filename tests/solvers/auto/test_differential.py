"""A slice of the random problems: each family meets a dozen constraints, scales and designs."""

import pytest

from tests.solvers.auto.differential import failure, searching


@pytest.mark.parametrize("seed", [*range(66), 786])
def test_auto_matches_enumeration_and_loses_to_no_named_solver(seed):
    assert failure(seed) is None


@pytest.mark.parametrize("seed", range(66, 88))
def test_the_search_matches_enumeration_without_enumerating(seed):
    with searching():
        assert failure(seed) is None


@pytest.mark.xfail(strict=True, reason="ends at a local optimum, under 0.1% above the best support")
@pytest.mark.parametrize("seed", [1358, 1480])
def test_known_misses_at_a_kink_with_bounds_and_within_a_radius(seed):
    assert failure(seed) is None
