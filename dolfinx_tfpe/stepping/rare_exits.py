"""Exits that little of the mass takes, such as one behind a barrier.

A projection's error is small beside the whole solution, but not beside its far tails. The rate at
a rare exit lives in those tails, and it is often what the run is for.
"""

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.system import SemidiscreteSystem
from ..linear.solver import Solver
from ..parallel import total

# An exit is rare if less than this share takes it while diffusion crosses the domain.
RARE = 1e-3
# It counts as closed if the whole run loses less through it than the mass is accurate to.
CLOSED = 1e-10
# The solve must show shares well below that.
REDUCTION = 1e-13


def tolerance_factor(system: SemidiscreteSystem, u: Floats, t: float, reach: float) -> float:
    """The factor by which a projection must be more accurate, for the rarest exit's sake.

    It goes by B at the time t. `reach` is about T^α, for the end time T.
    """
    comm, pattern, balance = system.comm, system.pattern, system.balance
    if not total(comm, len(system.dirichlet.dofs) + balance.width):
        return 1.0
    start = _starting_load(system, u)
    row = system.operator.at(np.array([t]))
    B, dimension = row[0, : pattern.entries], system.data.mesh.topology.dim
    of_M, of_B = total(comm, [system.mass_diagonal.sum(), abs(B[pattern.diagonal]).sum()])
    if not (of_B and total(comm, start.sum())):
        return 1.0
    crossing = of_M / of_B * pattern.global_size ** (2 / dimension)
    solver = Solver(pattern, 1, system.dirichlet.dofs, dimension, {}, True, "exits_")
    solver.set(np.array([[[1], [crossing]]]), np.array([system.M.values, B]))
    try:
        spread = solver.solve(start[None], REDUCTION)[0]
    except SolverError:
        return 1.0
    finally:
        solver.destroy()
    shares = abs(total(comm, crossing * balance.of_operator(row[0], spread)))
    return float(shares[shares * reach / crossing > CLOSED].min(initial=RARE)) / RARE


def _starting_load(system: SemidiscreteSystem, u: Floats) -> Floats:
    """Where the mass starts, from u or from a source, as a load whose sum is about 1."""
    loads = np.vstack([system.M @ u, system.load.parts[:, : system.size]])
    loads = abs(loads) * system.dirichlet.free
    amounts = total(system.comm, loads.sum(axis=1))
    return (loads[amounts > 0] / amounts[amounts > 0, None]).sum(axis=0)
