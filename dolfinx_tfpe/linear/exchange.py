"""Reading from, and adding to, entries of a vector that any rank may own."""

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import Comm


def first_indices(comm: Comm, size: int) -> Indices:
    """Where each rank's share of a vector starts, and where the last one ends."""
    return np.cumsum([0, *comm.allgather(size)], dtype=np.int64)


def send(comm: Comm, ranks: Indices, items: Indices) -> tuple[Indices, Indices, Indices]:
    """Give each item to its rank: what arrived, how much from each rank, and the order sent."""
    order = np.argsort(ranks, kind="stable")
    ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
    arrived = comm.alltoall(np.split(items[order], ends[:-1]))
    return np.concatenate(arrived), np.array([len(part) for part in arrived]), order


class Exchange:
    """A gather and scatter of the entries at the global `indices` of a distributed vector.

    This rank owns `size` entries. The indices may repeat, and may be its own. All methods are
    collective.
    """

    def __init__(self, comm: Comm, size: int, indices: Indices) -> None:
        self._comm, self._size = comm, size
        starts = first_indices(comm, size)
        owners = np.searchsorted(starts, indices, side="right") - 1
        is_far = owners != comm.rank
        self._near = np.where(is_far, size, indices - starts[comm.rank])
        far = np.flatnonzero(is_far)
        asked, self._asked_counts, order = send(comm, owners[far], indices[far])
        self._asked, self._far = asked - starts[comm.rank], far[order]
        self._far_counts = np.bincount(owners[far], minlength=comm.size)

    def read(self, owned: Floats) -> Floats:
        """vector[indices]."""
        values = owned.take(self._near, mode="clip") if self._size else np.empty(len(self._near))
        if self._comm.size > 1:
            values[self._far] = self._swap(owned[self._asked], self._asked_counts, self._far_counts)
        return values

    def add(self, values: Floats) -> Floats:
        """The owned entries of a zero vector, after every rank's vector[indices] += values."""
        # Without any values, NumPy counts in integers.
        sums = np.bincount(self._near, values, self._size + 1)[:-1].astype(float, copy=False)
        if self._comm.size > 1:
            arrived = self._swap(values[self._far], self._far_counts, self._asked_counts)
            np.add.at(sums, self._asked, arrived)
        return sums

    def _swap(self, values: Floats, sent: Indices, received: Indices) -> Floats:
        arrived = np.empty(received.sum())
        self._comm.Alltoallv([np.asarray(values, dtype=float), sent], [arrived, received])
        return arrived
