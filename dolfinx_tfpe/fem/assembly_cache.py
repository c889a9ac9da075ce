"""Results that a run takes over from the run before, if all that went into them is the same."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..arrays import Floats
from ..expressions.operations import Special
from ..expressions.symbols import nodes
from ..parallel import Comm, anywhere


def digest(*things: Any) -> bytes:
    """Of arrays, texts and UFL forms. A form's covers the values of its Constants and Functions."""
    found = hashlib.sha256()
    for thing in things:
        if isinstance(thing, ufl.Form):
            found.update(digest(thing.signature(), *_inputs(thing)))
        elif isinstance(thing, np.ndarray):
            found.update(f"{thing.dtype}{thing.shape}".encode())
            found.update(np.ascontiguousarray(thing).data)
        else:
            found.update(f"{thing!r};".encode())
    return found.digest()


def _inputs(form: ufl.Form) -> list[Any]:
    found = [np.ravel(constant.value) for constant in form.constants()]
    found += [function.x.array for function in form.coefficients()]
    for integral in form.integrals():
        # To UFL's signature, all tables and special functions look alike.
        found += [node.operation.signature for node in nodes(integral.integrand(), Special)]
        tags = integral.subdomain_data()
        if hasattr(tags, "indices"):
            found += [tags.indices, tags.values]
        elif tags is not None:
            found += [np.asarray(item) for pair in tags for item in pair]
    return found


class AssemblyCache:
    """Holds the results of one run, and those of the one before until they are asked for."""

    def __init__(self, comm: Comm, earlier: "AssemblyCache | None") -> None:
        self._comm = comm
        self._earlier = {} if earlier is None else dict(earlier._results)
        self._results: dict[Any, tuple[bytes, Floats]] = {}
        self._earlier_sections = {} if earlier is None else dict(earlier._sections)
        self._sections: dict[str, AssemblyCache] = {}

    def section(self, name: str) -> "AssemblyCache":
        """With names of its own."""
        self._sections[name] = AssemblyCache(self._comm, self._earlier_sections.pop(name, None))
        return self._sections[name]

    def __call__(
        self, name: Any, key: bytes, compute: Callable[[], Floats], out: Floats | None = None
    ) -> Floats:
        """What `compute` gives, unless all ranks have a result by this name with the same key.

        It is kept in `out` if that is given, and must be changed only by another such call.
        """
        old_key, result = self._earlier.pop(name, (None, np.zeros(0)))
        if anywhere(self._comm, old_key != key):
            result = compute()
        if out is not None:
            out[:] = result
        self._results[name] = key, result if out is None else out
        return self._results[name][1]
