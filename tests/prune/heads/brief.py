"""`head` and `head_curve` with a short search, for tests of everything but the search."""

from functools import partial

import torchsparse_opt as tso

head = partial(tso.prune.head, solver=tso.Auto(effort=0))
head_curve = partial(tso.prune.head_curve, solver=tso.Auto(effort=0))
