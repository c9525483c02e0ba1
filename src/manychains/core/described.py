"""What a model from another library knows, beyond its density."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

Arrays: TypeAlias = dict[str, Any]


class Labels(NamedTuple):
    dims: Mapping[str, Sequence[str | None]]  # for each variable, the names of its axes
    coords: dict[str, Sequence] | None  # for each such name. None if the library has no such thing


class Described(abc.ABC):
    """The chains move a `position`. The `values` of a draw are in the model's own space."""

    @abc.abstractmethod
    def logdensity(self, position: Arrays, data: Arrays) -> jax.Array: ...

    @abc.abstractmethod
    def keep(self, position: Arrays, data: Arrays) -> Arrays:
        """The values."""

    @abc.abstractmethod
    def unconstrain(self, values: Arrays, data: Arrays) -> Arrays:
        """The position of one draw: the inverse of `keep`. Other names in it are ignored."""

    @abc.abstractmethod
    def log_likelihood(self, values: Arrays, data: Arrays) -> Arrays:
        """Of each observation, by the name of its variable."""

    @abc.abstractmethod
    def simulator(self, data: Arrays) -> Callable[[jax.Array, Arrays], Arrays]:
        """A function of a key and rows of values, which gives new observations for each row."""

    @abc.abstractmethod
    def observed(self, values: Arrays, data: Arrays) -> tuple[Arrays, Labels]:
        """The observations, and the labels of all variables. Any draw will do."""


def described_by(functions: Iterable[object]) -> Described | None:
    owners = (getattr(function, "__self__", None) for function in functions)
    return next((owner for owner in owners if isinstance(owner, Described)), None)
