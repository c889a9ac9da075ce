"""The regions and boundaries that an observable can be `on`, and their measures."""

from collections.abc import Sequence
from contextlib import suppress

import dolfinx
import numpy as np
import ufl

from ..errors import InputError
from ..expressions.symbols import Expr, Parameter
from ..meshes.groups import CellGroup, FacetGroup, Group, by_label
from ..model.boundaries import check_on_boundary
from ..model.data import Data
from ..model.measures import WeightedMeasure
from ..model.regions import FormulaRegion
from ..parallel import anywhere, total
from .quadrature import CompiledForm


def integral_on(data: Data, e: Expr, group: CellGroup | FacetGroup | None, key: str) -> ufl.Form:
    inside = group.choose(e, 0) if isinstance(group, FormulaRegion) else e
    return inside * _measure_on(data, group, key)


def size_of(data: Data, group: CellGroup | FacetGroup, key: str) -> float:
    form = CompiledForm(data, integral_on(data, Parameter(data.mesh, 1.0), group, key))
    return float(total(data.mesh.comm, form.scalar()))


def _measure_on(data: Data, group: CellGroup | FacetGroup | None, key: str) -> ufl.Measure:
    """Over all of a group of cells or a boundary, even where it overlaps others."""
    if group is None or isinstance(group, FormulaRegion):
        return data.dx
    mesh, dimension = data.mesh, data.mesh.topology.dim
    if isinstance(group, CellGroup):
        if not anywhere(mesh.comm, len(group.cells) > 0):
            raise InputError(f"'{group.name}' has no cells in the mesh", key)
        kind, entities = "dx", group.cells
    else:
        check_on_boundary(mesh, group, key)
        kind, entities, dimension = "ds", group.facets, dimension - 1
    tags = dolfinx.mesh.meshtags(mesh, dimension, np.unique(entities).astype(np.int32), 1)
    rule = data.dx.metadata()
    return WeightedMeasure(data.volume, kind, mesh, 1, metadata=rule, subdomain_data=tags)


def group_of(data: Data, label: str | int, key: str) -> CellGroup | FacetGroup:
    """A mesh file numbers regions and boundaries apart, so a label may need to say which it is."""
    names = {group.name for group in data.facet_groups}
    walls = [*data.facet_groups, *(part for part in data.parts if part.name not in names)]
    table, dot, rest = str(label).strip().partition(".")
    both: list[CellGroup | FacetGroup] = [*data.regions.groups, *walls]
    if dot and all(label != group.name for group in both):
        if table.lower() in ("regions", "region"):
            return data.regions.find(rest, key)
        if table.lower() == "boundary":
            return by_label(rest, walls, key, mesh=data.mesh)
    if _fits(label, data.regions.groups) and _fits(label, walls):
        cure = f'write "regions.{label}" or "boundary.{label}"'
        raise InputError(f"'{label}' is both a region and a boundary: {cure}", key)
    return by_label(label, both, key, kind="region or boundary")


def _fits(label: str | int, groups: Sequence[Group]) -> bool:
    with suppress(InputError):
        return bool(by_label(label, groups, ""))
    return False
