"""The measures of forms. Within a form, a boundary's id is its place among the parts."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from ..errors import InputError
from ..expressions.symbols import Expr
from ..meshes.groups import by_label
from .boundaries import BoundaryPart


class WeightedMeasure(ufl.Measure):
    """Multiplies what it integrates by `weight`, such as 2πr."""

    def __init__(self, weight: Expr, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.weight = weight

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return super().__rmul__(integrand * self.weight)

    def reconstruct(self, *arguments: Any, **options: Any) -> "WeightedMeasure":
        plain = super().reconstruct(*arguments, **options)
        return WeightedMeasure(
            self.weight,
            plain.integral_type(),
            domain=plain.ufl_domain(),
            subdomain_id=plain.subdomain_id(),
            metadata=plain.metadata(),
            subdomain_data=plain.subdomain_data(),
        )


class BoundaryMeasure(WeightedMeasure):
    """Call it with a boundary's name or number, or with a tuple of them."""

    def __init__(
        self, weight: Expr, mesh: dolfinx.mesh.Mesh, parts: list[BoundaryPart], rule: Any
    ) -> None:
        facets = np.concatenate([np.zeros(0, np.int32), *(part.facets for part in parts)])
        places = np.repeat(np.arange(len(parts), dtype=np.int32), [len(p.facets) for p in parts])
        order = np.argsort(facets)
        tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets[order], places[order])
        super().__init__(weight, "ds", mesh, metadata=rule, subdomain_data=tags)
        self._parts = parts

    def __call__(self, subdomain_id: Any = None, **options: Any) -> ufl.Measure:
        if subdomain_id is None:
            return super().__call__(**options)
        labels = subdomain_id if isinstance(subdomain_id, tuple) else (subdomain_id,)
        places = (self._parts.index(by_label(label, self._parts, "form")) for label in labels)
        return super().__call__(tuple(places), **options)

    def part(self, place: int) -> ufl.Measure:
        return super().__call__(place)

    def by_part(self, form: ufl.Form) -> ufl.Form:
        """With each integral on the boundary split up, so that its flux is booked to one part."""
        integrals, tags = [], self.subdomain_data()
        for integral in form.integrals():
            where = integral.subdomain_id()
            if integral.integral_type() != "exterior_facet":
                integrals.append(integral)
            elif where == "everywhere" or integral.subdomain_data() is tags:
                places = range(len(self._parts)) if where == "everywhere" else np.ravel(where)
                integrals += [
                    integral.reconstruct(subdomain_id=int(place), subdomain_data=tags)
                    for place in places
                ]
            else:
                reason = "must use data.ds(name) for a boundary. Pass your tags as `facets`."
                raise InputError(reason, "form")
        return ufl.Form(integrals)
