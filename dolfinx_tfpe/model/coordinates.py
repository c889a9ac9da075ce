"""What a mesh stands for: itself, a body of revolution, a ball, or a surface in space."""

import math
from typing import Any

import dolfinx
import ufl

from ..errors import InputError, one_of
from ..expressions.symbols import Expr
from .sides import Box

# The dimensions that the mesh may have.
_DIMENSIONS = {"cartesian": (1, 2, 3), "cylindrical": (1, 2), "spherical": (1,)}


def check_coordinates(given: object, mesh: dolfinx.mesh.Mesh) -> str:
    coordinates = one_of(given, "coordinates", _DIMENSIONS)
    if coordinates == "cartesian":
        return coordinates
    if mesh.geometry.dim not in _DIMENSIONS[coordinates]:
        wanted = " or ".join(f"{d}D" for d in _DIMENSIONS[coordinates])
        reason = f'"{coordinates}" needs a mesh in {wanted}, and this is in {mesh.geometry.dim}D'
        raise InputError(reason, "coordinates")
    box = Box.around(mesh)
    if box.lower[0] < -box.slack[0]:
        reason = f'"{coordinates}" makes x the radius, but the mesh reaches x = {box.lower[0]:g}'
        raise InputError(f"{reason}. Mesh only the part where x ≥ 0.", "coordinates")
    return coordinates


def volume_weight(coordinates: str, radius: Any) -> Any:
    """The true volume for each unit of the mesh's. The radius may be an array too."""
    if coordinates == "cartesian":
        return 1
    return 2 * math.pi * radius if coordinates == "cylindrical" else 4 * math.pi * radius**2


def is_surface(mesh: dolfinx.mesh.Mesh) -> bool:
    return mesh.topology.dim < mesh.geometry.dim


def tangential(mesh: dolfinx.mesh.Mesh, vector: Expr) -> Expr:
    """The part of a vector that lies along the mesh."""
    if not is_surface(mesh) or isinstance(vector, ufl.classes.Zero):
        return vector
    return ufl.dot(ufl.Jacobian(mesh), ufl.dot(ufl.JacobianInverse(mesh), vector))
