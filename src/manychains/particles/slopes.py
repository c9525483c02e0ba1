"""Where the derivative of a filter's likelihood cannot follow a draw."""

from collections.abc import Callable

import jax

from manychains.tracing.derivatives import captured, refuse_derivative
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree

_WHOLE_NUMBERS = (
    "a discrete part of the state is drawn with probabilities that depend on what is being "
    "differentiated, and the derivative would miss that. Give log_transition, with a proposal and "
    "its log_proposal, which may be the transition's own; and keep the first state's law fixed"
)


def is_discrete(state: PyTree) -> bool:
    return not all(map(is_floating, jax.tree.leaves(state)))


def refuse_whole_numbers(*draws: Callable[[], PyTree]) -> None:
    """Raise if a derivative is taken in something on which the discrete parts of `draws` depend."""
    inputs = captured(
        lambda: [x for draw in draws for x in jax.tree.leaves(draw()) if is_discrete(x)]
    )
    refuse_derivative(inputs, _WHOLE_NUMBERS)
