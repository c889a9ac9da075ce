"""Prior densities of the parameters, each cut off at the parameter's bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, finite_number, one_of, positive_number, suggestion
from .coordinates import Coordinates, Values

_FORMS = 'must be "uniform", "log_uniform", { normal = [mean, sd] } or { lognormal = [mu, sigma] }'


@dataclass(frozen=True)
class Prior:
    """A density that is normal in the parameter or its logarithm. An infinite width is uniform."""

    is_logarithmic: bool = False
    centre: float = 0.0
    width: float = math.inf

    def log_density(self, value: float) -> float:
        """Up to a constant."""
        if self.is_logarithmic and value <= 0:
            return -math.inf
        x = math.log(value) if self.is_logarithmic else value
        return -(((x - self.centre) / self.width) ** 2) / 2 - self.is_logarithmic * x

    def is_proper(self, low: float, high: float) -> bool:
        lowest = 0 if self.is_logarithmic else -math.inf
        return self.width < math.inf or lowest < low < high < math.inf


class Priors:
    """The priors of all free parameters. `warnings` names those that cannot be normalised."""

    def __init__(self, given: Mapping[str, Any], coordinates: Coordinates) -> None:
        for name in given:
            if name not in coordinates.names:
                hint = suggestion(name, coordinates.names)
                raise InputError(f"is not a free parameter. {hint}", f"fit.priors.{name}")
        self._priors, self.warnings = {}, []
        for name, (_, low, high) in coordinates.given.items():
            key = f"fit.priors.{name}"
            prior = self._priors[name] = _prior(given.get(name, "uniform"), key)
            if prior.is_logarithmic and low < 0:
                raise InputError(
                    f"is for a positive parameter, but the lower bound is {low:g}", key
                )
            if not prior.is_proper(low, high):
                self.warnings.append(
                    f"the prior of {name}, {'log-' * prior.is_logarithmic}uniform on [{low:g}, "
                    f"{high:g}], cannot be normalised, so there is a posterior only if the data "
                    f"confine {name}. Narrow its bounds, or give it a prior in [fit.priors]."
                )

    def log_density(self, values: Values) -> float:
        return sum(prior.log_density(values[name]) for name, prior in self._priors.items())


def _prior(given: Any, key: str) -> Prior:
    if isinstance(given, str):
        return Prior(one_of(given, key, ["uniform", "log_uniform"]) == "log_uniform")
    try:
        ((kind, (centre, width)),) = given.items()
    except (AttributeError, TypeError, ValueError):
        raise InputError(_FORMS, key) from None
    is_logarithmic = one_of(kind, key, ["normal", "lognormal"]) == "lognormal"
    return Prior(is_logarithmic, finite_number(centre, key), positive_number(width, key))
