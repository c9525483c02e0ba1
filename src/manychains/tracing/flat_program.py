"""A traced program as one list of steps, with its `jit` calls opened and its values numbered."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from manychains.tracing import primitives
from manychains.tracing.jaxprs import bind_equation, called, interpret


class Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def bind(self, *values: Any) -> list[Any]:
        return bind_equation(self.equation, *values)

    def on_host(self, *values: Any) -> list[Any]:
        """In NumPy where there is a rule, which compiles nothing."""
        if (made := primitives.apply(self.equation, *values)) is None:
            return list(map(np.asarray, self.bind(*values)))
        return [np.asarray(made, getattr(self.equation.outvars[0].aval, "dtype", None))]


class FlatProgram:
    def __init__(self, traced: ClosedJaxpr) -> None:
        self.avals: list[Any] = []  # the shape and dtype of each value
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.inputs = [self._number(x.aval) for x in traced.jaxpr.invars]
        self.outputs = self._open(traced, self.inputs)

    def _number(self, aval: Any, constant: Any = None) -> int:
        if constant is not None:
            self.constants[len(self.avals)] = constant
        self.avals.append(aval)
        return len(self.avals) - 1

    def _open(self, program: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        return interpret(program, inputs, self._add, lambda value, aval: self._number(aval, value))

    def _add(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        if equation.primitive.name == "jit":
            return self._open(called(equation), inputs)
        outputs = [self._number(x.aval) for x in equation.outvars]
        self.steps.append(Step(equation, inputs, outputs))
        return outputs
