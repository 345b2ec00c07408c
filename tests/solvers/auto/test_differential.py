"""A slice of the random problems: each family meets a dozen constraints, scales and designs."""

from contextlib import nullcontext

import pytest

from tests.solvers.auto import tables, wide
from tests.solvers.auto.differential import failure, searching


@pytest.mark.parametrize("seed", [*range(66), 136, 786, 1316, 1358, 1480, 9453, 10354])
def test_auto_matches_enumeration_and_loses_to_no_named_solver(seed):
    assert failure(seed) is None


@pytest.mark.parametrize("seed", [3760, 92860, 101308, 106864, 108976, 115180, 125080, 132076])
@pytest.mark.parametrize("mode", [nullcontext, searching])
def test_a_radius_over_columns_in_very_different_units(seed, mode):
    with mode():
        assert failure(seed) is None


@pytest.mark.parametrize("seed", [*range(66, 88), 136, 1672])
def test_the_search_matches_enumeration_without_enumerating(seed):
    with searching():
        assert failure(seed) is None


@pytest.mark.parametrize(
    "seed", [*range(9), 15, 74, 132, 141, 246, 300, 320, 348, 371, 449, 566, 1181]
)
def test_auto_loses_to_no_named_solver_on_tables_too_wide_to_enumerate(seed):
    assert tables.failure(seed) is None


@pytest.mark.parametrize("seed", [97, 107, 109, 121, 135, 147, 187, 342, 466])
def test_auto_loses_to_no_named_solver_under_structured_budgets_on_many_columns(seed):
    assert tables.failure(seed, wide.draw) is None
