"""The exact solution in a stack of uniform layers, from its Laplace transform.

With p = s + decay, the transform of w solves (Φ(p) + r) w − κ w'' + v w' = u₀ + g/s in each layer.
w and the flux J = −κ w' + v w are continuous, and u = Φ(p) w / p.
"""

import itertools
from dataclasses import dataclass

import numpy as np


def invert(transform, t, nodes=24):
    """The trapezoidal rule on Talbot's contour. It is good to about 1e-11."""
    angle, radius = np.arange(1, nodes) * np.pi / nodes, 0.4 * nodes / t
    cot = 1 / np.tan(angle)
    points = radius * np.append(1, angle * (cot + 1j))
    slopes = np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    terms = [np.exp(t * s) * slope * transform(s) for s, slope in zip(points, slopes)]
    return radius / nodes * sum(terms).real


@dataclass
class Layer:
    lower: float
    upper: float
    kappa: float = 1
    drift: float = 0
    reaction: float = 0
    initial: float = 0
    source: float = 0


class Stack:
    """A wall is "periodic", or (a, b, c) for a·w + b·J = c(s), or for u = c(s) if a is "u"."""

    def __init__(self, layers, left, right, memory=lambda s: s**0.6, decay=0):
        self.layers, self.walls, self.memory, self.decay = layers, (left, right), memory, decay

    def _row(self, s, place, x):
        """w, J and an antiderivative of w, as rows that multiply (the amplitudes, 1)."""
        layer, rows = self.layers[place], np.zeros((3, 2 * len(self.layers) + 1), dtype=complex)
        loss = self.memory(s + self.decay) + layer.reaction
        root = np.sqrt(layer.drift**2 + 4 * layer.kappa * loss)
        for i, (sign, start) in enumerate([(-1, layer.lower), (1, layer.upper)]):
            rate = (layer.drift + sign * root) / (2 * layer.kappa)
            factors = np.array([1, layer.drift - layer.kappa * rate, 1 / rate])
            rows[:, 2 * place + i] = factors * np.exp(rate * (x - start))
        rows[:, -1] = np.array([1, layer.drift, x]) * (layer.initial + layer.source / s) / loss
        return rows

    def _u_over_w(self, s):
        return self.memory(s + self.decay) / (s + self.decay)

    def _amplitudes(self, s):
        ends = [
            [self._row(s, place, x)[:2] for x in (layer.lower, layer.upper)]
            for place, layer in enumerate(self.layers)
        ]
        rows = [row for below, above in itertools.pairwise(ends) for row in below[1] - above[0]]
        if self.walls[0] == "periodic":
            rows += list(ends[0][0] - ends[-1][1])
        else:
            for (a, b, c), end in zip(self.walls, (ends[0][0], ends[-1][1])):
                rows.append((self._u_over_w(s) if a == "u" else a) * end[0] + b * end[1])
                rows[-1][-1] -= c(s)
        system = np.array(rows)
        return np.append(np.linalg.solve(system[:, :-1], -system[:, -1]), 1)

    def _at(self, s, x):
        place = next(i for i, layer in enumerate(self.layers) if x <= layer.upper)
        return self._row(s, place, x) @ self._amplitudes(s)

    def w(self, x):
        return lambda s: self._at(s, x)[0]

    def u(self, x):
        return lambda s: self._at(s, x)[0] * self._u_over_w(s)

    def flux(self, x):
        return lambda s: self._at(s, x)[1]

    def passed(self, x):
        return lambda s: self._at(s, x)[1] / s

    def moving(self, place):
        """∫ w over a layer."""
        lower, upper = self.layers[place].lower, self.layers[place].upper
        return lambda s: (
            (self._row(s, place, upper) - self._row(s, place, lower))[2] @ self._amplitudes(s)
        )

    def mass(self, *places):
        places = places or range(len(self.layers))
        return lambda s: self._u_over_w(s) * sum(self.moving(place)(s) for place in places)

    def reacted(self):
        rates = [layer.reaction for layer in self.layers]
        return lambda s: sum(rate * self.moving(i)(s) for i, rate in enumerate(rates)) / s

    def decayed(self):
        return lambda s: self.decay * self.mass()(s) / s


ABSORBING, REFLECTING = (1, 0, lambda s: 0), (0, 1, lambda s: 0)


def outlet(drift):
    return -drift, 1, lambda s: 0
