"""Apply a formula to every scalar parameter of a pytree of draws, a block at a time.

A formula takes a block of shape (parameter, chain, draw) and returns arrays whose first axis is
the parameter. Concrete draws reach it as float64 NumPy arrays, so that nothing compiles; traced
draws reach it as JAX arrays.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from manychains.utils.arrays import as_arrays
from manychains.utils.machine import cores
from manychains.utils.numerics import AnyArray, Array, namespace
from manychains.utils.pytrees import PyTree, is_traced, leaf_names

# Numbers in one block: few enough to stay in cache, enough to hide Python's overhead.
BLOCK_SIZE = 2**17
# Numbers read at once from an on-disk array, or worked on at once under `jit`.
SLAB_SIZE = 2**22
# Bytes of temporary arrays that a formula needs for each number of its block.
_WORKSPACE = 64


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Along the last axis. For long rows BLAS would wake its own threads, which crowd out ours."""
    if isinstance(a, np.ndarray) and a.shape[-1] > 10_000:
        return np.einsum("...i,...i->...", a, b)
    return namespace(a).vecdot(a, b)


def check_draws(draws: PyTree) -> PyTree:
    """Return `draws` with array leaves that share their (chain, draw) axes. Nothing is copied."""
    if hasattr(draws, "problems") and hasattr(draws, "draws"):
        raise TypeError(
            f"draws must be arrays with leading axes (chain, draw); got a {type(draws).__name__}. "
            "Pass the .draws of a run; give equally weighted independent draws x as x[None]"
        )
    if not any(map(_is_on_disk, jax.tree.leaves(draws))):
        with jax.enable_x64(True):  # so that NumPy's float64 is not rounded
            draws = as_arrays(draws, "draws")
    leaves = jax.tree.leaves(draws)
    if not leaves:
        raise ValueError("draws must hold at least one array of shape (chain, draw, ...)")
    for name, leaf in zip(leaf_names(draws, "draws"), leaves, strict=True):
        shape = np.shape(leaf)
        if len(shape) < 2 or 0 in shape[:2]:
            raise ValueError(
                f"draws must have the leading axes (chain, draw), neither empty, but {name} has "
                f"shape {shape}. For a single chain x, pass x[None]"
            )
        if shape[:2] != leaves[0].shape[:2]:
            raise ValueError(
                f"draws must share their (chain, draw) axes, but {name} has {shape[:2]} "
                f"and an earlier array has {leaves[0].shape[:2]}"
            )
        if not (jnp.isdtype(leaf.dtype, ("bool", "integral", "real floating"))):
            raise TypeError(f"draws must hold real numbers, but {name} holds {leaf.dtype}")
    return draws


def chains_and_draws(draws: PyTree) -> tuple[int, int]:
    return jax.tree.leaves(draws)[0].shape[:2]


def map_parameters(formula: Callable[..., Array], draws: PyTree, *arguments: object) -> PyTree:
    """Apply `formula` and arrange its results like `draws`, with the formula's own axes first."""
    results = map_blocks(formula, draws, *arguments)
    results = namespace(results).moveaxis(results, 0, -1)
    leaves, structure = jax.tree.flatten(draws)
    arranged, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape[2:])
        arranged.append(results[..., start:stop].reshape(results.shape[:-1] + leaf.shape[2:])[()])
        start = stop
    return jax.tree.unflatten(structure, arranged)


def map_blocks(formula: Callable[..., PyTree], draws: PyTree, *arguments: object) -> PyTree:
    """Apply `formula` to checked draws. Results are in the order of `scalar_names`."""
    leaves = jax.tree.leaves(draws)
    chains, length = chains_and_draws(draws)
    if not any(math.prod(leaf.shape) for leaf in leaves):
        raise ValueError("draws must hold at least one parameter, but all its arrays are empty")
    if is_traced((draws, arguments)):
        columns = [jnp.asarray(leaf, float).reshape(chains, length, -1) for leaf in leaves]
        return jax.lax.map(
            lambda x: jax.tree.map(lambda result: result[0], formula(x[None], *arguments)),
            jnp.moveaxis(jnp.concatenate(columns, axis=-1), -1, 0),
            batch_size=max(1, SLAB_SIZE // (chains * length)),
        )

    def apply(pieces: list[np.ndarray]) -> PyTree:
        with np.errstate(all="ignore"):  # degenerate draws end as NaN, which the caller explains
            return formula(_as_block(pieces), *arguments)

    results: list[PyTree] = []
    with ThreadPoolExecutor(threads := _thread_count(leaves)) as pool:
        for slab in _slabs(leaves):
            blocks = _pack((piece for part in slab for piece in _cut(part, BLOCK_SIZE)), BLOCK_SIZE)
            results.extend(pool.map(apply, blocks) if threads > 1 else map(apply, blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _is_on_disk(leaf: object) -> bool:
    """True for an array, such as Zarr's, whose numbers are fetched by slicing."""
    in_memory = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return not in_memory and all(hasattr(leaf, name) for name in ("shape", "dtype", "__getitem__"))


def _slabs(leaves: list[AnyArray]) -> Iterable[list[np.ndarray]]:
    if any(map(_is_on_disk, leaves)):
        return _pack((piece for leaf in leaves for piece in _cut(leaf, SLAB_SIZE)), SLAB_SIZE)
    return [[np.asarray(leaf) for leaf in leaves]]


def _cut(leaf: PyTree, size: int) -> Iterator[np.ndarray]:
    """Slices of about `size` numbers, each with all the draws of its parameters, in order."""
    draws, shape = math.prod(leaf.shape[:2]), leaf.shape[2:]
    if not shape:
        yield np.asarray(leaf[:, :])
    elif 0 not in shape:
        width = max(1, size // draws)
        axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= width)
        step = width // math.prod(shape[axis + 1 :])
        for index in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                yield np.asarray(leaf[:, :, *index, start : start + step])


def _pack(pieces: Iterable[np.ndarray], size: int) -> Iterator[list[np.ndarray]]:
    """Group small pieces, so that many scalar leaves cost what one vector does."""
    group: list[np.ndarray] = []
    total = 0
    for piece in pieces:
        if group and total + piece.size > size:
            yield group
            group, total = [], 0
        group.append(piece)
        total += piece.size
    yield group


def _as_block(pieces: list[np.ndarray]) -> np.ndarray:
    chains, length = pieces[0].shape[:2]
    rows = [np.moveaxis(piece.reshape(chains, length, -1), -1, 0) for piece in pieces]
    return np.concatenate(rows, out=np.empty((sum(map(len, rows)), chains, length)))


def _thread_count(leaves: list[AnyArray]) -> int:
    """A thread a core, unless the work is small or their workspaces would outweigh the draws."""
    numbers = sum(math.prod(leaf.shape) for leaf in leaves)
    block = max(BLOCK_SIZE, math.prod(leaves[0].shape[:2]))
    allowance = max(2 * min(numbers, 64 * SLAB_SIZE), 2**24)  # bytes: half of float32 draws
    return max(1, min(cores(), numbers // block, allowance // (_WORKSPACE * block)))
