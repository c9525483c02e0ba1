"""A log density that JAX calls back into Python for."""

import contextlib
import dataclasses
import functools
import logging
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from manychains.core.callbacks import HostFunction, check_interrupt
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_choice
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, is_traced, leaf_names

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


class _Stopped(Exception):
    """Ends the compiled program. The user's own exception waits in the box."""


class BlackBox(HostFunction):
    """What `black_box` returns: a log density that calls back to Python."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__()
        self.evaluator = evaluator
        self._lock = threading.Lock()  # compiled codes are seldom safe in two threads
        logging.getLogger("jax._src.callback").addFilter(_is_news)

    def __reduce__(self) -> tuple:
        return BlackBox, (self.evaluator,)

    @property
    def has_gradient(self) -> bool:
        """Whether it was given one."""
        return bool(self.evaluator.gradient)

    def __call__(self, position: PyTree, data: PyTree = None) -> Any:
        """The log density at one position."""
        if not is_traced((position, data)):
            with jax.enable_x64(True):
                rows = jax.tree.map(lambda x: np.asarray(x)[None], as_arrays(position, "position"))
            return self.evaluator(rows, data, False, lambda: None)[0][0]

        self._meet()

        @jax.custom_jvp
        def value(position: PyTree, data: PyTree) -> jax.Array:
            return self._call_back(position, data, False)[0]

        @functools.partial(value.defjvp, symbolic_zeros=True)
        def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
            if not self.has_gradient:
                raise NotImplementedError("this black box has no gradient: give it gradient=")
            if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[1])):
                raise NotImplementedError("a black box has no derivative in its data")
            log_p, *slopes = self._call_back(primals[0], primals[1], True)
            pairs = zip(slopes, jax.tree.leaves(tangents[0]), strict=True)
            terms = [jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero)]
            return log_p, sum(terms, jnp.zeros_like(log_p))

        return value(position, data)

    def _call_back(self, position: PyTree, data: PyTree, slopes: bool) -> list[jax.Array]:
        """The value, and perhaps the gradient in each leaf. Under `vmap` it is still one call."""
        leaves, structure = jax.tree.flatten((position, data))
        leaves, count = list(map(jnp.asarray, leaves)), len(jax.tree.leaves(position))
        forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        dtype = np.result_type(*[x.dtype for x in leaves[:count] if is_floating(x)] or [float])
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        shapes = [(), *(shape for shape, _ in forms[:count] if slopes)]
        on_host = _Callback(self, structure, forms, slopes, dtype)
        wanted = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(x, dtype)) for x in shapes]
        results = jax.pure_callback(
            on_host, wanted, *map(_to_words, leaves), vmap_method="expand_dims"
        )
        return [jax.lax.bitcast_convert_type(words, dtype) for words in results]

    def _heed(self) -> None:
        """Stop for Ctrl-C, but only once: saving the run takes a few more evaluations."""
        if self._failure is None:
            check_interrupt()

    def _over_batch(
        self, arrays: list[np.ndarray], shapes: list[tuple], structure: Any, slopes: bool
    ) -> list[np.ndarray]:
        """Each array has a leading axis for each `vmap`, of length 1 if it is shared."""
        leading = [x.shape[: x.ndim - len(shape)] for x, shape in zip(arrays, shapes, strict=True)]
        batch, count = np.broadcast_shapes(*leading), structure.children()[0].num_leaves
        size, shared = math.prod(batch), all(math.prod(own) == 1 for own in leading[count:])
        rows = [
            x.reshape(shape)
            if shared and index >= count
            else np.broadcast_to(x, batch + shape).reshape(size, *shape)
            for index, (x, shape) in enumerate(zip(arrays, shapes, strict=True))
        ]
        positions, data = structure.unflatten(rows)
        if shared:
            results = self.evaluator(positions, data, slopes, self._heed)
        else:
            each = [
                self.evaluator(
                    jax.tree.map(lambda x, i=i: x[i : i + 1], positions),
                    jax.tree.map(lambda x, i=i: x[i], data),
                    slopes,
                    self._heed,
                )
                for i in range(size)
            ]
            results = [np.concatenate(parts) for parts in zip(*each, strict=True)]
        return [x.reshape(batch + x.shape[1:]) for x in results]


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Unlike a closure, this equals its like in the next trace, so nothing is compiled again."""

    box: BlackBox
    structure: Any
    forms: tuple  # the shape and dtype of each leaf of the position and the data
    slopes: bool
    dtype: np.dtype

    def __call__(self, *words: jax.Array) -> list[np.ndarray]:
        box, (shapes, dtypes) = self.box, zip(*self.forms, strict=True)
        arrays = list(map(_from_words, words, dtypes))
        with box._lock:
            try:
                results = box._over_batch(arrays, list(shapes), self.structure, self.slopes)
            except BaseException as error:
                box._failure = box._failure or error
                notes = getattr(error, "__notes__", ())
                raise _Stopped("\n".join([repr(error), *notes])) from None
        with np.errstate(over="ignore"):
            return [_to_words(x.astype(self.dtype)) for x in results]


def black_box(
    function: Callable,
    *,
    vectorized: bool = False,
    gradient: bool | Callable = False,
    executor: Executor | None = None,
) -> BlackBox:
    """A log density made of any Python function of NumPy arrays, for `sample`, `smc` and `anneal`.

    It may also be one term of a density that is otherwise written in JAX.

    Args:
        function: `function(position)`, or `function(position, data)`, which returns a number. Its
            floats are float64. An exception in it reaches you with the position that caused it.
        vectorized: Whether it takes many positions along a first axis, and returns as many numbers.
        gradient: A function like it that returns the gradient, in the position's structure; or
            True if `function` returns the pair (value, gradient). Without one, `sample` uses a
            kernel that needs none.
        executor: A `concurrent.futures.Executor`, to which each evaluation is submitted. There are
            as many at once as there are chains.

    >>> import scipy.stats
    >>> run = mc.sample(jax.random.key(0), mc.black_box(scipy.stats.gumbel_r(3).logpdf), 0.0)
    >>> run.converged, round(float(np.median(run.draws)))
    (True, 3)
    """
    check_callable("function", function, "function(position) that returns a log density")
    check_choice("vectorized", vectorized, (True, False))
    if not isinstance(gradient, bool):
        check_callable("gradient", gradient, "gradient(position), or else True or False")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must have the method submit, as concurrent.futures.ProcessPoolExecutor() "
            f"has; got {executor!r}"
        )
    if executor is not None and vectorized:
        raise ValueError("a vectorized function gets all positions at once; leave out executor")
    return BlackBox(Evaluator(function, bool(vectorized), gradient, executor))


def _to_words(array: Any) -> Any:
    """A callback runs in a thread where JAX may round to 32 bits, so 64 travel as two words."""
    if array.dtype.itemsize != 8 or array.dtype.kind == "c":
        return array
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array[..., None]).view(np.uint32)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: jax.Array, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(words)
    return array if array.dtype == dtype else np.ascontiguousarray(array).view(dtype)[..., 0]


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs each exception in a callback, which would show the user ours beside their own."""
    return not (record.exc_info and isinstance(record.exc_info[1], _Stopped))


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
