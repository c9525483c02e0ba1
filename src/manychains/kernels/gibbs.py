"""Gibbs sampling from the user's conditionals."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.info import Info
from manychains.core.kernel import Kernel, Role, State
from manychains.core.parts import Names, check_names, get_part, set_part
from manychains.core.target import Target
from manychains.kernels.combinators import as_names, cycle, mixture
from manychains.kernels.metropolis_hastings import conform
from manychains.utils.checks import check_callable, check_choice
from manychains.utils.pytrees import PyTree, static


class Conditional(Kernel[State]):
    """Redraw the named part of the position, given all the rest."""

    names: Names = static()
    draw: Callable = static()

    def refresh(self, state: State, position: PyTree, target: Target) -> State:
        return State(position)

    def step(self, key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        label = f"the conditional of {self.names!r}"
        if target.tempered:
            raise ValueError(
                f"{label} describes the untempered target, so Gibbs updates cannot be tempered. "
                "Use a Metropolis kernel for it"
            )
        value = target.call(label, self.draw, key, target.whole(state.position))
        if not isinstance(self.names, str) and isinstance(value, tuple | list):
            if len(value) != len(self.names):
                raise ValueError(f"{label} must return {len(self.names)} values; got {len(value)}")
            value = dict(zip(self.names, value, strict=True))
        value = conform(label, value, get_part(state.position, self.names))
        return State(set_part(state.position, self.names, value)), {"acceptance": jnp.float32(1)}

    def roles(self, position: PyTree, target: Target) -> PyTree:
        check_names("conditionals", self.names, position)
        own = get_part(super().roles(position, target), self.names)
        return set_part(jax.tree.map(lambda _: Role.FIXED, position), self.names, own)


def gibbs(conditionals: Mapping[Any, Callable], scan: str = "systematic") -> Kernel:
    """Draw each parameter from its distribution given the others (Geman and Geman, 1984).

    `conditionals` maps a name to `conditional(key, position)`, which returns the new value; or a
    tuple of names to a function that returns a tuple. A "systematic" scan updates all of them in
    order; a "random" scan updates one in each step.

    >>> def given(other):
    ...     return lambda key, x: 0.6 * x[other] + 0.8 * jax.random.normal(key)
    >>> kernel = mc.gibbs({"a": given("b"), "b": given("a")})
    >>> run = mc.sample(jax.random.key(0), None, {"a": 0, "b": 0}, kernel=kernel)
    >>> round(float((run.draws["a"] * run.draws["b"]).mean()), 1)
    0.6
    """
    check_choice("scan", scan, ("systematic", "random"))
    if not isinstance(conditionals, Mapping) or not conditionals:
        raise TypeError(
            f"conditionals must be a dict from names to functions; got {conditionals!r}"
        )
    kernels = [
        Conditional(
            as_names("each key of conditionals", names),
            check_callable(f"conditionals[{names!r}]", draw, "conditional(key, position)"),
        )
        for names, draw in conditionals.items()
    ]
    return cycle(*kernels) if scan == "systematic" else mixture(kernels)
