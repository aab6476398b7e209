"""The HTML templates in this folder. All text that goes into one is escaped."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import jinja2

from cbp_gym import __version__


def _source(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def render_template(name: str, filters: Mapping[str, Callable[..., Any]] | None = None, **values: Any) -> str:
    """Fill a template with `values` and the package's `version`. It may use `filters` beside Jinja's own."""
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(filters or {})
    return templates.get_template(name).render(**values, version=__version__)
