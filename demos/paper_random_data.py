"""Section 5.3 of the paper: random initial data stay stable to T = 40, whatever N and P are."""

import dataclasses
import warnings
from itertools import product

import dolfinx_tfpe as tfpe

import numpy as np

from paper_problems import shaken_well
from pictures import picture


def norms(steps, cells):
    """The times, and ‖Uⁿ‖ / ‖U⁰‖."""
    problem = shaken_well(half_width=9, cells=cells, initial=tfpe.Random(seed=1))
    problem = dataclasses.replace(problem, functionals={"square": lambda u, x, t: u**2})
    with warnings.catch_warnings():
        # The coarsest meshes are too coarse on purpose.
        warnings.simplefilter("ignore", tfpe.AccuracyWarning)
        seen = tfpe.solve(problem, end=40, steps=steps, stages=1).observables
    return seen["t"], np.sqrt(seen["square"] / seen["square"][0])


def main():
    # The well gathers mass 9 from width 18 into a Gaussian, so the norm grows by about 2.
    print("     N      P   largest ‖Uⁿ‖/‖U⁰‖   at T")
    with picture("paper_random_data") as axes:
        for steps, cells in product((10, 100, 1000, 4000), (20, 162, 1000, 10_000)):
            t, growth = norms(steps, cells)
            print(f"{steps:6} {cells:6} {growth.max():19.3f} {growth[-1]:6.3f}")
            axes.plot(t, growth, lw=1)
        axes.set(xlabel="$t$", ylabel=r"$\|U^n\| \,/\, \|U^0\|$", ylim=(0, None))
        axes.set_title("Random initial data, for 16 choices of $N$ and $P$")


if __name__ == "__main__":
    main()
