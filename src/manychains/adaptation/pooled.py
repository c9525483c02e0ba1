"""A round of warm-up whose draws stay on the devices.

The adapters are traced, and see every chain. Only the search for a reparameterisation needs the
host, since it chooses shapes; it gets a sample of the chains, which is all that it ever uses.
"""

import dataclasses
from collections.abc import Callable

from manychains.adaptation.adapter import Chain, Phase, Window
from manychains.adaptation.adaptive import Adaptive, Records, each_adaptive
from manychains.adaptation.reparameterisation import Reparameterise
from manychains.core.kernel import Kernel, map_kernels
from manychains.core.numerics import one_blas_thread
from manychains.core.pytrees import find
from manychains.kernels.curvature import Curvature
from manychains.kernels.gradient import GradientKernel
from manychains.kernels.reparameterisation import Reparameterisation


def updated(
    kernel: Kernel,
    sample: Records,
    phase: Phase,
    curvature: Curvature,
    on_devices: Callable[[Kernel], Kernel],
) -> Kernel:
    """`on_devices` applies `Adaptive.updated` to the whole round."""
    if phase != "initial" and find(Reparameterise, kernel):
        fresh = len(next(iter(sample.values())))
        with one_blas_thread():
            kernel = each_adaptive(_searched, kernel, sample, phase, fresh, curvature)
    # Idle stages would cost their arithmetic on every draw.
    changes = find(Reparameterisation, kernel)
    lean = _with_changes(kernel, [change.lean() for change in changes])
    return _with_changes(on_devices(lean), changes)


def _searched(adaptive: Adaptive, window: Window) -> Adaptive:
    """Update the adapters up to the search, and keep what that one learns."""
    assert isinstance(adaptive.adapter, Chain)
    adapters, states = adaptive.adapter.adapters, adaptive.state
    for index, adapter in enumerate(adapters):
        if isinstance(adapter, Reparameterise):
            first = Chain(adapters[: index + 1])
            learned, kernel = first.update(states[: index + 1], adaptive.kernel, window)
            states = (*states[:index], learned[index], *states[index + 1 :])
            return adaptive.replace(state=states, kernel=kernel)
    return adaptive


def _with_changes(kernel: Kernel, changes: list[Reparameterisation]) -> Kernel:
    remaining = iter(changes)

    def visit(inner: Kernel) -> Kernel:
        if not isinstance(inner, GradientKernel) or inner.metric.reparameterisation is None:
            return inner
        metric = dataclasses.replace(inner.metric, reparameterisation=next(remaining))
        return inner.replace(metric=metric)

    return map_kernels(visit, kernel)
