"""Discover the Lorenz equations from a noisy time series, and draw the fit.

python examples/lorenz.py [figure.png]
"""

import sys

import symanntex_keras as sx

data = sx.datasets.load("lorenz", seed=0)
estimator = sx.SymANNTEx().fit(data.x, t=data.t, names=data.names)
print(estimator.report())
figure = sys.argv[1] if len(sys.argv) > 1 else "lorenz.png"
sx.plots.summary(estimator, data.x, t=data.t).savefig(figure)
print(f"\nThe figure is in {figure}.")
