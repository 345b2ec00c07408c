from concurrent.futures import ThreadPoolExecutor

import torch

from tests.prune.models import mlp
from torchsparse_opt import prune


def test_other_threads_run_and_compact_their_own_models_meanwhile():
    def work(dead):
        model, x = mlp(*[8] * 6), torch.ones(2, 8)
        model[2].weight.data[:, :dead] = 0
        small = prune.compact(model, sparse=False)
        torch.testing.assert_close(small(x), model(x))
        return small[0].out_features

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, [0, 1, 2, 3] * 3)) == [8, 7, 6, 5] * 3
