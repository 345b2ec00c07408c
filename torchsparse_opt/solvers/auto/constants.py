"""The settings of the default solver, each with its reason.

They trade time against loss. None decides whether a result is right: the true loss does that. Work
is counted in multiplications (objectives/batch.py); a CPU core does about 1e7 in a millisecond.
"""

# The working set.
SPARE = 24  # new coordinates in a round, at the least: fewer would save nothing but overhead
CHEAP = 2e7  # work that is not worth saving, next to the overhead of a round
CONTESTED = 0.5  # of an insider's cost: an outsider that gains this much alone may replace it
WIDEST = 400  # coordinates in a search: a wider set is better renewed than searched
PASSES = 3  # further ones in a stage of a path, where correlated columns hide each other

# The descent.
CONTENDER = 0.1  # of the weakest insider's cost: an outsider that gains less hardly ever stays
PACE = 0.3  # of the missing units, added at once: more would ignore how they overlap
SHRINK = 0.7  # of the excess, removed at once, for the same reason
STAGE = 0.25  # of the budget, filled on one model: a quadratic model holds only nearby
PRUNED = 0.15  # of a dense start, removed between two refits, for the same reason
LEAP = 0.2  # after gaining this share of the loss, the next pass changes too much for swaps to pay
LOOSE = 1e-3  # the tolerance of a trial refit; the error left, its square, is enough to compare

# How long to search. The risk is an estimate of the share of the loss that a search could gain.
ALLOWANCE = 1.2e9  # the work that a typical risk earns at effort=1, besides a few passes
TYPICAL = 0.02  # that risk. It is also assumed where the quadratic model cannot judge
MOST_RISK = 0.035  # beyond it more work gains little, unless the quadratic model is far off
NONLINEAR = 0.7  # of that, where the loss is not quadratic: its descent has taken longer
FAR_OFF = 0.42  # the most risk that a model which is far off adds, as on nearly separable classes
NEIGHBOURHOODS = 50  # times the work of refitting every swap once: by then few are left untried
SMALL = 48  # coordinates up to which one short round is so cheap that any risk earns it
AGREED = 1.5  # rounds' worth of walkers that must come back to the best support to end it early

# The search.
ROUND = 3e8  # the work after which the walkers start again from the best, on a new working set
WALKERS = 24  # at the most. Fewer go where each adds much to the overhead of a batch
WIDER = 8  # times as many on an accelerator, which spends the same work in fewer kernels
RESUMED = 4  # walkers that go on from where others ended, so that distant minima are explored
TENURE = 8  # moves for which a unit that has left may not return
HOLD = 3  # moves for which a unit that has entered may not leave
FINALISTS = 3  # supports that the true loss decides among, where each refit is dear
ACCURATE = 0.005  # of the loss: a model that errs by more on those gives way to the loss itself
