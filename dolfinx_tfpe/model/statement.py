"""A problem as the user states it, before anything is built from it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx

from .quantities import Quantity


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `Problem`, which documents them."""

    mesh: dolfinx.mesh.Mesh
    _: KW_ONLY
    alpha: Any = None
    memory: Any = None
    decay: Any = 0.0
    age: float | None = None
    reaction: Any = None
    initial: Any = 0.0
    projection: str = "interpolation"
    force: Any = None
    potential: Any = None
    diffusivity: Any = 1.0
    friction: Any = 1.0
    source: Any = None
    flux_source: Any = None
    exact: Any = None
    boundary: Mapping[Any, Any] = field(default_factory=dict)
    facets: Any = None
    regions: Mapping[Any, Mapping[str, Any]] = field(default_factory=dict)
    cell_groups: Any = None
    coordinates: str = "cartesian"
    observables: Mapping[str, Quantity] = field(default_factory=dict)
    functionals: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    update: Callable[[float], object] | None = None
    degree: int = 1
    family: str = "Lagrange"
    quadrature_degree: int | None = None
    positive: bool = False
