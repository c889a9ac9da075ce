"""The tables and keys of a problem file. The API checks the values themselves."""

from typing import Annotated, Any

from pydantic import BeforeValidator, WrapValidator

from .data_file import DataFile
from .keys import Flag, Label, Scalar, Scalars, Tensor, TomlTable, listed
from .mesh_table import Mesh

# A table is a range of times, which is checked as it is read.
Times = Annotated[
    Scalars, WrapValidator(lambda given, check: given if isinstance(given, dict) else check(given))
]


class Start(TomlTable):
    point: Scalars | None = None
    weight: Scalar = None
    random: Scalar = None
    values: Scalars | None = None


class Wall(TomlTable):
    value: Scalar = None
    mobile: Scalar = None
    inflow: Scalar = None
    robin: Scalar = None
    ambient: Scalar = None


class PointSource(TomlTable):
    point: Scalars
    rate: Scalar = 1


class Region(TomlTable):
    where: Scalar = None
    alpha: Scalar = None
    memory: Scalar = None
    decay: Scalar = None
    age: Scalar = None
    diffusivity: Tensor = None
    friction: Scalar = None
    force: Scalars | None = None
    reaction: Scalar = None
    source: Scalar = None
    initial: Scalar = None


class Source(DataFile):
    """An entry in [tables] that names a file of columns."""

    columns: Annotated[list[Label], BeforeValidator(listed)] = [None, None]


class GridSource(TomlTable):
    """An entry in [tables] that names an image, an array or a NetCDF file."""

    file: str
    lower: Scalars | None = None
    upper: Scalars | None = None
    variable: str | None = None
    channel: str | None = None
    missing: Scalars | None = None


class Observable(TomlTable):
    integral: Scalar = None
    mean: Scalar = None
    value: Scalar = None
    on: Label = None
    at: Scalars | None = None


class Equation(TomlTable):
    section = "equation"
    alpha: Scalar = None
    memory: Scalar = None
    decay: Scalar = None
    age: Scalar = None
    reaction: Scalar = None
    initial: Any = None
    force: Scalars | None = None
    potential: Scalar = None
    diffusivity: Tensor = 1
    friction: Scalar = 1
    source: Any = None
    flux_source: Scalars | None = None
    exact: Scalar = None
    projection: str = "interpolation"


class Time(TomlTable):
    section = "time"
    end: Scalar = None
    tolerance: Scalar = None
    steps: Scalar = None
    grading: Scalar = None
    grid: Scalars | None = None
    stages: Scalar = 3
    history: str = "fast"
    source_points: Scalar = None
    breakpoints: Scalars | None = None
    max_step: Scalar = None
    space: str | None = None
    method: str | None = None


class CurvesTable(TomlTable):
    columns: Annotated[list[str], BeforeValidator(listed)]
    times: Times
    tolerance: Scalar = 1e-4
    floor: Scalar = 1e-3


class Results(TomlTable):
    section = "output"
    times: Times | None = None
    probes: Annotated[list[Scalars], BeforeValidator(listed)] = []
    quantities: Annotated[list[str], BeforeValidator(listed)] = ["u"]
    fields: str = "vtk"
    plots: Flag = True
    checkpoint: Flag = True
    checkpoint_seconds: Scalar = None


class Document(TomlTable):
    parameters: dict[str, Scalar] = {}
    equation: Equation
    mesh: Mesh
    boundary: dict[str, Any] = {}
    regions: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    observables: dict[str, Any] = {}
    fit: dict[str, Any] = {}
    time: Time = Time()
    curves: CurvesTable | None = None
    solver: dict[str, Any] = {}
    output: Results = Results()
