"""Remedies that several problems share, and their rewording for the kernel that was used."""

import numpy as np
from jax.typing import DTypeLike

from manychains.core.problems import USE_64_BITS

TEMPERING = "try parallel tempering"
SMALLER_STEPS = "Try smaller steps"
OTHER_STARTS = "Give different starts with mc.per_chain, or a function of a key as init."


def more_precision(dtype: DTypeLike, otherwise: str) -> str:
    if np.dtype(dtype) == np.float32:
        return f"{USE_64_BITS}, or {otherwise}."
    return f"{otherwise[0].upper()}{otherwise[1:]}."


def fitted(problem: str, tempered: bool, temperable: bool, stepless: bool) -> str:
    """A summary knows only the draws, so its advice is for the usual kernels."""
    if tempered:
        problem = problem.replace(TEMPERING, "raise temperatures or give a wider reference")
    elif not temperable:
        problem = problem.replace(TEMPERING, "add a move that jumps between them")
    if stepless:
        problem = problem.replace(SMALLER_STEPS, "Try updating dependent parameters together")
    return problem
