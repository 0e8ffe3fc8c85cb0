"""Make an environment that holds the lowest version of each requirement in settings.ini.

Everything else is borrowed from the environment that runs this script: the test tools, the requirements' own
requirements, and PyTorch, whose older wheels for Linux are CUDA builds of several GB.
"""

import subprocess
import sys
import sysconfig
import venv
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def floors() -> list[str]:
    """Each requirement but PyTorch, pinned to its lowest version."""
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini", encoding="utf-8")
    pairs = (requirement.split(">=") for requirement in parser["DEFAULT"]["requirements"].split())
    return [f"{name}=={version}" for name, version in pairs if name != "torch"]


def make(folder: Path) -> None:
    """pip resolves the pins together with the package, so floors that contradict each other fail here."""
    venv.create(folder, clear=True, symlinks=True)
    packages = sysconfig.get_path("purelib", "venv", {"base": folder})
    Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"), encoding="utf-8")
    flags = "--quiet", "--no-compile", "--no-build-isolation", "--only-binary=:all:", "--no-warn-conflicts"
    subprocess.run([folder / "bin/python", "-m", "pip", "install", *flags, *floors(), "-e", ROOT], check=True)


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve())
