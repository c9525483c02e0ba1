"""How a result says that it cannot be trusted."""

import contextlib
import contextvars
import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, TypeVar

import numpy as np

from manychains.utils.context import setting
from manychains.utils.pytrees import is_traced

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

Severity: TypeAlias = Literal["doubt", "caution", "error"]

_held = contextvars.ContextVar("held", default=False)


class ReliabilityWarning(UserWarning):
    """A result may be wrong. Its `problems` say why, and what to try."""


class Problem(str):
    """Why a result may not be trusted, and what to try. It is a string, with two more attributes.

    Attributes:
        code: What kind of problem it is, such as "low_ess". The words may change between releases,
            but the code does not.
        severity: "doubt" if the result may be wrong, which keeps a run from being `converged`;
            "caution" if it stands; or "error" for what would have been raised outside `jit`.

    >>> [problem] = mc.diagnostics.summary(np.random.default_rng(0).normal(size=(1, 999))).problems
    >>> problem.code, problem.severity, problem.startswith("One chain")
    ('one_chain', 'doubt', True)
    """

    code: str
    severity: Severity

    def __new__(cls, code: str, text: str, severity: Severity = "doubt") -> Self:
        problem = super().__new__(cls, text)
        problem.code, problem.severity = code, severity
        return problem

    def __getnewargs__(self) -> tuple:  # type: ignore[override]
        return self.code, str(self), self.severity


def reworded(problem: Problem, text: str) -> Problem:
    return Problem(problem.code, text, problem.severity)


def doubts_in(problems: Iterable[Problem]) -> list[Problem]:
    return [problem for problem in problems if problem.severity != "caution"]


def cautions_in(problems: Iterable[Problem]) -> list[Problem]:
    return [problem for problem in problems if problem.severity == "caution"]


def codes_of(problems: Iterable[Problem]) -> dict[str, list[str]]:
    """What JSON loses of them."""
    return {problem: [problem.code, problem.severity] for problem in problems}


def with_codes(texts: Iterable[str], codes: Mapping[str, Sequence[Any]]) -> tuple[Problem, ...]:
    return tuple(Problem(codes[text][0], text, codes[text][1]) for text in texts)


def unclassified(text: str, stands: bool) -> Problem:
    """A problem that a release before 0.3 stored, as words alone."""
    return Problem("unclassified", text, "caution" if stands else "doubt")


class Result:
    """What every method returns: numbers, and the problems with them.

    Under `jit` nothing is known until later. So a result that can be traced has a field `_doubts`,
    with a flag for each problem that may apply, and may have `_findings` in its numbers too.
    """

    @functools.cached_property
    def problems(self) -> tuple[Problem, ...]:
        """Why the result may not be trusted, and what to try."""
        return (*upheld(vars(self)["_doubts"]), *self._findings())

    def _findings(self) -> Iterable[Problem]:
        return ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before 0.3 has its problems as plain strings."""
        cautions = state.pop("_cautions", state["problems"] if state.get("converged") else ())

        def classified(text: str) -> Problem:
            return text if isinstance(text, Problem) else unclassified(text, text in cautions)

        if "problems" in state:
            state["problems"] = tuple(map(classified, state["problems"]))
        if (doubts := state.get("_doubts")) is not None:
            flags = doubts if isinstance(doubts, dict) else dict.fromkeys(doubts, np.True_)
            state["_doubts"] = {classified(text): flag for text, flag in flags.items()}
        vars(self).update(state)


R = TypeVar("R", bound=Result)


def upheld(flags: Mapping[Problem, Any]) -> tuple[Problem, ...]:
    """The problems whose flag is set; after `vmap`, in any member of the batch."""
    return tuple(problem for problem, applies in flags.items() if np.any(applies))


def reported(result: R, *found: Problem) -> R:
    """Add what was `found` to a result, warn of its problems if they are known, and return it.

    Under `grad` alone its flags are known, although its numbers are traced.
    """
    flags = dict.fromkeys(found, np.True_) | vars(result)["_doubts"]
    result = dataclasses.replace(result, _doubts=flags) if found else result  # type: ignore[type-var]
    if not is_traced(flags):
        problems = upheld(flags) if is_traced(result) else result.problems
        if errors := [problem for problem in problems if problem.severity == "error"]:
            raise ValueError(str(errors[0]))
        warn(problems)
    return result


def warn(problems: Sequence[str]) -> None:
    """Warn once about all of a result's problems, at the user's line."""
    if not problems or _held.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    listed = "".join(f"\n- {problem}" for problem in problems)
    warnings.warn(f"this result may not be reliable:{listed}", ReliabilityWarning, stacklevel=level)


def unannounced() -> contextlib.AbstractContextManager:
    """For a result whose problems are not all known yet. The caller must `warn` of them."""
    return setting(_held, True)
