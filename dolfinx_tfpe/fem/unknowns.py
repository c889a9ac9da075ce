"""The solver's unknowns: the dofs of the space, with those across periodic sides counted once."""

import numpy as np
from dolfinx import fem

from ..arrays import Floats, Indices
from ..linear.exchange import Exchange, first_indices
from ..linear.patterns import FoldedPattern, FormPattern, Pattern
from .nodes import node_labels, owned_size
from .periodic import Seam


class Unknowns:
    """Maps vectors and matrices on the owned dofs to those on the owned unknowns, and back.

    Without seams, the two are the same and nothing is copied. With them, all is collective.

    Attributes:
        size: The number of unknowns that this rank owns.
        dofs: For each of them, an owned dof that stands for it.
        dof_pattern, pattern: The sparsity of matrices on the dofs, and on the unknowns.
    """

    def __init__(self, space: fem.FunctionSpace, widest: fem.Form, seams: list[Seam]) -> None:
        self._space, self.seams = space, seams
        comm, count = space.mesh.comm, owned_size(space)
        self.dof_pattern = FormPattern(comm, widest)
        self.pattern: Pattern = self.dof_pattern
        self.dofs, self.size = np.arange(count), count
        self._images: Exchange | None = None
        if seams:
            own = self.dofs + space.dofmap.index_map.local_range[0]
            originals = _originals(own, seams)
            self.dofs = np.flatnonzero(originals == own)
            self.size = len(self.dofs)
            numbers = np.zeros(count)
            numbers[self.dofs] = first_indices(comm, self.size)[comm.rank] + np.arange(self.size)
            of_dofs = Exchange(comm, count, originals).read(numbers).astype(np.int64)
            self._images = Exchange(comm, self.size, of_dofs)
            self.pattern = FoldedPattern(self.dof_pattern, self.size, of_dofs)

    def at_dofs(self, values: Floats) -> Floats:
        return values if self._images is None else self._images.read(values)

    def spread(self, values: Floats, function: fem.Function) -> None:
        """Set a Function of the space, ghosts included."""
        function.x.array[: owned_size(self._space)] = self.at_dofs(values)
        function.x.scatter_forward()

    def gather(self, function: fem.Function) -> Floats:
        """Undoes `spread`."""
        return function.x.array[self.dofs]

    def add_up(self, load: Floats) -> Floats:
        """A linear form's vector on the unknowns, from its entries at the owned dofs."""
        return load if self._images is None else self._images.add(load)

    def average(self, values: Floats) -> Floats:
        """From values at the owned dofs, which need not agree across the periodic sides."""
        if self._images is None:
            return values
        return self.add_up(values) / self.add_up(np.ones(len(values)))

    def fold(self, values: Floats) -> Floats:
        """A bilinear form's values on `pattern`, from those on `dof_pattern`."""
        return self.pattern.fold(values) if isinstance(self.pattern, FoldedPattern) else values

    def labels(self) -> Indices:
        """A number for each owned unknown that is the same on any number of ranks."""
        return node_labels(self._space)[self.dofs]

    def has_seams(self, seams: list[Seam]) -> bool:
        return len(seams) == len(self.seams) and all(
            new.accounts == old.accounts and np.array_equal(new.pairs, old.pairs)
            for new, old in zip(seams, self.seams)
        )


def _originals(dofs: Indices, seams: list[Seam]) -> Indices:
    """Each global dof, moved to the lower side of every seam. So all corners become one."""
    dofs = dofs.copy()
    for seam in seams:
        lower, upper = seam.pairs[:, np.argsort(seam.pairs[1])]
        moved = np.isin(dofs, upper)
        dofs[moved] = lower[np.searchsorted(upper, dofs[moved])]
    return dofs
