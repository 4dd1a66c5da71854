"""The parts of a report, and their rendering as one self-contained HTML file."""

import base64
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rtkin.files.text import PathLike, new_file
from rtkin.sizing.results import Sizing, Verdict
from rtkin.sizing.wording import CHECKS, Rows, figure, not_checked, percent, reason

from .charts import SIZE, Chart

_HERE = Path(__file__).parent


class Outcome(NamedTuple):
    """The verdict at the top of a page."""

    verdict: Verdict
    headline: str
    detail: str


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    charts: Sequence[Chart] = ()
    wide_views: Sequence[Chart] = ()
    """Shown in place of the charts on request."""
    tables: Sequence[Rows] = ()
    picture: bytes = b""
    """A PNG file."""
    inputs: Sequence[Rows] = ()
    """Tables of text, whose cells wrap."""
    items: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    title: str
    subject: str
    outcome: Outcome
    sections: Sequence[Section]
    animation: dict[str, Any] | None = None
    sizing: Sizing | None = None
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    signed: bool = False
    """Whether the printed page has lines for signatures."""
    warnings: Sequence[str] = ()
    """Shown with the verdict. A pass that has any is amber, not green."""

    def write(self, path: PathLike, overwrite: bool) -> Outcome:
        """Every value is escaped, and the page's policy lets only its own script run and nothing be fetched."""
        import jinja2

        script, style, template = _read("scene.js", "page.js"), _read("colours.css", "page.css"), _read("page.html")
        templates = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        templates.filters |= {"base64": _base64, "figure": figure, "percent": percent, "reason": reason}
        templates.filters["not_checked"] = not_checked
        digest = hashlib.sha256(script.encode()).digest()
        html = templates.from_string(template).render(
            page=self, script=script, digest=digest, style=style, checks=CHECKS, size=SIZE
        )
        with new_file(os.fspath(path), overwrite) as file:
            file.write(html.encode(errors="replace"))
        return self.outcome


def _read(*names: str) -> str:
    return "".join((_HERE / name).read_text("utf-8") for name in names)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
