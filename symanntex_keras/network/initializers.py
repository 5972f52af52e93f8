"""The paper's initial weights, which narrow in deeper stacks.

The paper gives their shape and the gates' mean, but no spread.
"""

import keras

# The standard deviation of the initial weights. Sines must start in their nonlinear range: from
# 0.05, the pendulum mostly settles for a straight line.
SPREAD = 0.5
# Exponents act on logarithms, so a wide start would span orders of magnitude.
EXPONENT_SPREAD = 0.05
# The spread falls as this power of the stack's number, because a later stack takes in exponentials
# and products.
NARROWING = 3
# The mean initial logit of a gate. At -1 it is about a quarter open.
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
