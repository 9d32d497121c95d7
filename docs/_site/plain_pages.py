"""Add Sphinx's directives at build time, so that the pages themselves stay plain Markdown."""

import inspect
import re

import firefly_mpi

API_MARKER = "<!-- The site puts the docstrings here. -->"
# A list item that begins with a link to a page.
LISTED_PAGE = re.compile(r"^- \[([^\]]+)\]\(([\w-]+)\.md\)", re.MULTILINE)


def navigation(index):
    """Each section of index.md that lists pages becomes a group of the side bar."""
    groups = []
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        entries = [f"{title} <{page}>" for title, page in LISTED_PAGE.findall(section)]
        if entries:
            groups.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```"]))
    return "\n\n".join(groups)


def directive(module, name):
    target = getattr(module, name)
    path = f"{module.__name__}.{name}"
    if not inspect.isclass(target):
        return f".. autofunction:: {path}"
    if issubclass(target, firefly_mpi.Config):  # Its fields are the tables of configuration.md.
        return f".. autoclass:: {path}(**tables)\n   :members: replace, to_dict"
    if target in (firefly_mpi.Result, firefly_mpi.Study):  # Users get them, and never call their constructors.
        return f".. autoclass:: {path}()\n   :members:"
    return f".. autoclass:: {path}\n   :members:"


def api_reference():
    names = [name for name in firefly_mpi.__all__ if name != "plot"]
    classes = [name for name in names if inspect.isclass(getattr(firefly_mpi, name))]
    sections = {
        "Functions": [directive(firefly_mpi, name) for name in names if name not in classes],
        "Classes": [directive(firefly_mpi, name) for name in classes],
        "Plotting functions": [directive(firefly_mpi.plot, name) for name in firefly_mpi.plot.__all__],
    }
    return "\n\n".join(
        "\n\n".join([f"## {title}", "```{eval-rst}", *directives, "```"]) for title, directives in sections.items()
    )


def complete(app, page, source):
    if page == "index":
        source[0] = source[0].replace("\n## ", f"\n{navigation(source[0])}\n\n## ", 1)
    if page == "api-reference":
        source[0] = source[0].replace(API_MARKER, api_reference())


def setup(app):
    app.connect("source-read", complete)
    return {"parallel_read_safe": True}
