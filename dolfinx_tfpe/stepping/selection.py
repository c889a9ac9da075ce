"""Which space a run steps in, and its move from the subspace to the full one."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..fractional.control import SHORTEST_FIRST_STEP
from ..linear.basis import Outgrown
from ..reduced.model import ReducedModel, basis_for
from .full_space import FullSpace
from .rare_exits import tolerance_factor
from .settings import Settings
from .sources import EARLY
from .stepper import Stepper, Trial
from .subspace import LEAST_ERROR, Subspace

# Below this many unknowns in all stages, a step in the full space is as quick.
FEWEST_UNKNOWNS = 4000
# In 1D its LU is banded, and there must be this many unknowns.
FEWEST_IN_A_BAND = 3700
# Below this many steps times stages², the basis takes more solves than the steps would.
FEWEST_SOLVES = 200
# A run may add this many vectors before they have to pay.
FREE_VECTORS = 150
# After that, it may add this many for each step and each of its stages².
VECTORS_PER_SOLVE = 0.1
# The dense LU costs as much as a full step if stages · vectors³ is this multiple of the unknowns.
DENSE_PER_UNKNOWN = 5000
# If compression leaves more vectors than this, it would soon be needed again.
MOST_KEPT = 170
# A first step is shortened until it moves u by less than this share.
FIRST_MOVE = 0.1
# It is shortened by this factor at a time.
SHORTER = 16


class SpaceSelector:
    """Chooses between the subspace and the full space, and moves the stepper between them.

    A run starts in the subspace if it can, and leaves it for good if it outgrows it.

    Args:
        earlier: That of the last run of a series. Its basis is taken over if it still fits.
        is_shared: Whether a later run may take over this one's basis.

    Attributes:
        refusal: Why the run is not in the subspace that the user asked for, if so.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        scheme: Collocation,
        settings: Settings,
        earlier: "SpaceSelector | None",
        is_shared: bool,
    ) -> None:
        self._system, self._settings, self._is_shared = system, settings, is_shared
        self.full = FullSpace(system, scheme, settings)
        self.subspace: Subspace | None = None
        self.refusal: str | None = None
        if system.is_positive and settings.space == "subspace":
            reason = "cannot keep the density non-negative: a projection has no sign"
            raise InputError(reason, "space")
        if obstacle := _obstacle(system, settings):
            self._refuse(obstacle, 0.0)
        elif settings.space == "subspace" or (settings.space == "auto" and _pays(system, settings)):
            old = earlier.subspace if earlier and earlier._is_shared else None
            basis = basis_for(system, old.basis if old else None)
            model = ReducedModel(system, settings.petsc_options, basis)
            self.subspace = Subspace(model, self.full.operators, scheme, settings)

    def stop_sharing(self) -> None:
        self._is_shared = False

    @property
    def current(self) -> FullSpace | Subspace:
        return self.subspace or self.full

    @property
    def name(self) -> str:
        return "full" if self.subspace is None else "subspace"

    def attempt(self, stepper: Stepper, t_new: float) -> Trial:
        try:
            return stepper.attempt(t_new)
        except Outgrown as reason:
            self.leave(stepper, str(reason))
            return stepper.attempt(t_new)

    def begin(self, stepper: Stepper, u: Floats, early: float) -> None:
        """Take the initial value. `early` is a time just after 0."""
        if self.subspace is not None:
            reach = stepper.scheme.weights(self._settings.end)[-1].sum()
            self.subspace.tolerance *= tolerance_factor(self._system, u, early, reach)
            if self.subspace.tolerance < 10 * LEAST_ERROR:
                self.leave(stepper, "too little takes one of the exits")
        self.add(stepper, u)

    def shorten_first_step(self, stepper: Stepper, k: float) -> float:
        """Shorten a first step that would surely be refused, and might fill a basis in vain."""
        if not self._system.is_uniform:
            return k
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
        except Outgrown as reason:
            self.leave(stepper, str(reason))
            stepper.u = stepper.u + change

    def prepare_step(self, stepper: Stepper, steps: int) -> None:
        """Compress the basis if that is due, or leave the subspace if it no longer pays."""
        if (subspace := self.subspace) is None:
            return
        subspace.steps = steps
        if self._settings.space == "auto" and not _keeps_up(subspace, self._settings.stages):
            self.leave(stepper, "it does not pay")
        # A series of runs keeps its whole basis for the next one, as long as there is room.
        elif subspace.is_due_for_compression(0.0 if self._is_shared else stepper.t):
            conversion = subspace.compress(stepper.t, stepper.u, stepper.history.state()[1])
            stepper.change_space(subspace, lambda rows: rows @ conversion)
            if subspace.basis.count > MOST_KEPT:
                self.leave(stepper, f"the solution needs more than {MOST_KEPT} vectors")

    def leave(self, stepper: Stepper, reason: str) -> None:
        if self.subspace is not None:
            stepper.change_space(self.full, self.subspace.nodal)
            self.subspace.model.destroy()
            self.subspace = None
            self._refuse(reason, stepper.t)

    def _refuse(self, reason: str, t: float) -> None:
        if self._settings.space == "subspace":
            self.refusal = (
                f'space = "subspace" cannot be honoured from t = {t:.6g} on: {reason}. '
                "The run goes on in the full space, which is as accurate."
            )

    def restore(self, stepper: Stepper, facts: dict, rows: Floats, may_project: bool) -> None:
        """Load a checkpoint: the history's `facts`, and nodal `rows` of u and the history."""
        reason = "the saved run was in the full space"
        if self.subspace is not None and may_project:
            try:
                stepper.u = self.subspace.from_nodal(rows[0])
                stepper.history.restore(facts, self.subspace.from_stored(rows[1:]))
            except Outgrown as error:
                reason = str(error)
            else:
                return
        self.leave(stepper, reason)
        media = len(self._system.media)
        stepper.u = rows[:media].flatten()
        stepper.history.restore(facts, rows[media:])

    def destroy(self) -> None:
        self.full.destroy()
        if self.subspace is not None:
            self.subspace.model.destroy()


def _obstacle(system: SemidiscreteSystem, settings: Settings) -> str | None:
    if not system.is_uniform:
        return "the memory or the decay differs from place to place"
    if callable(settings.history):
        return "a History of your own expects nodal values"
    if settings.projection_tolerance < 10 * LEAST_ERROR:
        return "rounding in a projection would exceed so tight a tolerance"
    return None


def _pays(system: SemidiscreteSystem, settings: Settings) -> bool:
    """Is the subspace likely to be quicker than the full space?"""
    unknowns, stages, steps = system.pattern.global_size, settings.stages, settings.planned_steps
    if system.is_positive or (steps is not None and steps * stages**2 < FEWEST_SOLVES):
        return False
    is_line = system.data.mesh.topology.dim == 1
    return unknowns * stages >= FEWEST_UNKNOWNS and unknowns >= is_line * FEWEST_IN_A_BAND


def _keeps_up(subspace: Subspace, stages: int) -> bool:
    """Is the basis still small enough to pay, and does it grow slowly enough?"""
    model, count = subspace.model, subspace.basis.count
    if stages * count**3 > DENSE_PER_UNKNOWN * model.system.pattern.global_size:
        return False
    # Each time that the user changes B, all the vectors are projected anew.
    added = subspace.added + (model.assemblies[0] - 1) * count
    return added < FREE_VECTORS + VECTORS_PER_SOLVE * stages**2 * subspace.steps
