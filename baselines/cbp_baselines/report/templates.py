"""The HTML templates in this folder. All text that goes into one is escaped."""

from collections.abc import Callable, Mapping
from typing import Any

import jinja2

from cbp_gym import __version__


def render_template(name: str, filters: Mapping[str, Callable[..., Any]] | None = None, **values: Any) -> str:
    """Fill a template with `values` and the package's `version`. It may use `filters` beside Jinja's own."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("cbp_baselines.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(filters or {})
    return templates.get_template(name).render(**values, version=__version__)
