import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each package may import only those before it. So may each of its parts. A file is in the longest that names it.
LAYERS = {
    "cbp_gym": (
        "arrays errors files system registry model declared dynamics variants maintenance released envs making jax"
    ),
    "baselines/cbp_baselines": (
        "released.paths progress solvers.numerics.control_variate solvers.solution solvers.outcome solvers.limits "
        "solvers.numerics solvers.rates engine solvers fleets noisy stored_optima released.theories "
        "maintenance theory optimum policies scoring values released.pickles price_policy interval "
        "theories report sweeps studies plant"
    ),
    "agents/cbp_agents": "catalogue learning zoo comparing",
    "scripts/cbp_cli": (
        "folders options log_options output learning comparing offline fitting advising solving studies __main__"
    ),
}
PACKAGES = [ROOT / folder for folder in LAYERS]


def imports(place):
    """The full name of everything that a file or a folder imports, inside functions too."""
    names = set()
    for path in place.rglob("*.py") if place.is_dir() else [place]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


@pytest.mark.parametrize("place", range(3))
def test_imports_point_one_way_between_packages(place):
    later = {package.name for package in PACKAGES[place + 1 :]}
    assert {name.split(".")[0] for name in imports(PACKAGES[place])}.isdisjoint(later)


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_one_way_inside_a_package(folder):
    package, layers = ROOT / folder, LAYERS[folder].split()

    def place_of(name):
        holding = [layer for layer in layers if f"{name}.".startswith(f"{layer}.")]
        return layers.index(max(holding, key=len)) if holding else None

    for path in package.rglob("*.py"):
        own = place_of(".".join(path.relative_to(package).with_suffix("").parts))
        assert own is not None or path.name == "__init__.py", path
        used = [name.partition(".")[2] for name in imports(path) if name.startswith(f"{package.name}.")]
        assert own is None or [name for name in used if (place_of(name) or 0) > own] == [], path


def test_no_solver_enters_training():
    from_baselines = {name for name in imports(PACKAGES[2] / "learning") if name.startswith("cbp_baselines")}
    assert from_baselines == {"cbp_baselines.progress.progress_bar"}


def test_only_what_belongs_to_one_variant_tests_for_it():
    type_test = re.compile(r"\b(isinstance|issubclass|type)\(.*\b(KnownRate|UnknownRate|Fleet)\b")
    sources = [path for package in PACKAGES for path in package.rglob("*.py")]
    testing = [path.name for path in sources for _ in type_test.finditer(path.read_text("utf-8"))]
    assert sorted(testing) == ["price_policy.py", "surrogate.py", "unknown_rate.py"]


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_importing_a_package_loads_nothing_heavy(package, python):
    heavy = "{'numba', 'torch', 'jax', 'pandas', 'matplotlib', 'scipy'}"
    assert python(f"import sys, {package.name}\nprint({heavy} & set(sys.modules))") == "set()\n"


@pytest.mark.slow
def test_solving_one_machine_waits_for_no_other_library(python):
    heavy = "{'torch', 'jax', 'pandas', 'matplotlib', 'scipy.optimize', 'scipy.integrate', 'scipy.special'}"
    assert (
        python(f"import sys, cbp_baselines\ncbp_baselines.solve('CBP-v0')\nprint({heavy} & set(sys.modules))")
        == "set()\n"
    )
