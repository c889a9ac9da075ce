"""The user's data as UFL expressions in x and a symbolic time."""

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Zero

from ..errors import InputError, finite_number
from ..expressions.formulas.formula import Formula
from ..expressions.grids import Grid
from ..expressions.symbols import (
    Clock,
    Expr,
    MittagLeffler,
    Parameter,
    depends_on_space,
    terminals,
)
from ..expressions.time_functions import is_factor
from ..parallel import user_code
from .boundaries import divide_boundary, facet_groups
from .conditions import Condition, Inflow, Periodic, Robin, datum_of
from .coordinates import tangential, volume_weight
from .expressions import Shape, arguments_of, describe, force_of
from .measures import BoundaryMeasure, WeightedMeasure
from .numpy_functions import interpolated
from .regions import FormulaRegion, Regions, piecewise
from .sides import periodic_axes
from .starts import Dirac, is_start
from .statement import Statement


class Coefficients:
    """The data of a problem as UFL expressions, with its boundaries and measures.

    Its time is a symbol that is never set. A run works on a copy, `Data`, with a clock of its own.

    Attributes:
        mesh, degree: The mesh and the polynomial degree.
        x, t: Position and time.
        force, diffusivity, friction, source, flux_source: F, κ, μ, g and g*. On a surface, F is
            the tangential part.
        potential: V if F = −∇V everywhere, and otherwise zero.
        reaction: The rate of loss of w.
        source_points: The point of each point source, by the key of its rate.
        follows_jumps: False only to recognise the checkpoints of versions up to 0.2, which read
            all data by one rule.
        volume: The weight 1, 2πr or 4πr², which the measures have built in.
        dx, ds, dS: Measures for cells, the boundary and interior facets. `ds("left")` is one
            boundary, by the name or number that a condition would use.
    """

    def __init__(self, problem: Statement) -> None:
        self.mesh = mesh = problem.mesh
        self.degree = problem.degree
        self.x = ufl.SpatialCoordinate(mesh)
        self.t = Clock(mesh)
        self.named: dict[str, Expr] = {}
        self._update, self.follows_jumps = problem.update, True
        self.parameters = {"alpha": problem.alpha} if isinstance(problem.alpha, float) else {}
        # A projection gains only from values between the nodes.
        self._degree_of_start = problem.degree + 2 * (problem.projection != "interpolation")
        vector, matrix = self.x.ufl_shape, self.x.ufl_shape * 2

        self.regions = Regions(mesh, problem.cell_groups, problem.regions, self._indicator)
        self.named |= self.regions.borders_of_media
        self._by_region: dict[str, dict[str, Expr]] = {}
        if "initial" in self.regions.data and is_start(problem.initial):
            key = f"regions.{next(iter(self.regions.data['initial'])).name}.initial"
            raise InputError(
                "needs a formula for the initial density elsewhere too, if only 0", key
            )

        self.potential = self.add("potential", problem.potential)
        force = self._checked("force", problem.force, (vector,))
        if depends_on_space(self.potential):
            force = self.named["potential"] = force_of(self.potential)
        if "force" in self.regions.data:
            self.potential = ufl.zero()
        if "force" in self.regions.data or problem.force is not None:
            force = self.add("force", force, vector)
        self.force = tangential(mesh, force)
        self.diffusivity = self.add("diffusivity", problem.diffusivity, (), matrix)
        self.friction = self.add("friction", problem.friction)
        self.reaction = self.add("reaction", problem.reaction)
        self._add_sources(problem.source)
        self.flux_source = self.add("flux_source", problem.flux_source, vector)
        self.exact = None if problem.exact is None else self.add("exact", problem.exact)
        self._divide_boundary(problem)

        # One rule for every integral, so that splitting a form cannot change its value.
        rule = {"quadrature_degree": problem.quadrature_degree or 2 * problem.degree + 3}
        self.coordinates = problem.coordinates
        self.volume = ufl.as_ufl(volume_weight(problem.coordinates, self.x[0]))
        self.dx = WeightedMeasure(self.volume, "dx", mesh, metadata=rule)
        self.ds = BoundaryMeasure(self.volume, mesh, self.parts, rule)
        self.dS = WeightedMeasure(self.volume, "dS", mesh, metadata=rule)

    def _add_sources(self, given: Any) -> None:
        entries = list(given) if isinstance(given, list | tuple) else [given]
        self.source_points: dict[str, Any] = {}
        for place, entry in enumerate(entries, start=1):
            if isinstance(entry, Dirac):
                key = f"source[{place}]"
                self.source_points[key] = entry.point
                if depends_on_space(self.add(key, entry.weight)):
                    raise InputError("has a rate that may depend on t, but not on the place", key)
        spread = [self._checked("source", e, ((),)) for e in entries if not isinstance(e, Dirac)]
        self.source = self.add("source", None if given is None or not spread else sum(spread))

    def _divide_boundary(self, problem: Statement) -> None:
        has_axis = problem.coordinates != "cartesian"
        self.facet_groups = facet_groups(self.mesh, problem.facets)
        self.parts = divide_boundary(self.mesh, problem.boundary, self.facet_groups, has_axis)
        self.part_data = []
        for part in self.parts:
            datum = self._parsed(f"boundary.{part.name}", datum_of(part.condition))
            is_zero = isinstance(datum, numbers.Real) and datum == 0
            self.part_data.append(self.add(f"boundary.{part.name}", None if is_zero else datum))
            if isinstance(part.condition, Robin) and part.condition.ambient is not None:
                self.add(f"boundary.{part.name}.ambient", part.condition.ambient)
        periodic = [part for part in self.parts if isinstance(part.condition, Periodic)]
        self.periodic_axes = periodic_axes(self.mesh, periodic, has_axis)

    def flux(self, w: Expr) -> Expr:
        """J = −κ ∇w + F w / μ."""
        diffusive = tangential(self.mesh, self.diffusivity * ufl.grad(w))
        return self.force * w / self.friction - diffusive

    def boundaries(self, kind: type[Condition]) -> list[tuple[Expr, ufl.Measure]]:
        """The datum and the measure of each boundary whose condition is of this kind."""
        return [
            (datum, self.ds.part(index))
            for index, (part, datum) in enumerate(zip(self.parts, self.part_data))
            if isinstance(part.condition, kind)
        ]

    @property
    def baths(self) -> list[tuple[Expr, ufl.Measure]]:
        """rate · ambient and the measure of each Robin boundary that has an ambient value."""
        return [
            (self.part_data[index] * self.named[key], self.ds.part(index))
            for index, part in enumerate(self.parts)
            if (key := f"boundary.{part.name}.ambient") in self.named
        ]

    def add(self, key: str, given: Any, *shapes: Shape) -> Expr:
        """Turn a number, callable, Function or list of them into an expression. None is zero.

        In the regions that have a datum of this key, the expression is theirs.
        """
        shapes = shapes or ((),)
        e = self._checked(key, given, shapes)
        if key in self.regions.data:
            e = self._with_regions(key, e, shapes)
        elif given is None:
            return e
        self.register(key, e)
        return e

    def _with_regions(self, key: str, elsewhere: Expr, shapes: tuple[Shape, ...]) -> Expr:
        given = {f"regions.{g.name}.{key}": datum for g, datum in self.regions.data[key].items()}
        pieces = [elsewhere, *(self._checked(name, datum, shapes) for name, datum in given.items())]
        if len({piece.ufl_shape for piece in pieces}) > 1:
            pieces = [e if e.ufl_shape else e * ufl.Identity(len(self.x)) for e in pieces]
        labels, nothing = self.regions.labels(key), ufl.zero(*pieces[0].ufl_shape)
        self._by_region[key], in_cells, by_formula = {}, list(pieces), []
        for place, (name, group) in enumerate(zip(given, self.regions.data[key]), start=1):
            if isinstance(group, FormulaRegion):
                in_cells[place] = pieces[0]
                by_formula.append((group, pieces[place]))
                self._by_region[key][name] = group.choose(pieces[place], nothing)
            else:
                is_in = ufl.eq(labels, place)
                self._by_region[key][name] = ufl.conditional(is_in, pieces[place], nothing)
        e = piecewise(labels, in_cells) if len(by_formula) < len(given) else pieces[0]
        for group, piece in by_formula:
            e = group.choose(piece, e)
        return e

    def _indicator(self, key: str, where: Any) -> Expr:
        """A condition, or a formula for one, as a number."""
        with user_code(self.mesh.comm, key):
            e = self._as_ufl(key, where)
        return self._checked(
            key, ufl.conditional(e, 1, 0) if isinstance(e, ufl.classes.Condition) else e, ((),)
        )

    def _checked(self, key: str, given: Any, shapes: tuple[Shape, ...]) -> Expr:
        if given is None:
            return ufl.zero(*shapes[0])
        given = self._parsed(key, given)
        try:
            with user_code(self.mesh.comm, key):
                e = self._as_ufl(key, given)
        except InputError as error:
            is_function = callable(given) and not isinstance(given, Formula | Grid)
            if not (is_function and key.endswith("initial")):
                raise
            e = interpolated(given, self.mesh, self._degree_of_start, error)
        if e.ufl_shape == (1,) and shapes[0] == ():
            e = e[0]
        elif e.ufl_shape == () and shapes[0] == (1,):
            e = ufl.as_vector([e])
        elif isinstance(given, numbers.Real) and given == 0 and shapes[0]:
            e = ufl.zero(*shapes[0])
        if e.ufl_shape not in shapes:
            wanted = " or ".join(map(describe, shapes))
            reason = f"must be {wanted} in {len(self.x)}D, not {describe(e.ufl_shape)}"
            raise InputError(reason, key)
        domain = self.mesh.ufl_domain()
        if any(u.function_space.mesh.ufl_domain() != domain for u in terminals(e, fem.Function)):
            raise InputError("is a Function on another mesh: interpolate it to this one", key)
        return e

    def register(self, key: str, e: Expr) -> None:
        if not all(is_factor(function.argument) for function in terminals(e, MittagLeffler)):
            raise InputError("mittag_leffler needs a scalar function of t", key)
        self.named[key] = e

    def _parsed(self, key: str, given: Any) -> Any:
        """A string as a formula, or as a number if it is one. Anything else stays as it is."""
        if not isinstance(given, str):
            return given
        formula = Formula(given, key, self.parameters, "xyz"[: len(self.x)] + "t")
        return formula if formula.number is None else formula.number

    def _as_ufl(self, key: str, given: Any) -> Expr:
        given = self._parsed(key, given)
        if isinstance(given, Expr):
            return given
        if isinstance(given, Grid):
            return given(self.x, self.t) if given.arity > len(self.x) else given(self.x)
        if callable(given):
            return self._as_ufl(key, given(*arguments_of(given, self.x, self.t)))
        if isinstance(given, list | tuple) or np.ndim(given) > 0:
            return ufl.as_tensor([self._as_ufl(key, entry) for entry in given])
        return Parameter(self.mesh, finite_number(given, key))

    def given(self, *wanted: str | type[Condition]) -> list[str]:
        """The keys of those data, or boundaries of those kinds, that are not zero.

        Point sources count as "source", and ambient values as an `Inflow`.
        """
        keys = [key for key in wanted if isinstance(key, str)]
        kinds = tuple(kind for kind in wanted if not isinstance(kind, str))
        keys += [f"boundary.{p.name}" for p in self.parts if isinstance(p.condition, kinds)]
        keys += list(self.source_points) * ("source" in wanted)
        keys += [f"boundary.{part.name}.ambient" for part in self.parts if Inflow in wanted]
        return [key for key in keys if not isinstance(self.named.get(key), Zero | None)]
