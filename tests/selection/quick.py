"""Auto without its search for a better local optimum, for tests of everything else."""

from functools import partial

import torchsparse_opt as tso

QUICK = tso.Auto(effort=0)
quick_path = partial(tso.path, solver=QUICK)
