"""Random streams that do not depend on how the work is divided."""

import numpy as np

from drmperm._utils.typing import Array, Seed
from drmperm.exceptions import InputTypeError


def generator(rng: Seed) -> np.random.Generator:
    """Turn the user's ``rng`` into a Generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            "rng must be None, a whole number that is not negative, or a "
            f"numpy.random.Generator, not {rng!r}."
        ) from error


def draw_entropy(rng: Seed) -> int:
    """Draw the one number from which all streams of a run derive."""
    return int.from_bytes(generator(rng).bytes(16), "little")


def stream(entropy: int, *key: int) -> np.random.Generator:
    """Return the generator for the piece ``key`` of the run with this entropy."""
    seed = np.random.SeedSequence(entropy, spawn_key=key)
    return np.random.Generator(np.random.PCG64(seed))


def fixed_uniforms(*shape: int) -> Array:
    """Return random numbers between 0 and 1 that are the same in every run."""
    raw = stream(0).bit_generator.random_raw(shape)  # NumPy keeps raw output the same.
    return ((raw >> np.uint64(12)) + 0.5) / 2.0**52
