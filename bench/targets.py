"""The command line of a script of studies, each of which prints its figures and returns its targets."""

import argparse
import sys
import warnings

import oprisk


def main(description, studies, samples, usual):
    """`samples` names the flag that says how many each study takes. Exits with 1 if a target is missed."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", choices=list(by_name))
    parser.add_argument(f"--{samples}", dest="count", type=int, default=usual)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oprisk.OpriskWarning)
    missed = False
    for name in [arguments.study] if arguments.study else by_name:
        for target, met in by_name[name](arguments.count).items():
            print(f"{'met' if met else 'MISSED'}: {target}")
            missed |= not met
        print(flush=True)
    sys.exit(missed)
