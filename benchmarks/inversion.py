"""Laplace inversion against time steps on random problems: do they agree within their errors?

Usage: python benchmarks/inversion.py [COUNT [FIRST_SEED]]
"""

import sys
import time
import warnings
from typing import NamedTuple

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.running.curves import CurveSolver

import numpy as np
import ufl

TOLERANCE, FLOOR = 1e-4, 1e-3
STEPS = {"method": "steps", "stages": 5, "space": "full"}
# Differences below this share of a curve's peak are rounding in the steps.
ROUNDING = 1e-11


class Comparison(NamedTuple):
    """The largest difference in units of the two stated errors, and of the tolerance."""

    about: str
    reason: str
    over_stated: float
    over_allowed: float
    worst: str
    seconds: tuple[float, float]


def random_memory(random, unit):
    a, rate = random.uniform(0.2, 0.99), 10 ** random.uniform(-2, 1) / unit
    return [
        {"alpha": 1.0},
        {"alpha": a},
        {"alpha": random.uniform(0.9, 1)},
        {"memory": f"s + {2 * rate}*s/(s + {rate})"},
        {"memory": f"s + {rate ** (1 - a)}*s^{a}"},
        {"memory": f"tempered(s, {a}, {rate})"},
        {"memory": f"truncated(s, {2 * a}, {unit / 100}, {100 / rate})*{100 / unit}"},
    ][random.integers(7)]


def random_signal(random, unit, end):
    """A function of t, for a source or a boundary."""
    tau = min(unit * 10 ** random.uniform(-1.5, 0.5), end / 2)
    table = tfpe.Table(np.append(np.linspace(0, 3 * tau, 9), 2 * end), [*random.random(8), 0, 0])
    signals = {
        "constant": lambda t: 1.0,
        "pulse": lambda t: ufl.conditional(t < tau, 1.0, 0.0),
        "fading": lambda t: ufl.exp(-t / tau),
        "bump": lambda t: ufl.exp(-(((t - 3 * tau) / tau) ** 2)),
        "table": table,
    }
    name = random.choice(list(signals))
    return name, lambda t: signals[name](t)


def random_problem(seed):
    """A problem, its times, its columns, the options, and words for it."""
    random = np.random.default_rng(seed)
    is_plane = random.random() < 0.1
    peclet = 10 ** random.uniform(-1, 1.5 if is_plane else 4)
    # The time of passage for α = 1. The memories have their scales near it.
    unit, decades = 1 / (1 + peclet), int(random.choice([1, 3, 6, 12]))
    middle = unit * 10 ** random.uniform(0, 0.7)
    times = middle * np.logspace(-decades / 3, 2 * decades / 3, 13)
    data = random_memory(random, unit)
    about = [f"Pe {peclet:.3g}", f"{decades} decades", *map(str, data.values())]
    if random.random() < 0.25:
        data["decay"] = 10 ** random.uniform(-2, 0) / unit
    if random.random() < 0.2:
        data["reaction"] = 10 ** random.uniform(-1, 0.5) / unit
    outlets = ["outlet", "absorbing", tfpe.Robin(2 * peclet + 1), "reflecting"]
    boundary = {"default": "reflecting", "right": outlets[random.integers(3 + (peclet < 30))]}
    drive = random.choice(["point", "smooth", "Inflow", "Value", "Mobile", "source"])
    name, signal = random_signal(random, unit, times[-1])
    about += [*sorted(data.keys() - {"alpha", "memory"}), str(boundary["right"]), drive]
    data["initial"] = 0
    if drive == "point":
        data["initial"] = tfpe.Dirac([0.25, 0.3][: 1 + is_plane])
        boundary["left"] = random.choice(["reflecting", "absorbing"])
    elif drive == "smooth":
        data["initial"] = lambda x: ufl.exp(-50.0 * (x[0] - 0.3) ** 2)
    elif drive == "source":
        data["source"] = lambda x, t: signal(t) * ufl.exp(-50.0 * (x[0] - 0.3) ** 2)
        about.append(name)
    else:
        boundary["left"] = getattr(tfpe, drive)(signal)
        about.append(name)
    if random.random() < 0.15 and peclet < 100 and not is_plane:
        data["regions"] = {"clay": {"where": "x > 0.5", **random_memory(random, unit)}}
        about.append(f"beside {data['regions']['clay']}")
    elif drive in ("point", "smooth") and random.random() < 0.3:
        data["age"] = unit * 10 ** random.uniform(-1, 1)
        about.append("aged")
    if is_plane:
        mesh, force, degree = tfpe.box([0, 0], [1, 1], [4, 4]), [peclet, 1.0], 2
    else:
        mesh, force, degree = tfpe.box([0], [1], [2 * int(4 + 0.6 * peclet**0.5)]), [peclet], 4
    at = [0.7, 0.4][: 1 + is_plane]
    problem = tfpe.Problem(
        mesh,
        force=force,
        degree=degree,
        boundary=boundary,
        observables={"mobile": tfpe.PointValue(lambda w: w, at)},
        **data,
    )
    columns = ["mass", "probe_0", "mobile"]
    columns += ["outflow_right", "rate_right"] * (boundary["right"] != "reflecting")
    columns += ["mean_x", "var_x"] * (boundary["right"] == "reflecting" and decades < 6)
    columns += [f"removed_{key}" for key in ("decay", "reaction") if key in data]
    return problem, times, columns, {"probes": [at]}, ", ".join(["2D"] * is_plane + about)


def compare(seed):
    problem, times, columns, options, about = random_problem(seed)
    found, seconds = [], []
    for more in {"method": "laplace"}, STEPS:
        solver, started = (
            CurveSolver(times, columns, TOLERANCE, FLOOR, options | more),
            time.process_time(),
        )
        try:
            found.append(solver(problem))
        except tfpe.InputError as error:
            if error.key != "method":
                raise
            return Comparison(about, error.reason, 0, 0, "", (time.process_time() - started, 0))
        finally:
            solver.destroy()
        seconds.append(time.process_time() - started)
    inverted, stepped = found
    ratios = []
    for name in columns:
        values, gaps = abs(inverted.values[name]), abs(inverted.values[name] - stepped.values[name])
        stated = inverted.errors[name] + stepped.errors[name] + ROUNDING * values.max()
        allowed = TOLERANCE * np.maximum(values, FLOOR * values.max())
        over_stated, over_allowed = (np.nan_to_num(gaps / size) for size in (stated, allowed))
        ratios.append((over_stated.max(), over_allowed.max(), f"{name}[{over_stated.argmax()}]"))
    most = max(ratios)
    return Comparison(about, "", most[0], max(r[1] for r in ratios), most[2], tuple(seconds))


def main(count=110, first=0):
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    inverted = []
    for seed in range(first, first + count):
        c = compare(seed)
        outcome = c.reason or f"{c.over_stated:.2g} {c.over_allowed:.2g} {c.worst}"
        print(
            f"{seed:3} {c.seconds[0]:.2f} s {c.seconds[1]:.2f} s  {outcome}  ({c.about})",
            flush=True,
        )
        inverted += [c] * (not c.reason)
    _, _, stated, allowed, _, seconds = zip(*inverted)
    print(f"inverted: {len(inverted)} of {count}. The others gave way to steps.")
    print(f"difference / stated errors: largest {max(stated):.2g}, median {np.median(stated):.2g}")
    print(f"difference / tolerance: largest {max(allowed):.2g}, median {np.median(allowed):.2g}")
    print("median CPU seconds: {:.3f} by inversion, {:.3f} by steps".format(*np.median(seconds, 0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
