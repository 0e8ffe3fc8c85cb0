"""Run nbdev_test, with the cells that need the PDX tables or the trials if those are on disk. Say what was skipped."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", default="2")
    command = [Path(sys.executable).with_name("nbdev_test"), "--timing", "--n_workers", parser.parse_args().jobs]
    on_disk = {
        "pdx": subprocess.run([sys.executable, ROOT / "scripts/has_pdx.py"]).returncode == 0,
        "trials": Path(os.environ.get("OTSYNTH_DATA", ""), "trials", "index.csv").expanduser().is_file(),
    }
    if flags := [flag for flag, found in on_disk.items() if found]:
        command += ["--flags", " ".join(flags)]
    for flag in sorted(on_disk.keys() - flags):
        for notebook in sorted((ROOT / "nbs").rglob("*.ipynb")):
            if cells := notebook.read_text(encoding="utf-8").count(f'"#| {flag}'):
                print(f"SKIPPED {cells} cells of {notebook.relative_to(ROOT)}: no {flag} folder in OTSYNTH_DATA.")
    if not all(on_disk.values()) and os.environ.get("OTSYNTH_NO_SKIPS"):
        sys.exit("OTSYNTH_NO_SKIPS is set, so the skipped cells count as failures.")
    sys.stdout.flush()
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
