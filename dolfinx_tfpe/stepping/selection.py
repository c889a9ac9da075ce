"""Which space a run steps in, and its moves from one to the other."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..fractional.control import SHORTEST_FIRST_STEP
from ..linear.basis import CAPACITY, Basis, Outgrown
from ..parallel import anywhere
from .full_space import FullSpace
from .rare_exits import rarity
from .settings import Settings
from .sketch import Sketch
from .sources import EARLY
from .stepper import Stepper, Trial
from .subspace import LEAST_ERROR, Subspace, new_basis
from .thrift import may_pay

# A basis is first compressed at this size, and at the latest with room left for one step.
FIRST_LIMIT, LAST_LIMIT = 64, CAPACITY - 48
# If it has filled up again before t has grown by this factor, the solution is not leaving its past
# behind but going round. Then the limit rises by the second factor instead.
NEW_ERA, GROWTH = 4.0, 1.5
# A first step is shortened by the second factor until it moves u by less than this share.
FIRST_MOVE, SHORTER = 0.1, 16


class Spaces:
    """A run starts in the subspace if it can, and leaves it for good when that stops paying.

    Args:
        earlier: Those of the last run of a series. Its basis is taken over if it still fits.
        is_shared: Whether a later run may take over this one's basis, which is then kept whole.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        scheme: Collocation,
        settings: Settings,
        earlier: "Spaces | None",
        is_shared: bool,
    ) -> None:
        self._system, self._settings = system, settings
        self.full = FullSpace(system, scheme, settings)
        self.subspace: Subspace | None = None
        self._shared: tuple[Basis, list[Sketch]] | None = None
        self._limit, self._compressed_at = LAST_LIMIT if is_shared else FIRST_LIMIT, 0.0
        if _can_project(system, settings):
            if is_shared:
                self._shared = self._inherited(earlier) or (new_basis(system), [])
            self.subspace = Subspace(system, self.full, scheme, settings, self._shared)

    def _inherited(self, earlier: "Spaces | None") -> tuple[Basis, list[Sketch]] | None:
        if earlier is None or earlier._shared is None or earlier.subspace is None:
            return None
        old, new = earlier._shared[0], new_basis(self._system)
        pairs = zip([old.weights, *old.groups], [new.weights, *new.groups])
        differs = anywhere(self._system.comm, not all(np.array_equal(*pair) for pair in pairs))
        return None if differs else earlier._shared

    def stop_sharing(self) -> None:
        self._shared = None

    @property
    def current(self) -> FullSpace | Subspace:
        return self.subspace or self.full

    @property
    def name(self) -> str:
        return "full" if self.subspace is None else "subspace"

    def attempt(self, stepper: Stepper, t_new: float) -> Trial:
        try:
            return stepper.attempt(t_new)
        except Outgrown:
            self.leave(stepper)
            return stepper.attempt(t_new)

    def begin(self, stepper: Stepper, u: Floats, early: float) -> None:
        """Take the initial value. `early` is a time just after 0."""
        settings = self._settings
        if self.subspace is not None and settings.space == "auto":
            reach = stepper.scheme.weights(settings.end)[-1].sum()
            self.subspace.tolerance *= rarity(self._system, u, early, reach)
            if self.subspace.tolerance < 10 * LEAST_ERROR:
                self.leave(stepper)
        self.add(stepper, u)

    def rates(self, stepper: Stepper, trial: Trial) -> Floats:
        """The stepper's, but zero where they are smaller than a projection's error."""
        if self.subspace is None:
            return stepper.rates
        noise = self.subspace.noise(trial.Z[-1] / (trial.t_new - trial.t))
        return np.where(abs(stepper.rates) > noise, stepper.rates, 0.0)

    def first(self, stepper: Stepper, k: float) -> float:
        """Shorten a first step that would surely be refused, and might fill a basis in vain."""
        system, u = self._system, stepper.space.nodal(stepper.u)
        change = system.apply_B(EARLY * k, u) * system.dirichlet.free
        size, speed = system.norms(np.array([u, change / system.mass_diagonal]))
        while stepper.scheme.weights(k)[-1].sum() * speed > FIRST_MOVE * size:
            if k < SHORTER * SHORTEST_FIRST_STEP:
                break
            k /= SHORTER
        return k

    def add(self, stepper: Stepper, change: Floats) -> None:
        """Add a nodal vector to u."""
        try:
            stepper.u = stepper.u + stepper.space.from_nodal(change)
        except Outgrown:
            self.leave(stepper)
            stepper.u = stepper.u + change

    def tidy(self, stepper: Stepper, steps: int) -> None:
        """Call it before each step."""
        subspace = self.subspace
        if subspace is None:
            return
        subspace.steps = steps
        if subspace.basis.count < self._limit:
            return
        if stepper.t < NEW_ERA * self._compressed_at and self._limit < LAST_LIMIT:
            self._limit = min(int(GROWTH * self._limit), LAST_LIMIT)
            return
        conversion = subspace.compress(stepper.u, stepper.history.state()[1])
        stepper.change_space(subspace, lambda rows: rows @ conversion)
        self._compressed_at, count = stepper.t, subspace.basis.count
        self._limit = min(max(self._limit, int(GROWTH * count)), LAST_LIMIT)
        if GROWTH**0.5 * count > LAST_LIMIT:
            self.leave(stepper)

    def leave(self, stepper: Stepper) -> None:
        if self.subspace is not None:
            stepper.change_space(self.full, self.subspace.nodal)
            self.subspace.destroy()
            self.subspace = self._shared = None

    def restore(self, stepper: Stepper, facts: dict, rows: Floats, may_project: bool) -> None:
        """`rows` are nodal: u, and then those of the history, whose `facts` these are."""
        if self.subspace is not None and may_project:
            try:
                stepper.u = self.subspace.from_nodal(rows[0])
                stepper.history.restore(facts, self.subspace.from_stored(rows[1:]))
            except Outgrown:
                pass
            else:
                return
        self.leave(stepper)
        stepper.u = rows[0].copy()
        stepper.history.restore(facts, rows[1:])

    def destroy(self) -> None:
        self.full.destroy()
        if self.subspace is not None:
            self.subspace.destroy()


def _can_project(system: SemidiscreteSystem, settings: Settings) -> bool:
    """A user's history expects nodal values, and the positive scheme is not linear in its parts."""
    if system.is_positive and settings.space == "subspace":
        raise InputError("cannot keep the density non-negative: a projection has no sign", "space")
    if system.is_positive or system.operator.has_remainder or callable(settings.history):
        return False
    if settings.space == "full" or settings.projection_tolerance < 10 * LEAST_ERROR:
        return False
    return settings.space == "subspace" or may_pay(system, settings)
