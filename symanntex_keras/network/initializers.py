"""The paper's initial weights, which narrow in deeper stacks.

The paper gives their shape and the gates' mean, but no spread.
"""

import keras

# Sines must start bent: from 0.05, the pendulum mostly settles for a straight line.
SPREAD = 0.5
# Exponents act on logarithms, so a wide start would span orders of magnitude.
EXPONENT_SPREAD = 0.05
# A later stack takes in exponentials and products, so its sums narrow faster than 1 / stack.
NARROWING = 3
# A gate at -1 is a quarter open.
GATE_MEAN = -1.0


def near_zero(stack: int, seed: int | None) -> keras.Initializer:
    """Weights around zero, which narrow in later stacks because errors compound there."""
    return keras.initializers.RandomNormal(0.0, SPREAD / stack**NARROWING, seed)


def nearly_flat(stack: int, seed: int | None) -> keras.Initializer:
    """Exponents so near zero that a product of powers starts close to 1."""
    return keras.initializers.RandomNormal(0.0, EXPONENT_SPREAD / stack, seed)


def nearly_shut(stack: int, seed: int | None) -> keras.Initializer:
    """Gates that lean towards leaving their input out, and lean further in later stacks."""
    return keras.initializers.RandomNormal(GATE_MEAN * stack, SPREAD / stack, seed)
