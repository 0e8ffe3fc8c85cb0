"""How the error falls as sources are added, in a simulation whose sites differ in effect, columns and units.

The study is defined in nbs/studies/protocols/many_sites.ipynb, and writes data/many_sites.csv.gz. Finished fits are
kept in results/many_sites, so a run can be resumed.
"""

from studies import many_sites, run_from_command_line


def main():
    run_from_command_line(many_sites, __doc__)


if __name__ == "__main__":
    main()
