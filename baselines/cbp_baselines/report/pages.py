"""Self-contained HTML pages: a title, then sections of text, a table and figures. All text is escaped."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from cbp_baselines.report.plots import to_png
from cbp_baselines.report.templates import render_template

_FIGURE_DPI = 170


@dataclass(frozen=True)
class Section:
    """`table` starts with its header. `figures` are keyed by a description for screen readers."""

    heading: str
    text: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()
    figures: Mapping[str, Figure] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def _base64_png(figure: Figure) -> str:
    return base64.b64encode(to_png(figure, dpi=_FIGURE_DPI)).decode()


def render_page(title: str, lead: str, sections: Sequence[Section], lead_warns: bool = False) -> str:
    """The page's HTML, with its figures embedded. `lead` is the paragraph under the title, which may warn."""
    filters = {"base64_png": _base64_png}
    return render_template("page.html", filters, title=title, lead=lead, lead_warns=lead_warns, sections=sections)
