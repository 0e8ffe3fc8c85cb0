"""The PDX study: carry a drug's effect from one tumour type to another, and compare with what really happened.

By default this prints the paper's table: BKM120, from BRCA to each other tumour type, by every method. --full runs the
whole study and writes it to data/. It keeps each score in results/pdx as it finishes, so it can be stopped and
resumed. The study is defined in nbs/studies/protocols/pdx.ipynb.
"""

import argparse
import sys
from pathlib import Path

from studies import ROOT
from studies import pdx as study


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=study.METHODS, default=list(study.METHODS), help="default: all")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes (default: 2)")
    one = parser.add_argument_group("one table")
    one.add_argument("--drug", default="BKM120", help="default: BKM120")
    one.add_argument("--source", default="BRCA", help="BRCA (the default), CM, CRC, NSCLC or PDAC")
    one.add_argument("--target", nargs="+", help="default: every type with at least 20 models given the drug")
    one.add_argument("--copy-number", choices=["calls", "continuous"], default="calls", help="default: calls")
    one.add_argument("--seed", type=int, default=0, help="default: 0")
    whole = parser.add_argument_group("the whole study")
    whole.add_argument("--full", action="store_true", help="ten seeds, all cases, and continuous copy number")
    whole.add_argument("--discard", action="store_true", help="first delete the stored scores of --methods")
    whole.add_argument("--store", type=Path, default=ROOT / "results" / "pdx")
    whole.add_argument("--out", type=Path, default=ROOT / "data")
    options = parser.parse_args(arguments)
    for name in ("drug", "source", "target", "copy_number", "seed") if options.full else ("discard", "store", "out"):
        if getattr(options, name) != parser.get_default(name):
            parser.error(f"--{name.replace('_', '-')} {'cannot go with' if options.full else 'needs'} --full")
    return options


def main(arguments=None):
    options = parse(arguments)
    methods = {name: study.METHODS[name] for name in options.methods}
    if options.full:
        study.full_study(methods, options.store, options.out, options.jobs, options.discard)
    else:
        pdx = study.load_pdx(options.copy_number)
        cases = study.chosen_cases(pdx, options.drug, options.source, options.target)
        study.print_table(study.outcomes(pdx, cases, methods, options.seed, options.jobs), ROOT / "data")


if __name__ == "__main__":
    try:
        main()
    except (FileNotFoundError, ValueError) as error:
        sys.exit(str(error))
