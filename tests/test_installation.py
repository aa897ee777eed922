"""The package as users get it, in a clean environment outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow
COMPILED = """
import desim, simpy
def model():
    env = simpy.Environment()
    env.run(env.process(env.timeout(1) for _ in range(3)))
    return env.now
fast = desim.compiled(model)
print(fast(), fast())
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(source, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    programs, requirement = tmp_path / "env" / "bin", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run(
            [programs / "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True
        )
        [requirement] = tmp_path.glob("desim-*.whl")
        shipped = set(zipfile.ZipFile(requirement).namelist())
        assert {f"{package}/py.typed" for package in ("desim", "models", "optimizers")} <= shipped
        assert {
            f"models/studies/{p.name}" for p in (ROOT / "models/studies").glob("*.*")
        } <= shipped
    subprocess.run([programs / "pip", "install", "-q", "--no-compile", requirement], check=True)

    # A file in place of each cache folder stops even an administrator from writing there.
    [site] = tmp_path.glob("env/lib/*/site-packages")
    for module in (site / "models").rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    homeless = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "home")}
    words = [programs / "desim", "optimize", "seven-node"]
    assert "10.262" in subprocess.check_output(words, cwd=tmp_path, env=homeless, encoding="utf-8")

    words = [programs / "python", "-W", "error", "-c", COMPILED]
    assert subprocess.check_output(words, cwd=tmp_path, env=homeless, encoding="utf-8") == "3 3\n"
