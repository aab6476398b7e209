"""Self-contained HTML pages: a title, then sections of text, a table and figures. All text is escaped."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jinja2
from matplotlib.figure import Figure

from cbp_baselines.report.plots import to_png
from cbp_gym import __version__


@dataclass(frozen=True)
class Section:
    """`table` starts with its header. `figures` are keyed by a description for screen readers."""

    heading: str
    text: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()
    figures: Mapping[str, Figure] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def render_page(title: str, lead: str, sections: Sequence[Section]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("cbp_baselines.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters["base64_png"] = lambda figure: base64.b64encode(to_png(figure, dpi=170)).decode()
    return templates.get_template("page.html").render(title=title, lead=lead, sections=sections, version=__version__)
