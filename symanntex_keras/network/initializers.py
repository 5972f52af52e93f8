"""The paper's initial weights, which leave every unit nearly constant.

The paper gives their shape and the gates' mean, but no spread.
"""

import keras

# Keras's own default for a normal initializer.
SPREAD = 0.05
# A gate at -1 is a quarter open.
GATE_MEAN = -1.0


def near_zero(stack: int, seed: int | None) -> keras.Initializer:
    """Weights around zero, which narrow in later stacks because errors compound there."""
    return keras.initializers.RandomNormal(0.0, SPREAD / stack, seed)


def nearly_shut(stack: int, seed: int | None) -> keras.Initializer:
    """Gates that lean towards leaving their input out, and lean further in later stacks."""
    return keras.initializers.RandomNormal(GATE_MEAN * stack, SPREAD / stack, seed)
