import os
import subprocess
import sys
import zipfile
from importlib.metadata import PathDistribution

from conftest import ROOT


def test_the_wheel_carries_the_configs_and_runs_from_anywhere(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    def configs(folder):
        return {path.relative_to(folder): path.read_text() for path in folder.rglob("*.yaml")}

    assert configs(site / "dmdtorch" / "conf") == configs(ROOT / "conf")
    command = PathDistribution(next(site.glob("*.dist-info"))).entry_points["dmdtorch-train"]
    script = f"import {command.module} as module; print(module.__file__); module.{command.attr}()"
    done = subprocess.run(
        [sys.executable, "-c", script, "game=power_alloc", "steps=50", "engine=compiled"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith(str(site))
    assert "rounds   50 (compiled)" in done.stdout
