"""Column selection for `PerGroup(shared=)`, where each row counts its k best chosen entries.

The value of a set of columns is monotone and submodular, and maximising it generalises maximum
coverage, so it is NP-hard. Small matrices are enumerated. Larger ones get the greedy choice
(Nemhauser, Wolsey and Fisher, 1978), and then swaps.
"""

import math
from itertools import combinations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask

# entries over all the sets of columns, up to which all sets are tried
MAX_ENUMERATED_ENTRIES = 2**18
MAX_GREEDY_STEPS = 64  # of the greedy choice, which adds several columns at a time if it must
MAX_SWAPS = 16


def best_columns(scores: Tensor, counts: Tensor, m: int) -> Tensor:
    """The mask of the best m columns of `scores` ≥ 0, where row r counts `counts[r]` entries."""
    rows, p = scores.shape
    most = int(counts.max()) if rows else 0
    if m >= p or not (m and most):
        return torch.arange(p, device=scores.device) < m
    wanted = ((scores >= _thresholds(scores, counts, most)[0]) & (scores > 0)).any(0)
    if wanted.sum() <= m:  # every row can have its best
        return top_mask(wanted, m)
    if _are_few(p, m, MAX_ENUMERATED_ENTRIES // (rows * m)):
        return _enumerated(scores, counts, m)
    return _swapped(scores, counts, most, _greedy(scores, counts, most, m))


def _are_few(p: int, m: int, most: int) -> bool:
    """Whether C(p, m) ≤ `most`, without computing a huge binomial coefficient."""
    return min(m, p - m) < most.bit_length() and math.comb(p, m) <= most


def _enumerated(scores: Tensor, counts: Tensor, m: int) -> Tensor:
    sets = counts.new_tensor(list(combinations(range(scores.shape[1]), m)))
    ranked = scores[:, sets].sort(descending=True).values  # (rows, sets, m)
    counted = ranked * (torch.arange(m, device=scores.device) < counts[:, None, None])
    # Beside a huge score the others would round away, so sets are compared by their differences.
    leader = counted.sum((0, 2)).argmax(0, keepdim=True)
    best = (counted - counted[:, leader]).sum((0, 2)).argmax(0, keepdim=True)
    return torch.zeros_like(scores[0], dtype=torch.bool).index_fill_(0, sets[best][0], True)


def _greedy(scores: Tensor, counts: Tensor, most: int, m: int) -> Tensor:
    """Greedily add columns. An entry gains its excess over its row's weakest counted score."""
    chosen = torch.zeros_like(scores[0], dtype=torch.bool)
    best, each = scores[:, :0], math.ceil(m / MAX_GREEDY_STEPS)
    for size in range(0, m, each):
        gains = (scores - _thresholds(best, counts, most)[0]).clamp_(min=0).sum(0)
        added = gains.masked_fill_(chosen, -1).argsort(descending=True, stable=True)
        added = added[: min(each, m - size)]
        chosen.index_fill_(0, added, True)
        best = torch.cat([best, scores[:, added]], 1)
        best = best.topk(min(most, best.shape[1])).values
    return chosen


def _swapped(scores: Tensor, counts: Tensor, most: int, chosen: Tensor) -> Tensor:
    """Make the best swap of one column for another, for as long as that gains."""
    for _ in range(MAX_SWAPS):
        inside = chosen.nonzero()[:, 0]
        weakest, spare = _thresholds(own := scores[:, inside], counts, most)
        # A row that uses the leaving column falls back on its spare entry, or on the entering one.
        uses = (own >= weakest).to(scores.dtype)
        lead = (scores - weakest).clamp_(min=0)
        table = uses.T @ (scores - spare).clamp_(min=0).sub_(lead) + lead.sum(0)
        table -= (own - spare).clamp_(min=0).mul_(uses).sum(0)[:, None]
        gain, place = table.masked_fill_(chosen, 0).flatten().max(0)
        if not gain > len(scores) * torch.finfo(scores.dtype).eps * own.max():
            break
        leaving, entering = divmod(int(place), len(chosen))
        chosen[inside[leaving]], chosen[entering] = False, True
    return chosen


def _thresholds(scores: Tensor, counts: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Each row's smallest counted score and the next one, each (rows, 1). Missing ones are 0."""
    ranked = scores.topk(min(most + 1, scores.shape[1])).values
    ranked = F.pad(F.pad(ranked, (0, most + 1 - ranked.shape[1])), (1, 0), value=math.inf)
    return ranked.gather(1, counts[:, None]), ranked.gather(1, counts[:, None] + 1)
