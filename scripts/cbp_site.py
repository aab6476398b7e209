"""MkDocs's hooks: the README as the home page, a reference page for each public name, and the files that pages link."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from pygments.formatters import HtmlFormatter
from typer.testing import CliRunner

from cbp_cli import COMMANDS, app
from cbp_gym.registry import IDS

ROOT = Path(__file__).parents[1]
PACKAGES = ("cbp_gym", "cbp_gym.jax", "cbp_baselines", "cbp_agents", "cbp_cli")
# The theme's tables never wrap their text, and its column is narrower than a line of code.
_STYLE = """
.wy-nav-content { max-width: 62rem; }
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.rst-content table.docutils td:first-child code { white-space: nowrap; }
.rst-content pre code { font-size: 0.74rem; white-space: pre; }
.rst-content .doc-heading { font-size: 1.1rem; margin: 1.5rem 0 0.5rem; }
"""
_LINK_OUT_OF_DOCS = re.compile(r"\[([^\]]+)\]\(\.\./([^)#]+)\)")


class Examples(griffe.Extension):
    """Griffe shows a doctest as code only under the heading "Examples"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)


def _reference() -> dict[str, dict[str, str]]:
    """Each page's Markdown, by section and title."""
    sections = {
        package: {name: f"::: {package}.{name}\n" for name in importlib.import_module(package).__all__}
        for package in PACKAGES
    }
    # These two are put together as the program runs, so they cannot be read from the source.
    sections["ids"] = {
        env_id: _verbatim(env_id, f"{inspect.getdoc(pkgutil.resolve_name(entry.entry_point))}{_own_defaults(env_id)}")
        for env_id, entry in IDS.items()
    }
    sections["commands"] = {
        name: _verbatim(f"cbp {name}", CliRunner().invoke(app, [name, "--help"], prog_name="cbp").output)
        for name in COMMANDS
    }
    return sections


def _own_defaults(env_id: str) -> str:
    lines = [f"\n    {name}: {value!r:.100}" for name, value in IDS[env_id].arguments.items()]
    return f"\n\nThe defaults of {env_id}:{''.join(lines)}" if lines else ""


def _verbatim(title: str, text: str, language: str = "text") -> str:
    return f"# `{title}`\n\n`````{language}\n{text}\n`````\n"


def _home_page() -> str:
    """The README, with its links as if it were in `docs/`."""
    readme = (ROOT / "README.md").read_text("utf-8")
    return re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")


def on_config(config: MkDocsConfig) -> None:
    sections = [
        {section: [{title: f"reference/{section}/{title}.md"} for title in pages]}
        for section, pages in _reference().items()
    ]
    config.nav = [*(config.nav or []), {"Reference": sections}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", content=_home_page()))
    files.append(File.generated(config, "site.css", content=_STYLE + HtmlFormatter().get_style_defs(".highlight")))
    linked = {
        path for page in files.documentation_pages() for _, path in _LINK_OUT_OF_DOCS.findall(page.content_string)
    }
    for path in sorted(linked):
        if (ROOT / path).is_file():
            language = "python" if path.endswith(".py") else "text"
            content = _verbatim(path, (ROOT / path).read_text("utf-8"), language)
            files.append(
                File.generated(config, f"source/{path}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV)
            )
    for section, pages in _reference().items():
        for title, content in pages.items():
            files.append(File.generated(config, f"reference/{section}/{title}.md", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a file of the project leads to its page. One to a folder becomes plain text."""

    def within_site(link: re.Match[str]) -> str:
        text, path = link.groups()
        return text if (ROOT / path).is_dir() else f"[{text}](source/{path}.md)"

    return _LINK_OUT_OF_DOCS.sub(within_site, markdown)
