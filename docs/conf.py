"""Sphinx's settings for `make docs`. The site loads nothing from the network."""

import importlib.metadata
import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import manychains as mc

project = "manychains"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone, so that a message can be found by its own characters

default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_attr_annotations = False
napoleon_custom_sections = [("Gibbs form", "params_style"), ("Kernel form", "params_style")]
maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def write_mathml(translator, node):
    """Browsers draw MathML themselves, with no script or font to fetch."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def escape_bars(app, what, name, value, options, lines):
    """In a docstring, |x| is an absolute value and no substitution."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        lines[number] = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)


def name_result(app, what, name, value, options, signature, returned):
    """Of all the annotations, show only a result's type, if it is one of ours."""
    result = inspect.get_annotations(inspect.unwrap(value)).get("return") if callable(value) else 0
    result = getattr(result, "__origin__", result)
    if what != "class" and inspect.isclass(result) and result.__module__.startswith(project):
        result = mc.Kernel if issubclass(result, mc.Kernel) else result
        return signature, f"~{result.__module__}.{result.__name__}"
    return None


def name_as_users_do(app, domain, kind, content):
    """`mc.` for the package, and no prefix for a type that is never imported."""
    for prefix in list(content.parent[0].findall(addnodes.desc_addname)):
        module = prefix.astext().removeprefix(project).strip(".")
        shown = prefix.astext().replace(project, "mc") if module in ("", *mc.__all__) else ""
        prefix[:] = [nodes.Text(shown)]


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-signature", name_result)
    app.connect("object-description-transform", name_as_users_do)
