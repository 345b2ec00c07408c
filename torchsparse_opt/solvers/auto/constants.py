"""The settings of the default solver, each with its reason.

They trade time against loss. None decides whether a result is right: the true loss does that. Work
is counted in multiplications (objectives/batch.py); a CPU core does about 1e7 in a millisecond.
"""

# The working set.
SPARE = 24  # new coordinates in a round, at the least: fewer would save nothing but overhead
CHEAP = 2e7  # work that is not worth saving, next to the overhead of a round
RETAINED = 50 * CHEAP  # work of new Hessian blocks, up to which old candidates are kept
WIDEST = 400  # coordinates in a search: a wider set is better renewed than searched
HOSTED = 500  # coordinates up to which the moves of one support are mostly overhead on a GPU

# The descent.
PROMISING = 0.1  # of the weakest insider's cost: an outsider that gains less hardly ever stays
PACE = 0.3  # of the missing units, added at once: more would ignore how they overlap
SHRINK = 0.7  # of the excess, removed at once, for the same reason
STAGE = 0.25  # of the budget, filled on one model: a quadratic model holds only nearby
PRUNED = 0.15  # of a dense start, removed between two refits, for the same reason
DENSE_STEPS = 20  # Newton steps on a dense start, which need only rank its units
SPLICES = 0.5, 0.05  # of the budget, exchanged at once without a Hessian: boldly, then timidly
STEPS = 1, 4  # weights of the gains in hard thresholding: a branch gains more than its nodes alone
EXCHANGES = 8  # in a row, where the model is not the loss or the support is one of many
LARGE_GAIN = 0.2  # of the loss: after it, the next pass changes too much for swaps to pay
NEAR = 0.05  # of the loss: a guess that is no further above the point is a good start for a refit
MULTIPLES = 1 / 9, 1 / 3, 1, 3, 9, 27  # of a Newton step, tried along a heavy-tailed column
LOOSE = 1e-3  # the tolerance of a trial refit; the error left, its square, is enough to compare
RANKING = 1e-2  # that of a fit whose coefficients are only ranked: among kinks each digit is dear

# How long to search. The risk is an estimate of the share of the loss that a search could gain.
ALLOWANCE = 1.5e10  # the work that a risk of 1 earns at effort=1,
PASSES = 60  # and the passes over the data besides
TYPICAL = 0.07  # the risk that is assumed where the quadratic model cannot judge
TAILS = 1 / 3, 8  # among heavy-tailed columns: the greatest risk, and the c of its fall as (c/k)²
CONTESTED = 0.5  # of an insider's cost: an outsider that gains this much alone may replace it
IDLE = 8  # cycles without a gain, after which a search ends early at a risk of 1
CLIMBED = 2  # the same if the search began with a climb: little is found later
SCARCE = 3  # rows for each coefficient, up to which all those cycles are made at any risk

# The search.
ROUND = 3e8  # the work of a new working set, and about that of a cycle on it
EARNED = 3 * ROUND  # the least work left after a gain, since one foretells more
ENUMERATION = ROUND / 3, 3 * ROUND  # for trying all supports: at any risk, and at the greatest
KINKED = 16 * ROUND  # the same among kinks, where the model that guides a search is poor
SELECTION = 3e6  # the work of a constraint's own choice of a support, such as a tree's
BROAD = 4  # times the budget: the outsiders in a splice, so many that a poor ranking serves
FINALISTS = 3  # supports that the true loss decides among, where each refit is dear

# Twins.
TWINS = 0.05  # the squared sine between two columns, below which their gradients tell little
PROBES = 12  # random projections of each column: among fewer, unrelated ones look like twins
HASHES = 4  # orders in which twins may be neighbours

# The beam.
BEAM = 32  # supports, at the most: more cycles gain more than a wider one
WIDER = 16  # times as many on an accelerator, which spends the same work in fewer kernels
CHILDREN = 3  # refits for each place in it, where the model's ranking is rough
SIBLINGS = 4  # further candidates from each support, so that a good one can have many children
SWAPS = 6  # levels of swaps that end a cycle
DEPTHS = -0.25, -0.5, 0.3, -0.75  # of the budget: by how much the cycles leave it, in turn
NEARBY = 3  # units by which it leaves the budget, at first; always, if a climb is too dear
LINES = 64  # additions to each support that a line search ranks, among heavy-tailed columns
COLUMNS = 2**22  # entries of X that it holds densely, and chooses its columns from
