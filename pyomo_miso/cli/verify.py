"""Check a certificate of optimality, and print the problem that it is about."""

import argparse

from pyomo_miso.certificate.checker import verify

EXAMPLE = "pyomo-miso verify proof.npz"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="as written by `pyomo-miso solve --certificate`")


def run(arguments: argparse.Namespace) -> int:
    print(verdict := verify(arguments.file))
    return int(not verdict)
