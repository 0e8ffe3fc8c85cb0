"""Exit with 0 if the PDX tables are on disk, and with 1 if not. Never downloads."""

import sys

from otsynth_nb.datasets.pdx.download import has_pdx

sys.exit(0 if has_pdx() else 1)
