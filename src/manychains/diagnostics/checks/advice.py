"""Remedies that several problems share, and their rewording for the kernel that was used."""

import numpy as np
from jax.typing import DTypeLike

from manychains.utils.precision import USE_64_BITS
from manychains.utils.problems import Problem, reworded

TEMPERING = "try parallel tempering"
SMALLER_STEPS = "Try smaller steps"
OTHER_STARTS = "Give different starts with mc.per_chain, or a function of a key as init."


def more_precision(dtype: DTypeLike, otherwise: str) -> str:
    if np.dtype(dtype) == np.float32:
        return f"{USE_64_BITS}, or {otherwise}."
    return f"{otherwise[0].upper()}{otherwise[1:]}."


def fitted(problem: Problem, tempered: bool, temperable: bool, stepless: bool) -> Problem:
    """A summary knows only the draws, so its advice is for the usual kernels."""
    text = str(problem)
    if tempered:
        text = text.replace(TEMPERING, "raise temperatures or give a wider reference")
    elif not temperable:
        text = text.replace(TEMPERING, "add a move that jumps between them")
    if stepless:
        text = text.replace(SMALLER_STEPS, "Try updating dependent parameters together")
    return reworded(problem, text)
