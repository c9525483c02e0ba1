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

    @property
    @abc.abstractmethod
    def parameters(self) -> Sequence[str]:
        """The names of the values that fix all the others."""

    @property
    @abc.abstractmethod
    def data_names(self) -> Mapping[str, str]:
        """For each name that `data` may have, the entry that it stands for."""

    @property
    @abc.abstractmethod
    def added_terms(self) -> Sequence[str]:
        """The names of the terms of the density that belong to no distribution, in its words."""

    @property
    def terms_left_out(self) -> Sequence[str]:
        """Those of the `added_terms` that `log_likelihood` lacks, as its own library's does."""
        return ()

    @property
    def joint(self) -> "Described":
        """The model with nothing summed out of it."""
        return self

    def checked(self, data: object) -> Arrays:
        """The data by their entries' names. Any that the model would not read are an error."""
        names = self.data_names
        takes = f"It takes {', '.join(map(repr, names)) or 'none'}"
        if not isinstance(data, Mapping):
            raise TypeError(f'data must be a dict, as the model\'s own entry "data" is. {takes}')
        if unknown := [repr(name) for name in data if name not in names]:
            raise ValueError(
                f"data holds {', '.join(unknown)}, which the model would not read. {takes}. What "
                "is no array, or sets a size or a Python number in the model, is fixed when that "
                "is imported: import it again for each value"
            )
        # A second name for an entry has been added by the user, so it counts over the first.
        found = {entry: data[name] for name, entry in names.items() if name in data}
        if missing := [
            repr(entry) for entry in dict.fromkeys(names.values()) if entry not in found
        ]:
            raise ValueError(f"data lacks {', '.join(missing)}, which the model reads. {takes}")
        return found

    @abc.abstractmethod
    def log_prior_mass(self) -> float:
        """The log of the prior's integral, or a `ValueError` if that is infinite or unknown."""

    def constants(self, data: Arrays) -> Arrays:
        """For ArviZ's group `constant_data`."""
        return {}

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


def improper(name: str) -> ValueError:
    return ValueError(
        f"the prior of {name} is improper, so the model has no evidence. Give it a proper one, "
        "such as a wide normal"
    )
