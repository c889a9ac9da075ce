"""The fading response to a periodic force, against a simulation of the random walk behind it.

A walker is X(t) = Y(S(t)), where dY = F(Y, T(τ)) dτ + √2 dB, T is an α-stable subordinator and
S is its inverse. The force acts at the physical time T(τ): that is why it stands outside the
fractional derivative.
"""

import dolfinx_tfpe as tfpe

import numpy as np
import ufl

from pictures import picture

ALPHA, AMPLITUDE = 0.6, 2.0


def computed(times):
    """The mean and the variance at these times."""
    problem = tfpe.Problem(
        tfpe.interval(-8, 8, cells=160),
        degree=2,
        alpha=ALPHA,
        force=lambda x, t: -x[0] + AMPLITUDE * ufl.sin(t),
        initial=tfpe.Dirac(0.0),
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=times[-1], times=times, tolerance=1e-5).observables
    saved = np.isin(seen["t"], times)
    return seen["mean_x"][saved], seen["var_x"][saved]


def stable(random, count):
    """Samples with Laplace transform exp(−s^α), by Kanter's formula."""
    angle, wait = random.uniform(0, np.pi, count), random.exponential(size=count)
    tail = (np.sin((1 - ALPHA) * angle) / wait) ** (1 / ALPHA - 1)
    return np.sin(ALPHA * angle) / np.sin(angle) ** (1 / ALPHA) * tail


def walk(times, walkers, step=0.005, seed=1):
    """Each walker's position at each of the times."""
    random = np.random.default_rng(seed)
    positions = np.full((walkers, len(times)), np.nan)
    active, Y, T = np.arange(walkers), np.zeros(walkers), np.zeros(walkers)
    while len(active):
        Y += (-Y + AMPLITUDE * np.sin(T)) * step + random.normal(0, np.sqrt(2 * step), len(Y))
        later = T + step ** (1 / ALPHA) * stable(random, len(T))
        # A walker rests where it is during a jump of T.
        for i in np.flatnonzero(times.searchsorted(T) < times.searchsorted(later)):
            positions[active[i], times.searchsorted(T[i]) : times.searchsorted(later[i])] = Y[i]
        going = later <= times[-1]
        active, Y, T = active[going], Y[going], later[going]
    return positions


def main():
    times = np.linspace(0, 50, 251)[1:]
    mean, variance = computed(times)
    positions = walk(times, walkers=40_000)
    noise = np.sqrt(variance / len(positions))
    gaps = (positions.mean(axis=0) - mean) / noise
    print(f"The means differ by {np.sqrt(np.mean(gaps**2)):.2f} standard errors (root mean square)")
    with picture("periodic_force", rows=2, size=(8, 5.4), sharex=True) as (top, bottom):
        top.plot(times, mean, label="Fokker–Planck equation")
        top.plot(times[::2], positions.mean(axis=0)[::2], "k.", ms=4, label="40,000 walkers")
        top.set(ylabel="mean", title=rf"$F = -x + {AMPLITUDE:g}\,\sin t$,  $\alpha$ = {ALPHA}")
        top.legend()
        bottom.plot(times, variance)
        bottom.plot(times[::2], positions.var(axis=0)[::2], "k.", ms=4)
        bottom.set(xlabel="$t$", ylabel="variance")


if __name__ == "__main__":
    main()
