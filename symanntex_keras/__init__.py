"""Turn measurements into differential equations."""

from symanntex_keras.operators import Operator, register_operator

__all__ = [
    "Operator",
    "register_operator",
]
