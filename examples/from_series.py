"""Learn the pendulum from noisy positions and times alone, with no derivatives."""

import symanntex_keras as sx

data = sx.datasets.load("pendulum", seed=0)
result = sx.fit_kfold(
    data.runs, t=data.t, epochs=100, learning_rate=0.032, names=data.names, seed=0
)
print(result.equations)
