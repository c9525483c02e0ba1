"""The result of ABC by rejection or by SMC."""

from manychains.independent.estimates import describe
from manychains.particles.islands import IslandSample
from manychains.utils.numerics import Array
from manychains.utils.problems import Problem
from manychains.utils.pytrees import pytree

ALL_UNDEFINED = (
    "every simulation gave a NaN or infinite distance. Check simulate, summary and distance at a "
    "draw from the prior"
)


@pytree
class ABCSample(IslandSample):
    """An approximate posterior. Its errors leave out the bias of the tolerance and the summary.

    Attributes:
        draws: equally weighted positions, along one axis.
        distances: how far each draw's simulation fell from the observations.
        tolerance: the bound on those distances that was reached.
        acceptance_rate: the estimated chance that a simulation from the prior falls so close,
            which is proportional to the approximate evidence.
        simulations: how many were made.
        undefined: how many of those gave NaN, and were rejected.
        problems: why the result may not be trusted, and what to try.
    """

    distances: Array
    tolerance: float
    acceptance_rate: float
    simulations: int
    undefined: int

    def __repr__(self) -> str:
        return describe(
            self,
            tolerance=self.tolerance,
            acceptance_rate=self.acceptance_rate,
            simulations=self.simulations,
        )


def undefined_doubt(undefined: int, simulations: int) -> dict[Problem, bool]:
    sentence = Problem(
        "nan",
        f"{undefined:,} of {simulations:,} simulations gave NaN and were rejected. That is right "
        "only if such a run could not have produced the observations.",
    )
    return {sentence: True} if undefined else {}
