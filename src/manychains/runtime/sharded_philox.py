"""Let Philox compile for several devices on JAX before 0.12.1.

There the partitioner fails on `mulhi`, the upper half of a product. So in a sharded program that is
written as a wider product and a shift, which gives the same bits.
"""

from typing import Any

import jax
import numpy as np
from jax import lax
from jax._src.interpreters import mlir


def _upper_half(x: jax.Array, y: jax.Array) -> jax.Array:
    with jax.enable_x64(True):
        product = x.astype(np.uint64) * y.astype(np.uint64)
        return (product >> np.uint64(32)).astype(np.uint32)


def mend() -> None:
    if jax.__version_info__ >= (0, 12, 1):
        return
    own, wider = mlir._lowerings[lax.mulhi_p].rule, mlir.lower_fun(_upper_half, False)

    def lower(context: Any, *arguments: Any, **settings: Any) -> Any:
        sharded = hasattr(context.module_context.axis_context, "mesh")
        rule = wider if sharded and context.avals_out[0].dtype == np.uint32 else own
        return rule(context, *arguments, **settings)

    mlir.register_lowering(lax.mulhi_p, lower)
