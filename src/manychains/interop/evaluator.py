"""Evaluate a Python function at many positions, and say at which one it failed."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from manychains.utils.pytrees import PyTree, leaf_names

_MOST_SHOWN = 100  # numbers of one array in a message


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """The arguments of `black_box`."""

    function: Callable
    vectorized: bool
    gradient: bool | Callable
    executor: Executor | None

    def __call__(
        self, positions: PyTree, data: PyTree, slopes: bool, heed: Callable[[], None]
    ) -> list[np.ndarray]:
        """The values at the rows of `positions` and, with `slopes`, the gradients in each leaf.

        `heed` is called between evaluations, and may raise.
        """
        rest = () if data is None else (jax.tree.map(_in_float64, data),)
        # The function gets copies, which it is free to change.
        positions = jax.tree.map(_in_float64, positions)
        leaves = jax.tree.leaves(positions)
        count, shapes = len(leaves[0]), [(), *(x.shape[1:] for x in leaves if slopes)]
        work = self.function, self.gradient if slopes else self.gradient is True

        def rows(chosen: int | slice) -> PyTree:
            return jax.tree.map(lambda leaf: leaf[chosen].copy(), positions)

        if self.vectorized:
            heed()
            try:
                return _checked(
                    _evaluate(*work, rows(slice(None)), *rest), positions, shapes, count
                )
            except Exception as error:
                for index in range(count):
                    with _blamed(rows(index)):
                        _evaluate(*work, rows(slice(index, index + 1)), *rest)
                error.add_note(f"The black box failed on {count} positions, but on none alone.")
                raise

        results = []
        tasks: list[tuple] = [(*work, rows(index), *rest) for index in range(count)]
        with contextlib.ExitStack() as stack:
            answers: list[Callable] = [functools.partial(_evaluate, *task) for task in tasks]
            if self.executor is not None:
                futures = [self.executor.submit(_evaluate, *task) for task in tasks]
                answers = [future.result for future in futures]
                for future in futures:
                    stack.callback(future.cancel)
            for index, answer in enumerate(answers):
                heed()
                with _blamed(rows(index)):
                    results.append(_checked(answer(), positions, shapes))
        return [np.stack(column) for column in zip(*results, strict=True)]


def _evaluate(function: Callable, gradient: bool | Callable, *arguments: PyTree) -> tuple:
    """(value, gradient or None). It may run in another process."""
    if callable(gradient):
        return function(*arguments), gradient(*arguments)
    result = function(*arguments)
    if gradient and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("with gradient=True, function must return the pair (value, gradient)")
    return tuple(result) if gradient else (result, None)


def _checked(result: tuple, like: PyTree, shapes: list[tuple], *count: int) -> list[np.ndarray]:
    parts: list[Any] = [result[0]]
    if len(shapes) > 1:
        try:
            structure: Any = jax.tree.structure(like)
            parts += structure.flatten_up_to(result[1])
        except ValueError as error:
            raise ValueError(f"the gradient must have the position's structure: {error}") from None
    names, arrays = ["value", *(f"gradient in {name}" for name in leaf_names(like))], []
    for name, part, shape in zip(names, parts, shapes, strict=False):
        array, wanted = np.asarray(part), (*count, *shape)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"the black box's {name} must be real; got {part!r}")
        if array.squeeze().shape != tuple(length for length in wanted if length != 1):
            remedy = "" if count or shape else ". Add up the terms with np.sum"
            raise ValueError(
                f"the black box's {name} must have the shape {wanted}; got {array.shape}{remedy}"
            )
        arrays.append(array.reshape(wanted).astype(float))
    return arrays


@contextlib.contextmanager
def _blamed(position: PyTree) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with np.printoptions(floatmode="unique", threshold=_MOST_SHOWN):
            shown = [
                f"{name}={np.array2string(np.asarray(leaf), separator=', ')}"
                for name, leaf in zip(leaf_names(position), jax.tree.leaves(position), strict=True)
            ]
        error.add_note(
            f"The black box raised this at {', '.join(shown)}. If the density is zero there, "
            "return -np.inf, or declare constraints=."
        )
        raise


def _in_float64(leaf: Any) -> Any:
    narrow = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind == "f"
    return np.asarray(leaf, float) if narrow else leaf
