"""Turn measurements into differential equations."""

from symanntex_keras.operators import Operator, register_operator
from symanntex_keras.symbolic.equations import Equations

__all__ = [
    "Equations",
    "Operator",
    "register_operator",
]
