"""What must hold of the process while a run goes on, whatever its user has set up."""

import functools
from collections.abc import Callable
from typing import ParamSpec

from manychains.core.pytrees import T
from manychains.runtime.devices import without_mesh
from manychains.runtime.signals import sigterm_reclaimed

P = ParamSpec("P")


def sets_scene(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def within(*arguments: P.args, **options: P.kwargs) -> T:
        with without_mesh(), sigterm_reclaimed():
            return function(*arguments, **options)

    return within
