"""Build the peers' environments. pyAMARES needs an old pandas and NumPy, so it has its own."""

import subprocess
import sys

from benchmarks.peers import HERE, ROOT

ENVIRONMENTS = {".venv-peers": "requirements.txt", ".venv-peers-amares": "requirements-amares.txt"}


def main():
    uv = [sys.executable, "-m", "uv"]
    for name, requirements in ENVIRONMENTS.items():
        folder = ROOT / name
        if not folder.exists():
            subprocess.run([*uv, "venv", "--python", sys.executable, folder], check=True)
        install = [*uv, "pip", "install", "--python", folder, "-r", HERE / requirements]
        subprocess.run(install, check=True)
    # dynesty calls the package's likelihood, so it has to live beside it.
    subprocess.run([*uv, "pip", "install", "--python", sys.executable, "dynesty"], check=True)


if __name__ == "__main__":
    main()
