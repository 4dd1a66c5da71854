"""MkDocs hooks that add the API reference and the linked example files to the site."""

import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

DOCS = Path(__file__).parent
EXAMPLE_LINK = re.compile(r"\]\(((?:\.\./)*)\.\./(examples/[^)#]+)\)")


def public_modules():
    """The modules that have a heading in api.md."""
    return re.findall(r"^## `([\w.]+)`", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)


def entry(module, name):
    """A class also shows what it inherits from internal classes, since those have no entry of their own."""
    bases = getattr(getattr(importlib.import_module(module), name), "__mro__", ())[1:]
    public = {name for module in public_modules() for name in importlib.import_module(module).__all__}
    ours = (base for base in bases if base.__module__.startswith(("rtkin.", "hil.", "firmware_bridge.")))
    members = {member for base in ours if base.__name__ not in public for member in vars(base) if member[0] != "_"}
    return f"::: {module}.{name}\n    options:\n      inherited_members: {sorted(members) or 'false'}"


def reference_page(module):
    """The module is imported, because mkdocstrings cannot read a computed `__all__` from the source."""
    package = importlib.import_module(module)
    entries = [entry(module, name) for name in sorted(package.__all__, key=str.lower)]
    return "\n\n".join([f"# {module}", package.__doc__ or "", *entries])


def on_config(config):
    config.nav.insert(-1, {"API": [f"reference/{module}.md" for module in public_modules()]})


def on_files(files, config):
    for module in public_modules():
        files.append(File.generated(config, f"reference/{module}.md", content=reference_page(module)))
    texts = [page.content_string for page in files.documentation_pages()]
    for name in sorted({link[2] for text in texts for link in EXAMPLE_LINK.finditer(text)}):
        example = DOCS.parent / name
        content = f"# {name}\n\n```{example.suffix[1:]}\n{example.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"{name}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV))


def on_page_markdown(markdown, page, **_):
    """Point the links that leave docs/ at the site's copies, and link each module in api.md to its reference."""
    if page.file.src_uri == "api.md":
        markdown = re.sub(r"^## `([\w.]+)`", r"## [`\1`](reference/\1.md)", markdown, flags=re.MULTILINE)
    return EXAMPLE_LINK.sub(r"](\1\2.md)", markdown)
