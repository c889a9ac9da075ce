"""What all tables share: the kinds of value, and how a wrong key is reported."""

from typing import Annotated, Any, ClassVar, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from ..errors import InputError, suggestion


def _scalar(value: Any) -> int | float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"must be a number or a formula in quotes, not {_kind(value)}")
    if isinstance(value, int) and abs(value) > 1e300:
        raise ValueError("is too large")
    return value


def _single(value: Any) -> int | float | str:
    return _scalar(value[0] if isinstance(value, list) and len(value) == 1 else value)


def _kind(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    return repr(value).lower()


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _flag(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def _label(value: Any) -> int | str:
    if type(value) not in (int, str):
        raise ValueError(f"must be a name in quotes or a whole number, not {_kind(value)}")
    return value


def _tensor(value: Any, depth: int = 2) -> Any:
    if isinstance(value, list) and value and depth:
        return [_tensor(entry, depth - 1) for entry in value]
    return _scalar(value)


Scalar = Annotated[Any, PlainValidator(_single)]
Scalars = Annotated[list[Annotated[Any, PlainValidator(_scalar)]], BeforeValidator(listed)]
Tensor = Annotated[Any, PlainValidator(_tensor)]
Label = Annotated[Any, PlainValidator(_label)]
Flag = Annotated[bool, BeforeValidator(_flag)]


def plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class TomlTable(BaseModel):
    """`section` is the name of a table at the top of the file."""

    section: ClassVar[str] = ""
    model_config = ConfigDict(defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError(f"must be a table, not {_kind(given)}")
        table = {}
        for key, value in given.items():
            name = "alpha" if key == "α" else plain_key(key)
            if name not in cls.model_fields:
                home = section_of(name)
                hint = f"It belongs in [{home}]" if home else suggestion(key, cls.model_fields)
                raise InputError(f"is not a known key. {hint}", key)
            if name in table:
                raise InputError("is given twice", key)
            table[name] = value
        return table


_T = TypeVar("_T", bound=TomlTable)


def validate(model: type[_T], given: Any, prefix: str) -> _T:
    try:
        return model.model_validate(given)
    except pydantic.ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better message.
        error = min(failure.errors(), key=lambda error: error["type"] == "missing")
    place = [prefix, *(part for part in error["loc"] if isinstance(part, str))]
    reason = (
        "is missing" if error["type"] == "missing" else error["msg"].replace("Input should", "must")
    )
    cause = error.get("ctx", {}).get("error")
    if error["type"] == "missing" and len(place) == 2 and not prefix:
        reason += ": a problem file needs the tables [equation], [mesh] and [time]"
    elif error["type"].startswith("bool_"):
        reason = f"must be true or false, not {_kind(error['input'])}"
    elif error["type"] == "string_type":
        reason = f"must be text in quotes, not {_kind(error['input'])}"
    elif error["type"] == "dict_type":
        reason = f"must be a table, not {_kind(error['input'])}"
    elif isinstance(cause, InputError):
        place, reason = [*place, cause.key or ""], cause.reason
    elif cause is not None:
        reason = str(cause)
    raise InputError(reason, ".".join(filter(None, place)))


def section_of(key: str | None) -> str | None:
    """The table at the top of a file that has this key. Of two, the later one in the alphabet."""
    kinds = TomlTable.__subclasses__()
    return max((kind.section for kind in kinds if key in kind.model_fields), default="") or None
