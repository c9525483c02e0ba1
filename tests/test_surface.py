"""The public surface changes only as recorded, and the reference lists all of it."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import surface

import manychains as mc
from manychains import cli
from manychains.independent.estimates import Estimate

API = Path(__file__).parents[1] / "docs/api"


def test_no_promise_is_broken():
    broken, _ = surface.compare(surface.recorded(), surface.current())
    assert not broken, "\n".join(["This breaks users' code:", *broken])


def test_additions_are_recorded():
    _, added = surface.compare(surface.recorded(), surface.current())
    assert not added, "\n".join(["These are compatible. Record them with `make surface`:", *added])


def directives():
    """The options and text under each name that the reference documents."""
    text = "".join(page.read_text() for page in sorted(API.glob("*.rst")))
    found = re.findall(r"^\.\. (?:auto\w+|py:\w+):: ([\w.]+).*\n((?:   .*\n)*)", text, re.MULTILINE)
    modules = ((re.search(r":module: (\S+)", options), name, options) for name, options in found)
    return {f"{module[1]}.{name}" if module else name: options for module, name, options in modules}


def test_the_reference_has_every_name():
    """A member is listed under its class, or else named in the docstring or the signature."""
    documented, present = directives(), set()
    for entry in surface.entries():
        exported = entry.name.startswith("mc.")
        path = f"manychains{entry.name[2:]}" if exported else None
        if (options := documented.get(path or f"{entry.value.__module__}.{entry.name}")) is None:
            continue
        listed = set(re.findall(r"\w+", options))
        named = listed | set(re.findall(r"\w+", f"{entry.value.__doc__} {entry.signature}"))
        present.add(entry.name)
        for name, method in entry.members.items():
            if name in (listed if method else named):
                present.add(f"{entry.name}.{name}")
    names = {name.replace("()", "") for name in surface.recorded()}
    assert not {name for name in names - present if not name.startswith("manychains")}


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(key, n=1, *, data=None, thin=1, more=0) -> Run", True),
        ("(key, n=1, more=0, *, data=None, thin=1) -> Run", True),
        ("(key, n=1, *, thin=1, data=None) -> Run", True),
        ("(key=0, n=1, *, data=None, thin=1) -> Run", True),
        ("(key, n=1, *, data=None, thin=1, more) -> Run", False),
        ("(key, more=0, n=1, *, data=None, thin=1) -> Run", False),
        ("(key, n=1, *, data=None) -> Run", False),
        ("(key, n=1, *, data=None, thin=2) -> Run", False),
        ("(key, n, *, data=None, thin=1) -> Run", False),
        ("(key, *, n=1, data=None, thin=1) -> Run", False),
        ("(key, /, n=1, *, data=None, thin=1) -> Run", False),
        ("(rng, n=1, *, data=None, thin=1) -> Run", False),
        ("(key, n=1, *, data=None, thin=1) -> Other", False),
        ("(key, n=1, *, data=None, thin=1)", False),
        ("attribute", False),
    ],
)
def test_a_changed_signature_is_judged(new, compatible):
    broken, added = surface.compare({"f": "(key, n=1, *, data=None, thin=1) -> Run"}, {"f": new})
    assert (len(broken), len(added)) == ((0, 1) if compatible else (1, 0))


def test_a_command_may_require_fewer_flags_and_nothing_else():
    assert surface.keeps("command model --out", "command model")
    assert not surface.keeps("command model", "command model --out")
    assert not surface.keeps("command model --out", "command --out")


def drop_field(patch, cls, name):
    kept = {field.name: field for field in dataclasses.fields(cls) if field.name != name}
    patch.setattr(cls, "__dataclass_fields__", kept)


def change_command(patch, change):
    parser = cli._parser()
    change(parser._actions[-1].choices["run"])
    patch.setattr(cli, "_parser", lambda: parser)


PLANTED = {
    "mc.nuts is gone": lambda p: p.setattr(mc, "__all__", sorted({*mc.__all__} - {"nuts"})),
    "mc.sample was": lambda p: p.setitem(inspect.unwrap(mc.sample).__kwdefaults__, "thin", 2),
    "mc.Run.extend is gone": lambda p: p.delattr(mc.Run, "extend"),
    "mc.Run.shape is gone": lambda p: p.delattr(mc.Run, "shape"),
    "mc.Estimate.standard_error is gone": lambda p: drop_field(p, Estimate, "standard_error"),
    "mc.random_walk().scale is gone": lambda p: drop_field(p, type(mc.random_walk()), "scale"),
    "manychains run --seed was": lambda p: change_command(p, lambda c: c.set_defaults(seed=1)),
    "manychains run was": lambda p: change_command(p, lambda c: c.add_argument("more")),
}


@pytest.fixture
def fresh_record(tmp_path):
    path = tmp_path / "surface.txt"
    path.touch()
    surface.record(path)
    return path


@pytest.mark.parametrize("complaint", PLANTED)
def test_a_planted_break_is_recorded_only_with_an_upgrade_step(
    complaint, fresh_record, monkeypatch
):
    before, changelog = fresh_record.read_text(), fresh_record.with_name("changelog.md")
    steps = "# Changelog\n\n## 9.0.0\n\n### When you upgrade\n\n"
    changelog.write_text(steps)
    PLANTED[complaint](monkeypatch)
    with pytest.raises(SystemExit) as refusal:
        surface.record(fresh_record, changelog)
    assert complaint in str(refusal.value)
    assert fresh_record.read_text() == before
    names = (re.split(" (?:is gone|was )", line)[0] for line in str(refusal.value).splitlines()[1:])
    changelog.write_text(steps + "".join(f"- `{name}` has changed.\n" for name in names))
    surface.record(fresh_record, changelog)
    assert fresh_record.read_text() != before


def test_a_planted_addition_is_recorded(fresh_record, monkeypatch):
    monkeypatch.setattr(mc.Run, "plot", lambda self, *, size=1: None, raising=False)
    changes = surface.compare(surface.recorded(fresh_record), surface.current())
    assert changes == ([], ["mc.Run.plot is new"])
    surface.record(fresh_record)
    assert surface.recorded(fresh_record)["mc.Run.plot"] == "(*, size=1)"
