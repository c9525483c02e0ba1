"""The public surface, and the command that records it in surface.txt.

A record has a line for each name: `mc.load: (path) -> mc.Run`. The command adds what is new. It
drops or alters a line only if the changelog's newest upgrade steps name it.
"""

import argparse
import ast
import dataclasses
import inspect
import re
import sys
import typing
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import manychains as mc
from manychains import cli
from manychains.core.constraints import Constraint
from manychains.core.starts import PerChain
from manychains.core.target import Target
from manychains.tuning.objectives import Transition

RECORD = Path(__file__).with_suffix(".txt")
CHANGELOG = Path(__file__).parents[1] / "docs/changelog.md"

HANDED_OVER = (Target, Transition)  # a user's code gets these as arguments
ONLY = {Target: {"__call__", "data"}, Constraint: set(), PerChain: set()}
# How kernels and adapters speak to the library.
PLUMBING = {"roles", "enter", "pass_on", "settled", "again", "review"}
OPERATORS = {"__array__", "__call__", "__contains__", "__float__", "__getitem__", "__iter__"}
OPERATORS |= {"__bool__", "__len__"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A public name. The `members` of a class are its attributes (None) and methods."""

    name: str
    value: object
    signature: str = ""
    returns: str = ""
    members: dict = dataclasses.field(default_factory=dict)


def exports(module: ModuleType = mc, prefix: str = "mc") -> Iterator[tuple[str, object]]:
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if isinstance(value, ModuleType):
            yield from exports(value, f"{prefix}.{name}")


def is_ours(value: object) -> bool:
    return inspect.isclass(value) and value.__module__.startswith("manychains.")


def is_function(value: object) -> bool:
    return inspect.isfunction(inspect.unwrap(value))


def returned_class(function: object) -> type | None:
    function = inspect.unwrap(function)
    annotation = function.__annotations__.get("return")
    if isinstance(annotation, str):
        annotation = function.__globals__.get(annotation)
    annotation = typing.get_origin(annotation) or annotation
    return annotation if is_ours(annotation) else None


def signature_of(function: object, skip: int = 0) -> str:
    """Without annotations, which each version of Python and of JAX prints in its own way."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return str(bare).replace("<factory>", "...")


def fields_of(cls: type) -> list[str]:
    return [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []


def members_of(cls: type) -> dict[str, object]:
    """What the class has from this package, in the order of its source."""
    found = dict.fromkeys(fields_of(cls))
    for base in filter(is_ours, cls.__mro__):
        for name, value in vars(base).items():
            found.setdefault(name, value)
    public = ONLY.get(cls, {name for name in found if name[0] != "_"} | OPERATORS) - PLUMBING
    public -= {"problems", "patience", "trials"} if cls is mc.adapters.Adapter else set()
    return {name: value for name, value in found.items() if name in public}


def entries() -> list[Entry]:
    """All that is exported, then the types of results and arguments that are not."""
    exported = list(exports())
    names = {value: name for name, value in exported if inspect.isclass(value)}
    results = {returned_class(value) for _, value in exported if is_function(value)}
    queue = [*exported]

    def meet(cls: type) -> str:
        if issubclass(cls, mc.Kernel):
            return "mc.Kernel"
        if cls not in names:
            assert cls.__name__ not in names.values(), f"two types are named {cls.__name__}"
            names[cls] = cls.__name__
            results.add(cls)
            queue.append((cls.__name__, cls))
        return names[cls]

    def of_function(name: str, function: object, skip: int = 0) -> Entry:
        made, shown = returned_class(function), signature_of(function, skip)
        settings = {}
        if made and issubclass(made, mc.Kernel) and not skip:
            arguments = inspect.signature(function).parameters
            computed = [a for a in arguments if isinstance(getattr(made, a, None), property)]
            settings = dict.fromkeys(a for a in arguments if a in fields_of(made) + computed)
        return Entry(name, function, shown, meet(made) if made else "", settings)

    def of_class(name: str, cls: type) -> Entry:
        members = {}
        for member, value in members_of(cls).items():
            value = getattr(value, "__func__", value)
            is_method = is_function(value)
            members[member] = of_function(f"{name}.{member}", value, 1) if is_method else None
        constructed = fields_of(cls) and cls not in results
        return Entry(name, cls, signature_of(cls) if constructed else "", members=members)

    for cls in HANDED_OVER:
        meet(cls)
    results.update([*HANDED_OVER, mc.adapters.Window])
    found = []
    for name, value in queue:  # which grows as types are met
        describe = (
            of_class if inspect.isclass(value) else of_function if is_function(value) else Entry
        )
        found.append(describe(name, value))
    return found


def library_lines() -> Iterator[tuple[str, str]]:
    def kind(entry: Entry | None) -> str:
        if entry is None:
            return "attribute"
        if entry.signature:
            return entry.signature + (f" -> {entry.returns}" if entry.returns else "")
        if inspect.isclass(entry.value):
            return "class"
        return "module" if isinstance(entry.value, ModuleType) else "value"

    for entry in entries():
        yield entry.name, kind(entry)
        owner = f"{entry.name}()" if is_function(entry.value) else entry.name
        yield from ((f"{owner}.{name}", kind(member)) for name, member in entry.members.items())


def command_lines(parser: argparse.ArgumentParser, name: str) -> Iterator[tuple[str, str]]:
    """A command's line lists what it requires, so that a new requirement alters it."""
    required = []
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command, inner in action.choices.items():
                yield from command_lines(inner, f"{name} {command}")
        elif action.required:
            required.append((action.option_strings or [action.dest])[0])
        for flag in action.option_strings:
            yield f"{name} {flag}", "switch" if action.nargs == 0 else f"default {action.default}"
            yield from ((f"{name} {flag} {choice}", "choice") for choice in action.choices or ())
    yield name, " ".join(["command", *required])


def current() -> dict[str, str]:
    return dict([*library_lines(), *command_lines(cli._parser(), "manychains")])


def recorded(path: Path = RECORD) -> dict[str, str]:
    return dict(line.split(": ", 1) for line in path.read_text().splitlines())


def parameters_of(signature: str) -> set[tuple]:
    """The kind, place, name and default of each. The order of keyword-only ones is free."""
    given = ast.parse(f"def f{signature}: pass").body[0].args
    ordered = given.posonlyargs + given.args
    defaults = [None] * (len(ordered) - len(given.defaults)) + given.defaults
    found = [
        ("positional" if p in given.posonlyargs else "either", place, p.arg, default)
        for place, (p, default) in enumerate(zip(ordered, defaults, strict=True))
    ]
    options = zip(given.kwonlyargs, given.kw_defaults, strict=True)
    found += [("keyword", None, p.arg, default) for p, default in options]
    found += [("rest", len(ordered), "*", ast.Constant(()))] if given.vararg else []
    found += [("rest", None, "**", ast.Constant(()))] if given.kwarg else []
    return {(*about, default and ast.unparse(default)) for *about, default in found}


def keeps(old: str, new: str) -> bool:
    """Whether all that could be done with the `old` can be done with the `new`."""
    if old.startswith("command"):  # a flag may cease to be required
        return new.split() == [
            word for word in old.split() if word[0] != "-" or word in new.split()
        ]
    if not (old.startswith("(") and new.startswith("(")):
        return old == new
    (old, _, returned), (new, _, returns) = old.partition(" -> "), new.partition(" -> ")
    before, after = parameters_of(old), parameters_of(new)
    accepted = after | {(*about, None) for *about, _ in after}  # what has a default may be given
    optional = all(default is not None for *_, default in after - before)
    return before <= accepted and optional and returned in ("", returns)


def compare(old: dict[str, str], new: dict[str, str]) -> tuple[list[str], list[str]]:
    """The broken promises, and the compatible additions."""
    broken, added = [f"{name} is gone" for name in old if name not in new], []
    for name, now in new.items():
        if name not in old:
            added.append(f"{name} is new")
        elif now != old[name]:
            changes = added if keeps(old[name], now) else broken
            changes.append(f"{name} was {old[name]}, and is {now}")
    return broken, added


def unexplained(broken: list[str], changelog: Path = CHANGELOG) -> list[str]:
    """Those whose name is not in the newest release's "When you upgrade"."""
    steps = changelog.read_text().split("\n## ")[1].partition("### When you upgrade")[2]
    named = re.findall(r"`([^`]+)`", steps.partition("\n### ")[0])
    return [change for change in broken if re.split(" (?:is gone|was )", change)[0] not in named]


def record(path: Path = RECORD, changelog: Path = CHANGELOG) -> None:
    now = current()
    broken, added = compare(recorded(path), now)
    if missing := unexplained(broken, changelog):
        sys.exit("\n".join(["Nothing was recorded. Give these an upgrade step first:", *missing]))
    path.write_text("".join(f"{name}: {now[name]}\n" for name in sorted(now)))
    print("\n".join([*broken, *added]) or "Nothing has changed.")


if __name__ == "__main__":
    record()
