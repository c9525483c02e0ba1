"""Adapters for the user's own kernels."""

import dataclasses

from manychains.adaptation.adapter import Adapter
from manychains.adaptation.mass_matrix import MassMatrix
from manychains.adaptation.recipes import WithAdapters
from manychains.adaptation.step_size import StepSize
from manychains.core.kernel import Kernel, check_kernel
from manychains.utils.checks import check_choice, check_fraction
from manychains.utils.pytrees import find


def adapt(kernel: Kernel, *adapters: Adapter) -> Kernel:
    """Let `adapters` tune `kernel`, in the warm-up of `sample`, `sample_each` or `warm_up`.

    After each round of steps they are updated in turn, so give a step size last. They take the
    place of any that a built-in kernel has.

    >>> class Walk(mc.Metropolis):
    ...     scale: float = 1.0
    ...     def propose(self, key, state, target):
    ...         x = state.position + self.scale * jax.random.normal(key)
    ...         return mc.Proposal(mc.State(x, target(x)))
    >>> kernel = mc.adapt(Walk(), mc.adapters.step_size("scale", target_acceptance=0.44))
    >>> run = mc.sample(jax.random.key(0), lambda x: -((x / 100) ** 2) / 2, 0.0, kernel=kernel)
    >>> round(float(run.kernel.scale), -2)
    200.0
    """
    check_kernel("kernel", kernel)
    if not adapters or not all(isinstance(adapter, Adapter) for adapter in adapters):
        raise TypeError(
            'adapters must be one or more of mc.adapters, such as mc.adapters.step_size("scale"); '
            f"got {adapters!r}"
        )
    if len(find(StepSize, adapters)) > 1:
        raise ValueError("adapters may hold one step size only, since there is one acceptance rate")
    fields = [f.name for f in dataclasses.fields(kernel) if not f.metadata.get("static")]  # type: ignore[arg-type]
    for adapter in adapters:
        if isinstance(adapter, StepSize | MassMatrix):
            check_choice(
                f"the setting to adapt in {type(kernel).__name__}", adapter.setting, fields
            )
    return WithAdapters(kernel, adapters)


def step_size(setting: str = "step_size", *, target_acceptance: float = 0.234) -> Adapter:
    """Scale the kernel's field `setting` until it accepts at the rate `target_acceptance`.

    The field is a positive number or an array, and a larger one must be accepted less often. The
    default rate is the best for a random walk in many dimensions. See `mc.adapt` for an example.
    """
    if (goal := check_fraction("target_acceptance", target_acceptance)).ndim:
        raise ValueError(f"target_acceptance must be one number; got {goal}")
    return StepSize(setting, float(goal))


def mass_matrix(setting: str, *, kind: str = "dense") -> Adapter:
    """Set the kernel's field `setting` to a factor A of the target's covariance A A'.

    That covariance is the inverse mass matrix. A "dense" factor is a square matrix, and a
    "diagonal" one a vector of standard deviations, over the position's numbers in the order of
    `jax.flatten_util.ravel_pytree`. `step_size` may scale the same field.

    >>> adapters = mc.adapters.mass_matrix("scale", kind="diagonal"), mc.adapters.step_size("scale")
    >>> kernel = mc.adapt(mc.random_walk(), *adapters)
    >>> logdensity = lambda x: -x[0] ** 2 - (100 * x[1]) ** 2
    >>> scale = mc.sample(jax.random.key(0), logdensity, [0, 0], kernel=kernel).kernel.scale
    >>> round(float(scale[0] / scale[1]), -2)
    100.0
    """
    return MassMatrix(setting, check_choice("kind", kind, ("dense", "diagonal")))
