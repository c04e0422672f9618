"""The wheel, and the direction of imports."""

import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
BASE = ["errors", "atomic", "host", "memory", "settings"]
LAYERS = [
    *BASE,
    "sensing",
    "solvers",
    "twin",
    "radio",
    "engines",
    "baselines",
    "models",
    "link",
    "analysis",
    "files",
    "channels",
    "evaluation",
    "reproduce",
    "training",
    "cli",
]
ENGINES = {"bins", "spectral", "unrolled"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    package = ROOT / "unfolded_et"
    sources = [path for path in package.rglob("*.py") if path.parent != package or not path.name.startswith("__")]
    assert len(sources) > 50
    for path in sources:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imports(path):
            top, *rest = name.split(".")
            own = path.relative_to(package).parts[:2]
            assert not (
                own[0] == "engines" and own[1] in ENGINES and rest[1:2] in ([other] for other in ENGINES - {own[1]})
            )
            assert top != "lightning" or layer == "training", path
            assert top != "unfolded_et" or LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, name)


def test_help_loads_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "unfolded_et", "compare", "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "--models" in result.stdout
    assert "argparse" in loaded and not loaded & {"torch", "numpy", "lightning"}


def test_the_wheel_compares_outside_the_checkout_without_extras(tmp_path):
    # `build` goes through the source archive, so that is checked too.
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True, capture_output=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert "unfolded_et/py.typed" in zipfile.ZipFile(wheel).namelist()
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--target", site, wheel], check=True
    )
    (site / "sitecustomize.py").write_text("import sys\nsys.modules.update(numba=None, sionna=None, cvxpy=None)\n")
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}, "check": True, "text": True}
    where = "from unfolded_et.settings import shipped; print(shipped('checkpoints'))"
    assert subprocess.run([sys.executable, "-c", where], capture_output=True, **options).stdout.startswith(str(site))
    subprocess.run([site / "bin" / "unfolded-et", "compare", "--trajectories", "2"], **options)
    rows = (tmp_path / "runs" / "compare" / "summary.csv").read_text().splitlines()[1:]
    errors = {row.split(",")[0]: float(row.split(",")[2]) for row in rows}
    assert errors["learned"] < errors["paper"] - 4 < -10
