"""Find the equations behind a table of measurements, and simulate them.

python examples/measured_file.py pelts.csv
"""

import sys

from sklearn.metrics import r2_score

import symanntex_keras as sx

if len(sys.argv) != 2:
    sys.exit(__doc__)
table = sx.read_table(sys.argv[1])
print(*table.notes, sep="\n", end="\n\n")
estimator = sx.SymANNTEx().fit(table.x, t=table.t, names=table.names)
print(estimator.report())
simulated = estimator.equations_.simulate(estimator.starts_[0], table.t[0])
print(f"\nR² of the first run, simulated from its start: {r2_score(table.x[0], simulated):.3f}")
