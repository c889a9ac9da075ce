"""A problem's weak form, checked, and sorted by where the balance of mass books each term."""

from collections.abc import Sequence

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Zero

from ..errors import InputError
from ..expressions.symbols import Clock, Expr, terminals
from ..model.boundaries import Mobile, Value
from ..model.data import Data
from ..model.forms import WeakForm
from ..model.problem import Problem
from ..parallel import total, user_code
from .edge_forms import check_positive
from .mass_balance import DECAY, REACTION


def nonzero(form: ufl.Form) -> ufl.Form:
    return ufl.Form([i for i in form.integrals() if not isinstance(i.integrand(), Zero)])


def _check_linear(forms: Sequence[ufl.Form], u: Expr, v: Expr) -> None:
    """The compiler would find out too, but raises what no `except Exception` catches."""
    for name, form in zip(("mass", "operator", "reaction", "load"), map(nonzero, forms)):
        arguments = (v,) if name == "load" else (v, u)
        try:
            check_form_arity(expand_derivatives(form), arguments)
            if form.integrals() and form.arguments() != arguments:
                raise ArityMismatch
        except ArityMismatch:
            wanted = "linear in v alone" if name == "load" else "linear in each of its arguments"
            reason = f"has a term in `{name}` that is not {wanted}: the equation must be linear"
            raise InputError(reason, "form") from None


class Terms:
    """The terms of the weak form, as UFL forms.

    Attributes:
        form: The `WeakForm`.
        mass, load: M and G(t).
        operator: B(t) under None, and the reaction, if there is one, under its account.
            The positive scheme takes from B only its terms on the boundary.
        losing: The accounts that an integral of `operator` is booked to.
        removed: The names of the accounts that follow those of the boundaries.
        joins_cells: Whether there are integrals on interior facets.
        widest: A form that has an entry wherever any of the others has.
    """

    def __init__(self, problem: Problem, data: Data) -> None:
        u, v = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
        with user_code(data.mesh.comm, "form"):
            self.form = form = problem.form(data)
            forms = form.mass(u, v), form.operator(u, v), form.reaction(u, v), form.load(v)
        self.mass, operator, reaction, self.load = (nonzero(data.ds.by_part(f)) for f in forms)
        if problem.form is not WeakForm:
            _check_linear(forms, u, v)
        if any(terminals(integral.integrand(), Clock) for integral in self.mass.integrals()):
            raise InputError("the mass matrix must not depend on time", "form")
        if problem.positive:
            check_positive(problem)
            operator = ufl.Form(operator.integrals_by_type("exterior_facet"))
        self.operator: dict[int | None, ufl.Form] = {None: operator}
        self.losing = sorted(
            {i.subdomain_id() for i in operator.integrals_by_type("exterior_facet")}
        )
        self.removed = []
        if reaction.integrals():
            self.operator[len(data.parts)] = reaction
            self.losing.append(len(data.parts))
            self.removed.append(REACTION)
        if any(material.decay != 0 for material in problem.materials):
            self.removed.append(DECAY)
        bilinear = self.mass, operator, reaction
        self.joins_cells = any(form.integrals_by_type("interior_facet") for form in bilinear)
        self.widest = self.mass
        if self.joins_cells:
            self.widest += ufl.avg(u) * ufl.avg(v) * data.dS
        self._check(problem)

    def _check(self, problem: Problem) -> None:
        mesh, is_dg = problem.mesh, problem.family == "DG"
        if is_dg and not self.joins_cells:
            raise InputError("DG elements need a form with terms on interior facets", "family")
        ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
        if self.joins_cells and mesh.comm.size > 1 and not total(mesh.comm, ghosts):
            raise InputError("terms on interior facets need GhostMode.shared_facet", "mesh")
        for index, part in enumerate(problem._data.parts if is_dg else ()):
            if isinstance(part.condition, Value | Mobile) and index not in self.losing:
                kind = type(part.condition).__name__
                reason = f"DG elements fix no dofs: the form must impose it on boundaries({kind})"
                raise InputError(reason, f"boundary.{part.name}")
