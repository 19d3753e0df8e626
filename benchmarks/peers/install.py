"""Build the peers' environments. pyAMARES needs an old pandas and NumPy, so it has its own."""

import subprocess
import sys
import venv

from benchmarks.peers import HERE, ROOT

ENVIRONMENTS = {".venv-peers": "requirements.txt", ".venv-peers-amares": "requirements-amares.txt"}


def install(python, *what):
    subprocess.run([python, "-m", "pip", "install", "--quiet", *what], check=True)


def main():
    for name, requirements in ENVIRONMENTS.items():
        venv.create(ROOT / name, with_pip=True, symlinks=True)
        install(ROOT / name / "bin/python", "--requirement", HERE / requirements)
    install(sys.executable, "dynesty")  # it calls the package's likelihood, so it lives beside it


if __name__ == "__main__":
    main()
