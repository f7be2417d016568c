"""Installed outside the checkout, the command serves the README's call and the pages."""

import shutil
import subprocess
import sys

import httpx
import pytest

from assocd.kernels.cache import cache_folder
from tests.manual import ROOT, assert_answers_the_readme
from tests.servers import running_server


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_serves(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    install = [programs / "pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*install, requirement], check=True)
    # The checkout's kernels save a compilation. test_image.py covers a first one.
    shutil.copytree(cache_folder(), tmp_path / "cache" / "assocd")
    with running_server(
        command=[programs / "assocd"], environment={"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    ) as server:
        assert_answers_the_readme(server.url)
        assert [httpx.get(server.url + path).status_code for path in ("/", "/docs")] == [200, 200]


@pytest.mark.parametrize("minor", [10, 15])
def test_make_says_which_pythons_work(tmp_path, minor):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "other.py").write_text(f"import sys; sys.version_info = 3, {minor}, 0; exec(sys.argv[2])")
    done = subprocess.run(
        ["make", "serve", f"PYTHON={sys.executable} other.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, "Python 3.11 to 3.14" in done.stderr) == (2, True)
