"""The layers, the builder, the compiled `fit` and the read-out to SymPy.

Importing this package registers with Keras every class that a saved model may hold.
"""

from symanntex_keras.network import differences, flow, formula, layers, losses, model, regularizers

__all__ = ["differences", "flow", "formula", "layers", "losses", "model", "regularizers"]
