"""Fail if the exported modules differ from what the notebooks export. The checkout is left as it is."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def modules(root: Path) -> dict[str, str]:
    paths = (root / "otsynth_nb").rglob("*.py")
    return {path.relative_to(root).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "nbs", Path(folder, "nbs"))
        shutil.copy(ROOT / "settings.ini", folder)
        subprocess.run([Path(sys.executable).with_name("nbdev_export")], cwd=folder, check=True)
        fresh = modules(Path(folder))
    stored = modules(ROOT)
    stale = sorted(name for name in fresh | stored if fresh.get(name) != stored.get(name))
    if stale:
        sys.exit(f"Out of step with the notebooks: {', '.join(stale)}. Edit the notebooks, then run `make export`.")
    print(f"All {len(fresh)} exported modules match their notebooks.")


if __name__ == "__main__":
    main()
