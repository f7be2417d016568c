"""Generate clients from openapi.json, build them, and run their calling programs against a real server.

From the top of the repository: python -m openapi.check_clients [python] [typescript] [cpp] [cbor] [octave] [r]
Octave and R have a short recipe in place of a generated client, and so does `cbor`, which is C++.
The Octave and R examples in docs/clients.md and in examples/ are run too.
Everything that is installed or generated goes under build/clients.
"""

import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

from tests.manual import blocks
from tests.servers import running_server

HERE = Path(__file__).resolve().parent
SCHEMA = HERE / "openapi.json"
BUILD = HERE.parent / "build" / "clients"
BIN = BUILD / "venv" / "bin"
TYPESCRIPT = "typescript@5.9.3"

Command = list[str | Path]


def run(*command: str | Path, folder: Path = BUILD, **variables: str) -> None:
    """Run a command, and print its output only if it fails, which ends the program."""
    environment = os.environ | variables | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nthis failed in {folder}: {' '.join(map(str, command))}")


def generate(folder: Path) -> None:
    run("openapi-generator-cli", "generate", "-i", SCHEMA, "-c", "generator.yaml", "-o", "client", folder=folder)


def build_python(folder: Path) -> Command:
    settings = "--config", "generator.yaml", "--meta", "none", "--fail-on-warning"
    run("openapi-python-client", "generate", "--path", SCHEMA, *settings, folder=folder)
    return [BIN / "python", folder / "call.py"]


def build_typescript(folder: Path) -> Command:
    generate(folder)
    run("npm", "install", "--prefix", BUILD, "--prefer-offline", "--no-audit", "--no-fund", "--save-exact", TYPESCRIPT)
    run(BUILD / "node_modules" / ".bin" / "tsc", folder=folder)
    return ["node", folder / "out" / "call.js"]


def build_cpp(folder: Path) -> Command:
    generate(folder)
    # Unoptimised and as one unit, so that cpprestsdk's headers are compiled once, not for each of 25 files.
    quick = "-DCMAKE_BUILD_TYPE=None", "-DCMAKE_UNITY_BUILD=ON", "-DCMAKE_UNITY_BUILD_BATCH_SIZE=0"
    run("cmake", "-S", ".", "-B", "out", *quick, folder=folder)
    run("cmake", "--build", "out", "--parallel", "1", folder=folder)
    return [folder / "out" / "call"]


def build_cbor(folder: Path) -> Command:
    run("c++", "-std=c++20", "call.cpp", "-o", "call", "-lcpprest", "-lssl", "-lcrypto", "-pthread", folder=folder)
    return [folder / "call"]


LANGUAGES = {
    "python": (build_python, []),
    "typescript": (build_typescript, ["java", "node", "npm"]),
    "cpp": (build_cpp, ["java", "cmake", "make", "c++"]),
    "cbor": (build_cbor, ["c++"]),
    "octave": (lambda folder: ["octave-cli", "--no-history", folder / "call.m"], ["octave-cli", "curl"]),
    "r": (lambda folder: ["Rscript", folder / "call.R"], ["Rscript"]),
}
RECIPES = {"cbor", "octave", "r"}
EXAMPLES = {"octave": "tracks.m", "r": "tracks.R"}  # in examples/


def run_examples(language: str, interpreter: Command, url: str, key: str) -> None:
    if language in EXAMPLES:
        (shown,) = blocks("docs/clients.md", language)
        examples = shown + (HERE.parent / "examples" / EXAMPLES[language]).read_text()
        (file := BUILD / language / "examples").write_text(examples.replace("http://127.0.0.1:8000", url))
        run(*interpreter, file, folder=file.parent, ASSOCD_API_KEY=key)
        print("ok: the examples", flush=True)


def main(languages: list[str]) -> int:
    for language in languages:
        if language not in LANGUAGES:
            sys.exit(f"{language} is not one of {', '.join(LANGUAGES)}")
        if missing := [tool for tool in LANGUAGES[language][1] if not shutil.which(tool)]:
            sys.exit(f"the {language} client needs {' and '.join(missing)}; openapi/README.md lists the packages")
    BUILD.mkdir(parents=True, exist_ok=True)
    if set(languages) - RECIPES:
        if not (BIN / "pip").exists():
            run(sys.executable, "-m", "venv", BIN.parent)
        run(BIN / "pip", "install", "--requirement", HERE / "requirements.txt")

    programs = {}
    for language in languages:
        print(f"preparing the {language} client", flush=True)
        shutil.rmtree(BUILD / language, ignore_errors=True)
        shutil.copytree(HERE / language, BUILD / language)
        programs[language] = LANGUAGES[language][0](BUILD / language)

    key, failed = secrets.token_hex(16), 0
    # The limit is below the default, so a client that sends defaults of its own is refused.
    with running_server(api_keys=key, max_iterations=5_000) as server:
        for language, program in programs.items():
            print(f"calling from {language}", flush=True)
            failed += subprocess.run([*program, server.url, key], timeout=120).returncode != 0
            run_examples(language, program[:-1], server.url, key)
    print(f"clients: {len(programs) - failed} passed, {failed} failed")
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(LANGUAGES)))
