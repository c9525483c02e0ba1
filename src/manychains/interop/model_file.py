"""A model in a Python file, as the command line takes it."""

import ast
import codecs
import difflib
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from manychains.interop.numpyro import from_numpyro
from manychains.interop.pymc import from_pymc

_MODULE = "__manychains_model__"
_NAMES = "logdensity", "init", "data", "kernel", "constraints", "keep"
_LIKENESS = 0.8  # of a misspelling; "date" is 0.75 like "data"
# Python reads UTF-8 and any encoding that a file declares, but not what Windows calls Unicode.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_model(path: Path) -> dict[str, Any]:
    """Run the file as a module, and return the arguments of `sample` that it defines."""
    tree = ast.parse(_source(path), str(path))
    defined = vars(_execute(path, tree))
    for name, meant in _misspelt(tree, defined):
        raise ValueError(
            f"{path} defines {name}, which nothing uses. Did you mean {meant}? If not, give it "
            "another name, or one that starts with _"
        )
    found = {name: defined[name] for name in _NAMES if name in defined}
    if "logdensity" in found or "model" not in defined:
        if missing := [name for name in _NAMES[:2] if name not in found]:
            raise ValueError(
                f"{path} does not define {' or '.join(missing)}. It must define logdensity and "
                "init, or a NumPyro, PyMC or Bambi model named model"
            )
        return found
    if own := [name for name in ("init", "constraints", "keep") if name in found]:
        raise ValueError(f"{path} defines a model, which supplies {own[0]}; rename yours")
    if type(defined["model"]).__module__.partition(".")[0] in ("pymc", "bambi"):
        found.pop("data", None)  # the model holds its own
        return found | from_pymc(defined["model"])
    if not isinstance(data := found.pop("data", {}), Mapping):
        raise TypeError(f"data in {path} must be a dict of the model's arguments, by name")
    return found | from_numpyro(defined["model"], **data)


def _misspelt(tree: ast.Module, defined: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Names that the file makes and never reads, each with a missing one that it resembles."""
    read = {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)
    }
    imported = {node.asname or node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    wanted: Sequence[str] = (*_NAMES, "model")
    if "logdensity" in defined or "model" in defined:
        wanted = _NAMES if "logdensity" in defined else ("data", "kernel")
    missing = [name for name in wanted if name not in defined]
    for name in sorted(defined.keys() - read - imported - {*_NAMES, "model"}):
        if not name.startswith("_"):
            close = difflib.get_close_matches(name.lower(), missing, n=1, cutoff=_LIKENESS)
            swapped = [meant for meant in missing if sorted(meant) == sorted(name.lower())]
            yield from ((name, meant) for meant in close or swapped)


def _execute(path: Path, tree: ast.Module) -> types.ModuleType:
    code = compile(tree, str(path), "exec", dont_inherit=True)
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path.absolute())
    sys.path.insert(0, str(path.absolute().parent))  # as for a script, to import its neighbours
    arguments, sys.argv = sys.argv, [str(path)]  # the command's own are not the file's to parse
    try:
        exec(code, vars(module))
    except SystemExit as stop:
        raise ValueError(
            f"{path} exited ({stop.code!r}) while it was being read. It is given no arguments: "
            'put code that parses them or exits under `if __name__ == "__main__":`'
        ) from None
    finally:
        sys.argv = arguments
    return module


def _source(path: Path) -> str:
    from importlib.util import decode_source

    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(encoding) if encoding else decode_source(raw)
    except (UnicodeDecodeError, SyntaxError) as error:
        raise ValueError(f"{path} is not text in UTF-8 ({error}); save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not text in UTF-8 (it holds zero bytes); save it as UTF-8")
    return text.removesuffix("\x1a")  # the end-of-file mark of some Windows tools
