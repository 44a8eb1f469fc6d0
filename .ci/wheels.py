"""wheels.py FOLDER VERSION fetches the locked wheels for another version of Python.

pip alone would choose among the lock's lines by the Python that runs it.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from packaging.requirements import Requirement

LOCK = Path(__file__).parents[1] / "requirements.lock"
UNUSED = {"ecos"}  # It has no wheel for 3.13, and only scikit-survival's SVMs import it.


def fetch(folder: str, version: str) -> None:
    python = {"python_full_version": f"{version}.0", "python_version": version}
    locked = [r for r in map(Requirement, LOCK.read_text().splitlines()) if r.name not in UNUSED]
    pins = [f"{r.name}{r.specifier}" for r in locked if not r.marker or r.marker.evaluate(python)]
    options = "-qq", "--no-deps", "--only-binary=:all:", f"--python-version={version}"
    subprocess.check_call([sys.executable, "-m", "pip", "download", *options, "-d", folder, *pins])
    shutil.copy(LOCK, folder)


if __name__ == "__main__":
    fetch(*sys.argv[1:])
