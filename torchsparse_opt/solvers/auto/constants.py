"""The settings of the default solver, each with its reason.

They trade time against loss. None decides whether a result is right: the true loss does that. Cost
is counted in multiplications (solvers/flops.py); a CPU core does about 1e7 in a millisecond.
"""

# The working set.
MIN_CANDIDATES = 24  # the fewest new coordinates in a round: fewer would save only overhead
NEGLIGIBLE_FLOPS = 2e7  # a cost that is negligible next to the overhead of a round
# Old candidates are kept while new Hessian blocks cost less than this.
MAX_RETAINED_FLOPS = 50 * NEGLIGIBLE_FLOPS
# The most coordinates in a search: a wider set is better renewed than searched.
MAX_WORKING_SET = 400
# Up to this many coordinates, one support's moves are mostly overhead on a GPU.
MAX_HOST_COORDINATES = 500

# The descent.
# A candidate that gains less than this share of the least removal cost rarely stays.
MIN_GAIN_RATIO = 0.1
GROW_SHARE = 0.3  # share of the missing units added at once: more would ignore their correlation
SHRINK_SHARE = 0.7  # share of the excess units removed at once: more would ignore their correlation
STAGE_SHARE = 0.25  # share of the budget filled on one quadratic model, which holds only nearby
PRUNE_SHARE = 0.15  # share of a dense start removed between refits, as the model holds only nearby
DENSE_STEPS = 20  # Newton steps on a dense start, which need only rank its units
SPLICE_SHARES = 0.5, 0.05  # shares of the budget exchanged at once without a Hessian, tried in turn
# Step sizes of hard thresholding: a tree's branch gains more than its nodes alone.
THRESHOLD_STEPS = 1, 4
MAX_MODEL_SWAPS = 8  # the most swaps in a row on a model that is not exact
# After a relative gain this large, the next pass changes too much for swaps to pay.
LARGE_GAIN = 0.2
STEP_MULTIPLES = 1 / 9, 1 / 3, 1, 3, 9, 27  # of a Newton step, tried along a heavy-tailed column
TRIAL_TOL = 1e-3  # the tolerance of a trial refit; the error left, its square, is enough to compare
RANKING_TOL = 1e-2  # the tolerance of a fit that is only ranked: nonsmooth refits converge slowly

# How long to search. The expected gain estimates the share of the loss that a search could gain.
MAX_SEARCH_FLOPS = 1.5e10  # the cost limit at an expected gain of 1 and effort=1
MAX_SEARCH_PASSES = 60  # passes over X that are added to the cost limit
# The expected gain that is assumed where the quadratic model cannot estimate it.
DEFAULT_GAIN = 0.07
# (cap, c): for heavy-tailed columns the expected gain is min(cap, (c/k)²).
HEAVY_TAIL_GAIN = 1 / 3, 8
# A candidate that gains this share of an active unit's removal cost may replace it.
CLOSE_SWAP_RATIO = 0.5
MAX_IDLE_CYCLES = 8  # cycles without a gain that end a search, at an expected gain of 1
MAX_IDLE_FORWARD_CYCLES = 2  # the patience after forward selection, since little is found later
FEW_ROWS_PER_COEF = 3  # up to this many rows per coefficient, patience is full at any expected gain

# The search.
ROUND_FLOPS = 3e8  # the cost of a new working set, and about that of a cycle on it
MIN_FLOPS_AFTER_GAIN = 3 * ROUND_FLOPS  # one gain predicts more
# Cost limits of enumeration, at the least and the greatest expected gain.
ENUMERATION_FLOPS = ROUND_FLOPS / 3, 3 * ROUND_FLOPS
SELECTION_FLOPS = 3e6  # the cost of a constraint's own choice of a support, such as a tree's
N_FINALISTS = 3  # supports that are compared by the true loss, where each refit is expensive

# Near-duplicate columns.
# the squared sine between two columns, below which their gradients tell little
NEAR_DUPLICATE_SIN2 = 0.05
SKETCH_SIZE = 12  # random projections of each column: with fewer, unrelated ones look parallel
N_HASHES = 4  # random hash orders in which neighbouring columns are compared

# The beam.
MAX_BEAM_WIDTH = 32  # the most supports in a beam: more cycles gain more than a wider beam
# Factor on the width on an accelerator, which does the same FLOPs in fewer kernels.
GPU_BEAM_FACTOR = 16
REFITS_PER_SUPPORT = 3  # refits for each place in the beam, where the model's ranking is rough
# further candidates from each support, so that a good one can have many children
EXTRA_CANDIDATES = 4
SWAP_LEVELS = 6  # levels of swaps that end a cycle
# Shares of the budget by which successive cycles shrink or grow.
CYCLE_DEPTHS = -0.25, -0.5, 0.3, -0.75
# Units by which the first cycle resizes; all cycles, if forward selection is too costly.
SHALLOW_DEPTH = 3
LINE_SEARCHES = 64  # additions to each support that a line search ranks, among heavy-tailed columns
# The most entries of X that a beam holds densely, and chooses its columns from.
MAX_DENSE_ENTRIES = 2**22
