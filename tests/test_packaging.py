"""The package, installed away from the checkout as the image and as users install it.

Dependencies come from the tests' own environment. The kernels are compiled once, by the Dockerfile's command.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.deploy.files import IMAGE_ENV, POD, ROOT, instructions
from tests.programs import needs

pytestmark = pytest.mark.server


class Machine:
    """A virtual environment, and a folder that stands for the image's root."""

    def __init__(self, folder):
        self.folder, self.source = folder, folder / "src"
        venv.create(folder / "env", symlinks=True)
        [packages] = (folder / "env").glob("lib/*/site-packages")
        # A plain path does not bring that folder's own .pth files, so the editable install stays out of sight.
        (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
        self.variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | IMAGE_ENV
        self.variables["PATH"] = f"{folder / 'env/bin'}{os.pathsep}{os.environ['PATH']}"
        self.variables["NUMBA_CACHE_DIR"] = str(folder / "built")
        self.source.mkdir()
        for name in (name for line in instructions("COPY") for name in line.split()[:-1]):
            assert f"!{name}" in (ROOT / ".dockerignore").read_text().split()
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, self.source / name, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / name, self.source)

    def run(self, *command, **variables):
        done = subprocess.run(command, cwd=self.folder, env=self.variables | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def install(self, what):
        self.run("python", "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-I", str(what))
        assert self.run("python", "-c", "import csm_stream; print(csm_stream.__file__)").startswith(str(self.folder))

    def check_demo(self, **variables):
        lines = self.run("csm-stream", "demo", "--report", "demo.html", **variables).splitlines()
        first = next(line for line in lines if line[:4].isdigit())
        assert first.split()[:2] == ["2015-01-15", "CHF"]
        assert "function drawMap" in (self.folder / "demo.html").read_text()
        (self.folder / "demo.html").unlink()


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    machine = Machine(tmp_path_factory.mktemp("machine"))
    machine.run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", str(machine.source))
    machine.install(*(machine.folder / "dist").iterdir())
    machine.run("sh", "-c", instructions("RUN")[-1].replace("/tmp/", "./"))
    return machine


def test_a_wheel_runs_the_demo_on_the_kernels_that_the_image_compiled(machine):
    [copy] = POD["initContainers"]
    folders = {f"{IMAGE_ENV['NUMBA_CACHE_DIR']}/.": "built/.", copy["volumeMounts"][0]["mountPath"]: "kernels"}
    machine.run(*copy["command"][:-2], *(folders[word] for word in copy["command"][-2:]))
    kernels = machine.folder / "kernels"
    before = {path: path.stat().st_mtime_ns for path in kernels.rglob("*.nb?")}
    machine.check_demo(NUMBA_CACHE_DIR=str(kernels))
    assert before
    assert {path: path.stat().st_mtime_ns for path in kernels.rglob("*.nb?")} == before


def test_a_git_url_runs_the_demo(machine):
    git = needs("git"), "-C", str(machine.source), "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    shutil.copy(ROOT / ".gitignore", machine.source)
    for step in (["init"], ["add", "."], ["-c", "commit.gpgsign=false", "commit", "--no-verify", "-m", "Test"]):
        machine.run(*git, *step)
    machine.run("python", "-m", "pip", "uninstall", "--yes", "csm-stream")
    machine.install(f"git+{machine.source.as_uri()}")
    machine.check_demo()
