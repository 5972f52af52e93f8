"""Five folds on Lorenz: the roundings, then the polished form. Pass the epochs to set them."""

import sys

import symanntex_keras as sx

epochs = int(sys.argv[1]) if len(sys.argv) > 1 else None
data = sx.datasets.load("lorenz", seed=0)
result = sx.fit_kfold(data.x, data.y, stacks=1, layers=10, epochs=epochs, names=data.names, seed=0)

print("tolerance  parameters       AIC")
for candidate in result.candidates:
    print(f"{candidate.tolerance:9.3f}  {candidate.parameters:10}  {candidate.aic:8.1f}")
print(result.equations)
