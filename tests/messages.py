"""The messages of a run's verdict, as the source has them and as docs/problems.md quotes them."""

import ast
import re

GAP = "…"  # stands for a name or a number


def quotes(markdown):
    blocks = re.findall(r"(?:^> .*\n)+", markdown, re.MULTILINE)
    return [" ".join(line[2:] for line in block.splitlines()) for block in blocks]


def is_in(template, text):
    """Whether `text` has the template's fixed parts, in order, however its lines are broken."""
    parts = "".join(template.split()).split(GAP)
    return re.search(".*?".join(map(re.escape, parts)), "".join(text.split())) is not None


def templates(node):
    """The strings in some code, but for docstrings and the messages of errors."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(x.value if isinstance(x, ast.Constant) else GAP for x in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield re.sub(r"\{[^}]*\}", GAP, node.value)
    elif not isinstance(node, ast.Raise | ast.Assert) and not _is_docstring(node):
        for child in ast.iter_child_nodes(node):
            yield from templates(child)


def _is_docstring(node):
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
