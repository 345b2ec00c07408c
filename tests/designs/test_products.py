"""Products that are split among threads, against whole ones."""

import pytest
import torch
from torch.testing import assert_close

from torchsparse_opt.designs import products


@pytest.mark.parametrize("threads", [1, 2, 3, 7, 64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "layout",
    [lambda X: X, lambda X: X.T, lambda X: X[3:, 5:-2], lambda X: X.T[1:-1, 4:], lambda X: X[::2]],
    ids=["rows", "columns", "part", "part by columns", "alternate rows"],
)
def test_a_product_is_the_same_on_any_number_of_threads(monkeypatch, layout, dtype, threads):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    generator = torch.Generator().manual_seed(0)
    matrix = layout(torch.randint(-9, 9, (921, 600), generator=generator).to(dtype))
    for count in 0, 1, 2:
        rows = torch.randint(-9, 9, (len(matrix), 2), generator=generator).to(dtype).T[:count]
        assert_close(products.product(rows, matrix), rows @ matrix, rtol=0, atol=0)
