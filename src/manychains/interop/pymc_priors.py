"""The mass of a PyMC prior, which a transform may restrict without normalising it again."""

import math
from typing import Any

import numpy as np

from manychains.core.described import improper
from manychains.interop.pytensor_graphs import inputs_of

_IMPROPER = {"flat", "half_flat", "icar", "car"}  # or missing their constants


def log_mass(rv: Any, transform: Any) -> float:
    """Of one free variable, over the values that its `transform` can reach."""
    from pymc.distributions import transforms

    op = rv.owner.op
    if getattr(op, "name", "") in _IMPROPER:
        raise improper(rv.name)
    usual = transforms._default_transform(op, rv)
    steps = list(getattr(transform, "transform_list", [transform] * (transform is not None)))
    if steps and type(steps[0]) is type(usual) and _is_as_usual(steps[0], usual):
        steps.pop(0)
    if not steps:
        return 0.0
    ordering = len(steps) == 1 and isinstance(steps[0], transforms.Ordered)
    if ordering and not getattr(steps[0], "positive", False) and _is_exchangeable(rv):
        *rows, count = rv.shape.eval(mode="FAST_COMPILE").tolist()
        return -math.prod(rows) * math.lgamma(count + 1)  # each order is as likely as any other
    raise ValueError(
        f"the transform of {rv.name} keeps it to a part of its prior whose mass is not known, so "
        "the evidence would be out by that factor. Use pm.Truncated in place of a bound; and for "
        "an ordered vector, give every entry the same prior, or add up positive increments"
    )


def _is_as_usual(step: Any, usual: Any) -> bool:
    """An interval's bounds come from a function, which is the user's own if the interval is."""
    functions = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (step, usual)]
    return functions[0] is functions[1]


def _is_exchangeable(rv: Any) -> bool:
    """Whether the entries along the last axis are independent, with the same parameters."""

    def is_shared(parameter: Any) -> bool:
        if not parameter.ndim or parameter.type.shape[-1] == 1:
            return True
        fixed = all(hasattr(x, "data") for x in inputs_of([parameter]))
        return fixed and not np.ptp(parameter.eval(mode="FAST_COMPILE"), axis=-1).any()

    op = rv.owner.op
    plain = hasattr(op, "dist_params") and getattr(op, "ndim_supp", 1) == 0
    return plain and all(map(is_shared, op.dist_params(rv.owner)))
