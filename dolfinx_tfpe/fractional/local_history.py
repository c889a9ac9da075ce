"""The history of a medium whose memory or decay d(x, t) differs from node to node.

Each rate λ_j of the memory has a mode p_j: the density, averaged over a past of length 1/λ_j.

    p_j′ + (λ_j + d) p_j = λ_j u,    w = floor · u + Σ_j amounts_j (u − p_j) + impulse (u′ + d u).

The modes take the same Radau step as the density, so no decay is too fast for a step. Eliminating
them leaves Z = past + present · U at each node, with a matrix `present` of the size of the stages.
As in the fast history, only a moving window of the modes is stored.

The modes start in equilibrium, at u₀. The first waits add Σ_j amounts_j e^{−λ_j (t + age)} u₀ to w,
less what has decayed. That is singular at the start, so it is integrated exactly.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from .collocation import Collocation
from .kernel import fading
from .local_memory import LocalMemory, LocalWindow
from .memory import SLOW_RATES, WINDOW_STRIDE, window_rates
from .polynomials import exponential_moments, lagrange_coefficients, lagrange_values

# A mode that is this many times faster than a step acts on it as an impulse, to nine digits.
INSTANT = 1e8


class LocalHistory:
    """Keeps the modes p_j at each node, the latest density, and what is left of u₀ after decay."""

    def __init__(self, scheme: Collocation, memory: LocalMemory, size: int, age: float) -> None:
        self._A_inverse, self._memory, self._age = scheme.A_inverse, memory, age
        self._modes, self._last, self._survivors = np.zeros((0, size)), *np.zeros((2, size))
        self._nodes = scheme.nodes[:, None]
        # The monomials of each ℓ_l, as a function on (0, c_i), indexed [i, l, power].
        scales = self._nodes ** np.arange(1, scheme.stages + 1)
        self._monomials = lagrange_coefficients(scheme.nodes).T * scales[:, None]
        self._span, self._survival = (0, 0), np.ones(1)
        self._window: LocalWindow | None = None

    def begin(self, u: Floats) -> None:
        self._last = self._survivors = u.copy()

    def law_terms(self, t: float, k: float, decay: Floats) -> tuple[Floats, Floats]:
        """The terms of the constitutive law Z = past + present · U, on the step (t, t + k].

        `past` has the shape (stages, nodes), and `present` has (nodes, stages, stages).
        `decay` is d at the stage times, with shape (stages, nodes), or (1, 1) if it is constant.
        """
        rates, amounts, floor, impulse = self._move_window(t, k)
        ones, eye = self._A_inverse.sum(axis=1), np.eye(len(self._A_inverse))
        L = self._A_inverse + k * decay.T[:, :, None] * eye
        # With the least decay moved into z, the matrix is the same at all nodes if d is steady.
        least = decay.min(axis=0)
        rest = L - k * least[:, None, None] * eye if len(decay) > 1 else self._A_inverse[None]
        weights, terms = resolvent(rest, k * (rates[:, None] + least))
        self._step = k * rates[:, None], weights, terms[..., -1, :], ones

        of_U, of_modes = (_sum_modes(weights, a) for a in (amounts, amounts * self._modes))
        present = k * _combine(of_U, terms @ L) + k * floor[:, None, None] * eye
        past = k * _combine(of_modes, terms @ ones).T + ones[:, None] * (impulse * self._last)
        first_waits = self._first_waits(t, k, least, rest)
        return first_waits - past, present + impulse[:, None, None] * L

    def _first_waits(self, t: float, k: float, least: Floats, rest: Floats) -> Floats:
        """The share of Z from the particles that have not jumped yet."""
        if self._age == math.inf:
            return np.zeros((1, 1))
        assert self._window is not None
        (rates, amounts, _, impulse), stages = self._window, len(self._nodes)
        weights, terms = resolvent(rest, k * least[None])
        alive = (weights[:, 0, :, None] * (terms @ self._A_inverse.sum(axis=1))).sum(axis=0).T
        self._survival = alive[-1]
        moments = exponential_moments((k * self._nodes * rates).ravel(), stages)
        integrals = self._monomials @ moments.reshape(stages, stages, -1).swapaxes(0, 1)
        integrals *= k * fading((t + self._age) * rates)
        released = ((integrals @ amounts) * alive).sum(axis=1) + impulse * (t + self._age == 0)
        return self._A_inverse @ (released * self._survivors)

    def append(self, t: float, U: Floats) -> None:
        """Advance the modes over the step of the last `law_terms`."""
        z, weights, last_rows, ones = self._step
        kept = (weights * (last_rows @ ones)[:, None]).sum(axis=0)
        of_U = (last_rows * U.T).sum(axis=-1)
        if weights.shape[-1] == 1:
            gained = (z * weights[..., 0].T) @ of_U
        else:
            gained = z * np.einsum("mjn,mn->jn", weights, of_U)
        self._modes *= kept
        self._modes += gained
        self._last, self._survivors = U[-1], self._survival * self._survivors

    def _move_window(self, t: float, k: float) -> LocalWindow:
        """Move the window, so that it has all the rates that a step of length k from t feels."""
        h, slow, (first, last) = self._memory.spacing, len(SLOW_RATES), self._span
        longest = t + k + (self._age if self._age < math.inf else 0)
        lowest = WINDOW_STRIDE * math.floor(-math.log(longest) / (WINDOW_STRIDE * h))
        highest = WINDOW_STRIDE * math.ceil(math.log(INSTANT / k) / (WINDOW_STRIDE * h))
        if t == 0:
            first, last = lowest, highest
            self._modes = np.tile(self._last, (slow + last - first, 1))
        if lowest < first:
            shares = window_rates(h, lowest, first) / math.exp(h * (first - 1))
            slower = lagrange_values(SLOW_RATES, shares) @ self._modes[:slow]
            self._modes, first = np.concatenate([slower, self._modes[slow:]]), lowest
        if not highest <= last <= highest + WINDOW_STRIDE:
            # A mode that joins at the fast end has forgotten all but the present density.
            faster = np.tile(self._last, (max(highest - last, 0), 1))
            self._modes = np.concatenate([self._modes[: slow + highest - first], faster])
            last = highest
        if self._window is None or self._span != (first, last):
            self._span, self._window = (first, last), self._memory.window(first, last)
        return self._window

    def state(self) -> tuple[dict[str, Any], Floats]:
        return {"window": list(self._span)}, np.vstack([self._last, self._survivors, self._modes])

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        self._span, self._window = tuple(facts["window"]), None
        self._last, self._survivors, self._modes = rows[0].copy(), rows[1].copy(), rows[2:].copy()


def resolvent(L: Floats, z: Floats) -> tuple[Floats, Floats]:
    """(L + z)⁻¹ = Σ_m weights[m] terms[m], by the recurrence of Faddeev and LeVerrier.

    L has a matrix for each node, and z a row for each rate. The weights are indexed
    [m, rate, node] and the terms [m, node, i, j], so no matrix is formed for a rate.
    """
    size = L.shape[-1]
    terms, determinant = [np.broadcast_to(np.eye(size), L.shape)], np.ones(1)
    for m in range(1, size + 1):
        product = L @ terms[-1]
        coefficient = np.trace(product, axis1=1, axis2=2) / m
        terms.append(coefficient[:, None, None] * np.eye(size) - product)
        determinant = determinant * z + coefficient
    weights = np.empty((size, *determinant.shape))
    weights[-1] = 1 / determinant
    for m in range(size - 1, 0, -1):
        np.multiply(weights[m], z, out=weights[m - 1])
    return weights, np.array(terms[:-1])


def _sum_modes(weights: Floats, values: Floats) -> Floats:
    """Σ_j weights[m, j, n] values[j, n]. Weights that all nodes share need one matrix product."""
    if weights.shape[-1] == 1:
        return weights[..., 0] @ values
    return np.einsum("mjn,jn->mn", weights, np.broadcast_to(values, weights.shape[1:]))


def _combine(factors: Floats, terms: Floats) -> Floats:
    """Σ_m factors[m, n] terms[m, n, ...]."""
    if terms.shape[1] == 1:
        return np.tensordot(factors, terms[:, 0], (0, 0))
    return np.einsum("mn,mn...->n...", factors, terms)
