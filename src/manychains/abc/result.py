"""The result of ABC by rejection or by SMC."""

from collections.abc import Callable
from typing import Any

from manychains.core.pytrees import PyTree, pytree, static
from manychains.independent.estimates import Estimate, describe, upheld
from manychains.particles import islands

ALL_UNDEFINED = (
    "every simulation gave a NaN or infinite distance. Check simulate, summary and distance at a "
    "draw from the prior"
)


@pytree
class ABCSample:
    """Equally weighted `draws`, whose simulations lay at `distances` within the `tolerance`.

    `acceptance_rate` estimates the chance that a simulation from the prior falls so close, which is
    proportional to the approximate evidence. `undefined` of the `simulations` gave NaN.
    """

    draws: PyTree
    distances: Any
    tolerance: Any
    acceptance_rate: Any
    simulations: Any
    undefined: Any
    _islands: Any  # draws are independent between these
    _island_count: int = static()
    _doubts: dict[str, Any]

    def expectation(self, f: Callable[..., PyTree], *, data: PyTree = None) -> Estimate:
        """The mean of `f(position)`. Its error leaves out the bias of tolerance and summary."""
        return islands.expectation(
            f, data, self.draws, self._islands, self._island_count, self._doubts
        )

    @property
    def problems(self) -> tuple[str, ...]:
        return upheld(self._doubts)

    def __repr__(self) -> str:
        return describe(
            self,
            tolerance=self.tolerance,
            acceptance_rate=self.acceptance_rate,
            simulations=self.simulations,
        )


def undefined_doubt(undefined: int, simulations: int) -> dict[str, bool]:
    sentence = (
        f"{undefined:,} of {simulations:,} simulations gave NaN and were rejected. That is right "
        "only if such a run could not have produced the observations."
    )
    return {sentence: True} if undefined else {}
