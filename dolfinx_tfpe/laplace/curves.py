"""Curves by inversion. Nodes and vectors are added until the errors meet the tolerance."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from ..expressions.symbols import Expr
from ..fem.system import SemidiscreteSystem
from ..fractional.inversion import NODE_COUNTS, NotInvertible, Tables, nodes_of
from ..linear.basis import CAPACITY, Outgrown
from ..linear.options import Options
from .basis_plan import NO_BASIS, BasisPlan, typical_s
from .evaluation import Evaluation, RowValues, WeightCache
from .inputs import response_to, time_factors
from .planned_model import PlannedModel
from .readout import Readout
from .request import CurveRequest, peaks_of
from .transformed import steady_operator, transform

# These nodes of an interval show how a memory varies from place to place.
SAMPLED_NODES = [0, 2, 5, 12, 30, 80, 191]
# A frozen plan is adapted for one call, if its errors are this many times what is allowed.
MOST_FROZEN_EXCESS = 100.0
# Errors below this share of a curve's peak may be rounding.
NEAR_ROUNDING = 1e-8
# Near rounding, a band is given up when so many extensions in a row have not halved its error.
PATIENCE = 2
# The relative error of the densities that the diagnostics see.
DENSITY_TOLERANCE = 3e-3


@dataclass(frozen=True)
class InversionPlan:
    """The choices of one inversion, which can be repeated for other parameters.

    Attributes:
        levels: The index in `NODE_COUNTS` of each interval that has more than the fewest nodes.
    """

    basis: BasisPlan
    levels: Mapping[int, int]


class Estimate(NamedTuple):
    """Curves, their errors, and the rows that they were made from."""

    table: Floats
    errors: Floats
    rows: RowValues


class InvertedCurves:
    """Gives the curves of steady systems, and starts from the plan that served the last one."""

    def __init__(self, options: Options) -> None:
        self._options, self._weight_cache = options, WeightCache()
        self._plan: InversionPlan | None = None
        self._planned: PlannedModel | None = None
        self._used = InversionPlan(NO_BASIS, {})

    def __call__(
        self, system: SemidiscreteSystem, request: CurveRequest, is_frozen: bool = False
    ) -> tuple[Floats, Floats]:
        """The table of curves and its errors. Raises `NotInvertible` if steps must serve."""
        readout, factors = Readout(system, request), steady_operator(system)
        inputs = InputResponses(system, readout.times)
        transformed, accuracy = (
            transform(system, factors, inputs.samples),
            request.tolerance * request.floor,
        )
        self._planned = planned = PlannedModel(transformed, self._options, accuracy, self._planned)
        try:
            inversion, plan = Inversion(planned, readout, inputs, self._weight_cache), self._plan
            if plan and is_frozen:
                self._used, (table, errors, _) = plan, inversion.estimate(plan)
                if request.excess(table, errors).max() <= MOST_FROZEN_EXCESS:
                    return table, errors
            rates = inversion.rates()
            if not (plan and plan.basis.suits(rates)):
                plan = InversionPlan(BasisPlan.for_rates(rates, inputs.last), {})
            self._used, (table, errors, _) = inversion.adapt(plan)
        except Outgrown:
            raise NotInvertible(f"the basis would need more than {CAPACITY} vectors") from None
        except np.linalg.LinAlgError:
            raise NotInvertible("the reduced model is singular") from None
        finally:
            planned.release()
        if not is_frozen:
            self._plan = self._used
        return table, errors

    def densities(self, times: Floats) -> list[Floats]:
        """The nodal u of the last system at a few of its times, with the last one among them.

        They are good enough for the diagnostics. There are none if the basis cannot hold them.
        """
        assert self._planned is not None
        planned, system = self._planned, self._planned.transformed.system
        readout = Readout(system, CurveRequest(times, ("min",), 1.0, 1.0))
        planned.reopen()
        try:
            inversion = Inversion(planned, readout, InputResponses(system, times), WeightCache())
            return readout.densities(inversion.settled_rows(self._used))
        except (NotInvertible, Outgrown, np.linalg.LinAlgError):
            return []
        finally:
            planned.release()


class InputResponses:
    """The `Response` to each time factor a(t) of the data, and the intervals that those read."""

    def __init__(self, system: SemidiscreteSystem, times: Floats) -> None:
        self.last = float(times.max())
        self.responses = {a: response_to(a, system, times) for a in time_factors(system)}

    def intervals(self, factors: Iterable[Expr | None]) -> list[int]:
        return sorted(set().union(*(self.responses[a].intervals(self.last) for a in factors)))

    def samples(self) -> Complexes:
        """A few nodes of every interval from the slowest to the fastest."""
        intervals = range(self.intervals(self.responses)[-1] + 2)
        return np.concatenate([nodes_of(j, 0, self.last)[SAMPLED_NODES] for j in intervals])


class Inversion:
    """The Laplace inversion of one system: by a given plan, or adapted to the tolerance."""

    def __init__(
        self,
        planned: PlannedModel,
        readout: Readout,
        inputs: InputResponses,
        weight_cache: WeightCache,
    ) -> None:
        self._planned, self._readout, self._weight_cache = planned, readout, weight_cache
        self._request, self._last = readout.request, inputs.last
        factors = [term.factor for term in planned.transformed.inputs]
        self._responses = [inputs.responses[a] for a in factors]
        self._intervals = inputs.intervals(factors)
        self._evaluation = Evaluation(planned, readout)

    def rates(self) -> dict[int, float]:
        """The typical |Φ| of each interval, in the units of the poles."""
        s = np.array([typical_s(j, self._last) for j in self._intervals], dtype=complex)
        rates = abs(self._planned.transformed.phi(s)).max(axis=0) / self._planned.stiffness
        return dict(zip(self._intervals, rates))

    def estimate(self, plan: InversionPlan) -> Estimate:
        tables = Tables({j: plan.levels.get(j, 0) for j in self._intervals}, self._last)
        with np.errstate(all="ignore"):
            rows = self._evaluation(plan.basis, tables, self._weight_cache(self._responses, tables))
            if not np.isfinite(rows.values).all():
                raise NotInvertible("the transform is not finite")
            table = self._readout.table(rows.values)
            errors = self._readout.errors(rows.values, table, rows.truncation + sum(rows.by_band))
        return Estimate(table, errors, rows)

    def adapt(self, plan: InversionPlan) -> tuple[InversionPlan, Estimate]:
        """Mend the largest part of the error, but finish a band before the next needs its LU."""
        history: dict[int, list[float]] = defaultdict(list)
        while True:
            table, errors, rows = found = self.estimate(plan)
            basis, current = plan.basis, plan.basis.extensions[-1][0]
            if self._request.excess(table, errors).max() <= 1:
                return plan, found
            parts = [self._excess(found, sizes) for sizes in (*rows.by_band, rows.truncation)]
            *of_bands, of_nodes = (float(part.max()) for part in parts)
            if of_bands[current] > 1 / len(parts) and of_bands[current] > of_nodes:
                band = current
            elif of_nodes > max(of_bands):
                plan = self._with_more_nodes(plan, found, parts[-1] > 1 / len(parts))
                continue
            else:
                band = int(np.argmax(of_bands))
            history[band].append(of_bands[band])
            self._check_progress(found, band, history[band])
            plan = replace(plan, basis=basis.grown(band))

    def settled_rows(self, plan: InversionPlan) -> Floats:
        """The values of the rows, from a basis that resolves the density and not just curves."""
        while True:
            rows = self.estimate(plan).rows
            sizes = np.linalg.norm(rows.values, axis=1)
            sizes = np.maximum(sizes, DENSITY_TOLERANCE**2 * sizes.max())
            excesses = [
                (np.linalg.norm(part, axis=1) - DENSITY_TOLERANCE * sizes).max()
                for part in rows.by_band
            ]
            before, after = self._planned.sizes[band := int(np.argmax(excesses))]
            if excesses[band] <= 0 or before == after:
                return rows.values
            plan = replace(plan, basis=plan.basis.grown(band))

    def _excess(self, found: Estimate, sizes: Floats) -> Floats:
        """What these errors of the rows do to the curves, in units of what is allowed.

        A peak that the basis has not found yet would make far too much of the errors before it.
        So the values count as larger by their errors.
        """
        with np.errstate(all="ignore"):
            errors = self._readout.errors(found.rows.values, found.table, sizes)
        return self._request.excess(abs(found.table) + found.errors, errors)

    def _with_more_nodes(
        self, plan: InversionPlan, found: Estimate, fails: np.ndarray
    ) -> InversionPlan:
        failing = fails.any(axis=0)[self._request.times > 0]
        read = np.array(self._intervals)[found.rows.reads[failing].any(axis=0)].tolist()
        levels = {j: plan.levels.get(j, 0) + 1 for j in read}
        if not levels or max(levels.values()) == len(NODE_COUNTS):
            raise self._failure("the curves are too sharp", found)
        return replace(plan, levels={**plan.levels, **levels})

    def _check_progress(self, found: Estimate, band: int, excesses: list[float]) -> None:
        before, after = self._planned.sizes[band]
        is_stuck = (
            len(excesses) > PATIENCE and min(excesses[-PATIENCE:]) > excesses[-PATIENCE - 1] / 2
        )
        fails = self._request.excess(found.table, found.errors) > 1
        peaks = peaks_of(found.table)[:, None]
        is_small = (found.errors < NEAR_ROUNDING * peaks)[fails].all()
        if before == after or (is_stuck and is_small):
            raise self._failure("rounding hides the smallest values", found)

    def _failure(self, cause: str, found: Estimate) -> NotInvertible:
        return NotInvertible(f"{cause}: {self._request.worst(found.table, found.errors)}")
