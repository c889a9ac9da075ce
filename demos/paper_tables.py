"""Tables 1 to 3 of the paper, beside our values. Usage: python demos/paper_tables.py [1 2 3]

"Ours" makes the two choices of quadrature that docs/paper.md explains. "Accurate" integrates
the source and the norm to full accuracy. The printed figures are in paper_tables.csv.
"""

import csv
import math
import sys
import warnings
from collections import namedtuple
from itertools import groupby
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np

from paper_problems import known_solution

Entry = namedtuple("Entry", "table alpha grading steps cells error rate")


def printed_entries():
    with Path(__file__).with_suffix(".csv").open() as file:
        rows = list(csv.reader(file))[1:]
    kinds = int, float, float, int, int, float, str
    return sorted(Entry(*(kind(text) for kind, text in zip(kinds, row))) for row in rows)


def error(entry, accurate=False):
    """E_{N,h}, the largest L2 error of any step."""
    problem = known_solution(entry.alpha, entry.cells)
    scheme = {"end": 1, "stages": 1, "steps": entry.steps, "grading": entry.grading}
    if accurate or entry.table < 3:
        result = tfpe.solve(problem, source_points=None if accurate else 10, **scheme)
        return result.observables["error_l2"].max()

    # Table 3 takes its norm by one Gauss rule over the whole interval.
    points, weights = np.polynomial.legendre.leggauss(10)
    x = np.pi / 2 * (points + 1)
    seen = tfpe.solve(problem, source_points=10, probes=x, **scheme).observables
    U = np.transpose([seen[f"probe_{i}"] for i in range(len(x))])
    u = np.outer(1 + tfpe.omega(1 + entry.alpha, seen["t"]), np.sin(x))
    return np.sqrt((U - u) ** 2 @ weights * np.pi / 2).max()


def main(tables):
    # Four cells, in Table 3, are too few for the force.
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    deviations = []
    entries = [entry for entry in printed_entries() if entry.table in tables]
    for (table, alpha, grading), column in groupby(entries, key=lambda entry: entry[:3]):
        print(f"\nTable {table}, α = {alpha}, γ = {grading:.3g}")
        print("     N     P   printed   rate      ours   rate  accurate   rate")
        before = None
        for entry in column:
            errors = entry.error, error(entry), error(entry, accurate=True)
            rates = [f"{math.log2(a / b):.3f}" for a, b in zip(before or (), errors)] or [""] * 3
            rates[0] = entry.rate
            cells = (f"{value:9.2e} {rate:>6}" for value, rate in zip(errors, rates))
            print(f"{entry.steps:6} {entry.cells:5}", *cells, flush=True)
            deviations.append(abs(errors[1] / entry.error - 1))
            before = errors
    print(f"\n{len(deviations)} errors, each within {max(deviations):.2%} of the printed one")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [1, 2, 3])
