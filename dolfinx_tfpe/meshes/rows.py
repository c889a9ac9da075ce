"""Cells and facets as rows of node numbers, which are the same in any order."""

import numpy as np

from ..arrays import Indices


def row_keys(rows: Indices) -> Indices:
    """A number for each row, equal for rows with the same nodes, and in lexicographic order."""
    keys, base = np.zeros(len(rows), dtype=np.int64), int(rows.max(initial=0)) + 1
    for column in np.sort(rows, axis=1).T:
        if int(keys.max(initial=0)) >= np.iinfo(np.int64).max // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct(rows: Indices) -> Indices:
    """Each row where it first comes."""
    return rows[np.sort(np.unique(row_keys(rows), return_index=True)[1])]


def find_rows(table: Indices, wanted: list[Indices]) -> list[Indices]:
    """For each array of wanted rows, their places in the table, or −1."""
    if not wanted:
        return []
    keys = row_keys(np.concatenate([table, *wanted]))
    known, asked = keys[: len(table)], keys[len(table) :]
    order = np.argsort(known)
    places = order[np.searchsorted(known[order], asked).clip(max=len(table) - 1)]
    ends = np.cumsum([len(rows) for rows in wanted[:-1]], dtype=int)
    return np.split(np.where(known[places] == asked, places, -1), ends)
