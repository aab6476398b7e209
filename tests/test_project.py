import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = [ROOT / folder for folder in ("cbp_gym", "baselines/cbp_baselines", "agents/cbp_agents", "scripts/cbp_cli")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def missing_lines(shown, printed):
    """The shown lines that are not printed whole and in their order. One that ends in " ..." need only begin a line."""
    remaining = (" ".join(line.split()) for line in printed.splitlines())

    def is_next(line):
        if line.endswith(" ..."):
            return any(each.startswith(line.removesuffix(" ...")) for each in remaining)
        return line in remaining

    return [line for line in shown.splitlines() if not is_next(" ".join(line.split()))]


def wrong_prints(code, names):
    """Run a block, and give each `print(...)  # text` that prints another text. A capitalised remark is no claim."""
    printed = {}

    def record(*values):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

    names["print"] = record
    exec(code, names)
    claims = {
        number: claim[1]
        for number, line in enumerate(code.splitlines(), start=1)
        if (claim := re.fullmatch(r"\s*print\(.*\)  # ((?:True|False|None|[^A-Z]).*)", line))
    }
    return {claim: printed.get(number) for number, claim in claims.items() if printed.get(number) != claim}


def test_a_value_that_is_printed_elsewhere_or_in_part_does_not_pass():
    code = "print(1.25)  # 1.2\nprint(True)  # False\nprint(False)  # False\nprint(3)  # A remark"
    assert wrong_prints(code, {}) == {"1.2": "1.25", "False": "True"}
    assert missing_lines("a  1\nb ...\n", "a 1\nb 2\n") == []
    assert missing_lines("a 1\n", "a 12\n") == ["a 1"]
    assert missing_lines("b\na\n", "a\nb\n") == ["a"]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_the_examples_run_and_print_what_they_say(page, cbp):
    """Python blocks share one namespace. One that starts with `# name.py` is saved as that file. In a console block,
    `$` starts a command, and other lines are its output.
    """
    names = {"__name__": "example"}
    sys.path.insert(0, os.fspath(Path.cwd()))  # As for a script in the folder of the saved files
    for kind, code in examples(page):
        if kind == "console":
            for command, shown in re.findall(r"^\$ cbp (.*)\n((?:[^$].*\n)*)", code.replace("\\\n", ""), re.M):
                printed = cbp(*shlex.split(command, comments=True))
                assert not shown or missing_lines(shown, printed.stdout) == [], printed.stdout
        elif saved := re.match(r"# (\w+\.py)\n", code):
            Path(saved[1]).write_text(code, "utf-8")
            importlib.invalidate_caches()
        else:
            assert wrong_prints(code, names) == {}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_the_manual_builds_strictly_with_a_page_for_each_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for package in (importlib.import_module(folder.name) for folder in PACKAGES):
        for name in package.__all__:
            page = Path("site/reference", package.__name__, f"{name}.html").read_text("utf-8")
            assert f'id="{package.__name__}.{name}"' in page and '<span class="gp">&gt;&gt;&gt;' in page, name


def share_compiled_kernels(site):
    """Give the unpacked packages numba's cache of the checkout, which goes by each source file's date and size."""
    for package in PACKAGES:
        for path in package.rglob("*"):
            twin = site / path.relative_to(package.parent)
            if path.suffix == ".py" and twin.exists():
                shutil.copystat(path, twin)
            elif path.suffix in (".nbi", ".nbc"):
                twin.parent.mkdir(exist_ok=True)
                shutil.copy(path, twin)


@pytest.mark.slow
def test_the_readmes_first_example_runs_from_the_wheel(tmp_path, python):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert {path.name for path in Path("site").iterdir() if "dist-info" not in path.name} == {
        each.name for each in PACKAGES
    }
    assert all(Path("site", path).exists() for path in ("cbp_baselines/report/page.html", "cbp_gym/examples/pump.toml"))
    share_compiled_kernels(Path("site"))
    first = next(code for kind, code in examples(PAGES[0]) if kind == "python")
    site = os.fspath(tmp_path / "site")
    assert site in python(f"{first}\nimport cbp_gym\nprint(cbp_gym.__file__)", PYTHONPATH=site)
