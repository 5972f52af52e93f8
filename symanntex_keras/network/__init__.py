"""The layers, the builder, the compiled `fit` and the read-out to SymPy."""
