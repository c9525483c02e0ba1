"""From the draws of an imported model, which are in its own space, back to its free coordinates."""

import math
from collections.abc import Callable
from typing import Any

import jax

from manychains.core.described import Arrays, Described
from manychains.independent.functions import bind
from manychains.tracing.cache import run_compiled
from manychains.tracing.calls import call
from manychains.utils.pytrees import PyTree, first_chain


def positions_in(model: Described, draws: Arrays, data: Arrays) -> Arrays:
    """What the model's `logdensity` takes, as constants, along the axes (chain, draw)."""
    model.checked(data)
    if missing := [x for x in model.parameters if not isinstance(draws, dict) or x not in draws]:
        raise ValueError(
            f"draws must hold every parameter of the model, in its own space, as run.draws does; "
            f"they lack {', '.join(missing)}"
        )
    fixed = jax.lax.stop_gradient(({name: draws[name] for name in model.parameters}, data))
    return run_compiled(_unconstrained, *fixed, unconstrain=model.unconstrain)


def _unconstrained(draws: Arrays, data: Arrays, *, unconstrain: Callable) -> Arrays:
    return over_chains(lambda x, data: call("the model", unconstrain, x, *data), draws, data)


def over_chains(function: Callable[[PyTree, tuple], Any], draws: PyTree, data: PyTree) -> PyTree:
    """`function(draw, (data,))` along the axes (chain, draw), in bounded memory."""
    axes = jax.tree.leaves(draws)[0].shape[:2]
    rows = jax.tree.map(lambda x: x.reshape(math.prod(axes), *x.shape[2:]), draws)
    results = bind("logdensity", function, first_chain(rows), (data,)).over(rows)
    return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), results)
