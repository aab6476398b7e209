"""MkDocs's hooks: the README as the home page, a reference page for each public name, and the files that pages link."""

import importlib
import inspect
import pkgutil
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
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
_LINK_UPWARDS = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)\)")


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


def _outside_docs(page: File, target: str) -> str | None:
    """The path in the project that a page's link leads to, or None if that is in `docs/`."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.src_uri), target))
    return None if path.startswith("docs/") else path


def on_config(config: MkDocsConfig) -> None:
    sections = [
        {section: [{title: f"reference/{section}/{title}.md"} for title in pages]}
        for section, pages in _reference().items()
    ]
    config.nav = [*(config.nav or []), {"API": sections}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", content=_home_page()))
    files.append(File.generated(config, "site.css", content=_STYLE + HtmlFormatter().get_style_defs(".highlight")))
    linked = {
        _outside_docs(page, target)
        for page in files.documentation_pages()
        for _, target in _LINK_UPWARDS.findall(page.content_string)
    }
    for path in sorted(filter(None, linked)):
        if (ROOT / path).is_file():
            language = "python" if path.endswith(".py") else "text"
            content = _verbatim(path, (ROOT / path).read_text("utf-8"), language)
            files.append(
                File.generated(config, f"source/{path}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV)
            )
    for section, pages in _reference().items():
        for title, content in pages.items():
            files.append(File.generated(config, f"reference/{section}/{title}.md", content=content))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """A link to a file of the project leads to its page. One to a folder becomes plain text."""

    def within_site(link: re.Match[str]) -> str:
        text, target = link.groups()
        path = _outside_docs(page.file, target)
        if path is None:
            return link[0]
        to_top = "../" * page.file.src_uri.count("/")
        return text if (ROOT / path).is_dir() else f"[{text}]({to_top}source/{path}.md)"

    return _LINK_UPWARDS.sub(within_site, markdown)
