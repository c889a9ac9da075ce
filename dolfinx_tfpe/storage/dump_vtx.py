"""A script that copies an ADIOS2 series to standard output, as one .npy array after another.

On a damaged series ADIOS2 may crash or wait for ever, so it is kept in a process of its own.
Usage: python dump_vtx.py SERIES SECONDS NAME...
The arrays are the times, the names found, VTK's type of cell, the cells, the points, and then
for each time each field. The process ends if one time takes more than SECONDS.
"""

import io
import signal
import sys
from typing import Any

import numpy as np


def send(*arrays: Any) -> None:
    for array in arrays:
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        sys.stdout.buffer.write(content.getvalue())
    sys.stdout.buffer.flush()


def dump(path: str, seconds: str, *wanted: str) -> None:
    import adios2

    signal.alarm(int(seconds))
    with adios2.FileReader(path) as file:
        steps = file.all_blocks_info("step")

        def by_rank(name: str, step: int = 0) -> list[np.ndarray]:
            ranks = range(len(steps[step]))
            return [file.read(name, block_id=rank, step_selection=[step, 1]) for rank in ranks]

        names = [name for name in wanted if name in file.available_variables()]
        send([by_rank("step", step)[0].ravel()[0] for step in range(len(steps))], names)
        points = by_rank("geometry")
        firsts = np.cumsum([0, *map(len, points)])
        cells = np.vstack([own[:, 1:] + n for own, n in zip(by_rank("connectivity"), firsts)])
        # Each rank has written its neighbours' nearest cells too.
        labels = np.concatenate(by_rank("vtkOriginalPointIds")).ravel()
        cells = cells[np.unique(labels[cells], axis=0, return_index=True)[1]]
        send(by_rank("types")[0].ravel()[0], cells, np.vstack(points))
        for step in range(len(steps)):
            signal.alarm(int(seconds))
            send(*(np.vstack(by_rank(name, step)) for name in names))


if __name__ == "__main__":
    dump(*sys.argv[1:])
