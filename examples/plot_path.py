"""Choose k by EBIC and by cross-validation, and draw the paths. Needs the `plot` extra.

Give a file name to save the picture: python examples/plot_path.py path.png
"""

import sys

import matplotlib.pyplot as plt

import torchsparse_opt as tso

data = tso.datasets.regression(150, 400, 6, rho=0.6, snr=4)
objective = tso.LeastSquares(data.X, data.y)

by_ebic = tso.path(objective, range(21))
by_folds = tso.path(objective, range(21), cv=5, one_se=True)
print("true support:    ", data.support.tolist())
print("EBIC:            ", by_ebic.best.support.tolist())
print("cross-validation:", by_folds.best.support.tolist())

figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
by_ebic.plot(axes[0, 0])
by_folds.plot(axes[0, 1])
by_ebic.plot_coefs(axes[1, 1])
fits = {name: tso.solve(objective, by_ebic.k, name) for name in ("IHT", "SDAR", "OMP")}
tso.plot_convergence(fits, axes[1, 0])
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
