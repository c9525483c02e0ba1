"""Whether float32 has blurred a particle filter."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from manychains.core import precision
from manychains.core.inspection import Inspection
from manychains.core.pytrees import PyTree
from manychains.core.scan import first_chain


def filter_doubts(
    inspection: Inspection,
    particles: PyTree,
    observations: PyTree,
    series: PyTree,
    uniforms: int | None,
) -> Iterator[str]:
    """Weigh and move the last particles again, in float64."""
    if not precision.at_risk(inspection, series, particles):
        return
    rows = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.device_get(jax.tree.leaves(series))])
    t = np.int32(np.flatnonzero(~np.isnan(rows).all(axis=1)).max(initial=0))
    xs, calls = precision.some(particles), {call.name: call for call in inspection.calls.values()}
    for name in sorted(calls.keys() & {"log_observation", "transition"}):
        function = calls[name].function.get()
        data = [inspection.given] if calls[name].arguments[-1] == "data" else []
        if name == "transition":
            drawn = function if uniforms is None else (_from_key, function, int(uniforms))
            yield from precision.draw_doubts(name, drawn, (first_chain(xs), t), *data)
        else:
            values = precision.both_ways((_fit_at, function), (xs,), observations, t, *data)
            yield from precision.density_doubts(name, values)


def _from_key(transition: Callable, uniforms: int, key: jax.Array, *arguments: PyTree) -> PyTree:
    return transition(jax.random.uniform(key, (uniforms,)), *arguments)


def _fit_at(
    log_observation: Callable, x: PyTree, series: PyTree, t: jax.Array, *data: PyTree
) -> jax.Array:
    return log_observation(jax.tree.map(lambda leaf: leaf[t], series), x, t, *data)
