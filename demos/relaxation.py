"""Relaxation in a harmonic well over ten decades of time, against the Mittag-Leffler moments."""

import dolfinx_tfpe as tfpe

import numpy as np

from pictures import picture

START = 2.0
TIMES = np.logspace(-4, 6, 21)


def computed(alpha):
    """The mean and the variance at TIMES."""
    problem = tfpe.Problem(
        tfpe.interval(-8, 8, cells=320),
        degree=3,
        alpha=alpha,
        potential=lambda x: x[0] ** 2 / 2,
        initial=tfpe.Dirac(START),
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=TIMES[-1], times=TIMES).observables
    saved = np.isin(seen["t"], TIMES)
    return seen["mean_x"][saved], seen["var_x"][saved]


def exact(alpha, t):
    mean = START * tfpe.mittag_leffler(alpha, -(t**alpha))
    second_moment = 1 + (START**2 - 1) * tfpe.mittag_leffler(alpha, -2 * t**alpha)
    return mean, second_moment - mean**2


def main():
    t = np.logspace(-4, 6, 300)
    with picture("relaxation", columns=2, size=(10, 4)) as panels:
        for colour, alpha in enumerate((0.25, 0.5, 0.75)):
            moments = computed(alpha)
            error = abs(np.subtract(moments, exact(alpha, TIMES))).max()
            print(f"α = {alpha}: the largest error in the mean or the variance is {error:.1e}")
            for axes, dots, curve in zip(panels, moments, exact(alpha, t)):
                axes.loglog(t, curve, f"C{colour}", label=rf"$\alpha$ = {alpha}")
                axes.loglog(TIMES, dots, f"C{colour}o", ms=4)
        panels[0].set(xlabel="$t$", title="Mean: computed (dots) and exact")
        panels[1].set(xlabel="$t$", title="Variance")
        panels[0].legend()


if __name__ == "__main__":
    main()
