"""The tables and keys of a problem file. The API checks the values themselves."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from ..errors import InputError, one_of, suggestion

# PETSc also has options that load libraries, run Python, read files and write them.
SOLVER_CHOICES = {
    "ksp_type": "gmres fgmres lgmres dgmres bcgs bcgsl ibcgs cgs tfqmr bicg gcr cg minres "
    "richardson chebyshev preonly",
    "pc_type": "lu cholesky ilu icc jacobi bjacobi sor asm gamg hypre redundant none",
    "pc_factor_mat_solver_type": "petsc mumps superlu superlu_dist umfpack klu",
    "pc_factor_mat_ordering_type": "natural nd rcm qmd amd 1wd",
    "pc_factor_shift_type": "none nonzero positive_definite inblocks",
    "pc_gamg_type": "agg classical",
    "pc_hypre_type": "boomeramg euclid pilut parasails",
    "ksp_pc_side": "left right",
    "ksp_norm_type": "preconditioned unpreconditioned natural",
}
SOLVER_NUMBERS = """ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_gmres_restart ksp_richardson_scale
    pc_factor_levels pc_factor_fill pc_asm_overlap pc_sor_omega pc_sor_its pc_gamg_threshold
    pc_gamg_agg_nsmooths pc_gamg_coarse_eq_limit pc_gamg_aggressive_coarsening pc_mg_levels
    pc_hypre_boomeramg_strong_threshold mat_mumps_icntl_7 mat_mumps_icntl_14 mat_mumps_cntl_1"""
SOLVER_FLAGS = "ksp_monitor ksp_monitor_true_residual ksp_converged_reason ksp_view"
SOLVER_PREFIXES = ("stage_", "sub_", "mg_levels_", "mg_coarse_")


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


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _flag(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def _tensor(value: Any, depth: int = 2) -> Any:
    if isinstance(value, list) and value and depth:
        return [_tensor(entry, depth - 1) for entry in value]
    return _scalar(value)


Scalar = Annotated[Any, PlainValidator(_single)]
Scalars = Annotated[list[Annotated[Any, PlainValidator(_scalar)]], BeforeValidator(_listed)]
Tensor = Annotated[Any, PlainValidator(_tensor)]
Flag = Annotated[bool, BeforeValidator(_flag)]


def plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class Table(BaseModel):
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
                homes = [home for home, kind in TABLES.items() if name in kind.model_fields]
                hint = f"It belongs in [{homes[0]}]" if homes else suggestion(key, cls.model_fields)
                raise InputError(f"is not a known key. {hint}", key)
            if name in table:
                raise InputError("is given twice", key)
            table[name] = value
        return table


class Start(Table):
    point: Scalars | None = None
    weight: Scalar = None
    random: Scalar = None
    values: Scalars | None = None


class Wall(Table):
    value: Scalar = None
    inflow: Scalar = None
    robin: Scalar = None


class Equation(Table):
    alpha: Scalar
    initial: Any
    force: Scalars | None = None
    potential: Scalar = None
    diffusivity: Tensor = 1
    friction: Scalar = 1
    source: Scalar = None
    flux_source: Scalars | None = None
    exact: Scalar = None
    projection: str = "interpolation"


class Mesh(Table):
    lower: Scalars | None = None
    upper: Scalars | None = None
    cells: Scalars | None = None
    cell_type: str | None = None
    nodes: Scalars | None = None
    file: str | None = None
    degree: Scalar = 1
    quadrature_degree: Scalar = None


class Time(Table):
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


class Results(Table):
    times: Scalars | None = None
    probes: Annotated[list[Scalars], BeforeValidator(_listed)] = []
    fields: str = "vtk"
    plots: Flag = True
    checkpoint: Flag = True
    checkpoint_seconds: Scalar = None


class Document(Table):
    parameters: dict[str, Scalar] = {}
    equation: Equation
    mesh: Mesh
    boundary: dict[str, Any] = {}
    time: Time
    solver: dict[str, Any] = {}
    output: Results = Results()


TABLES: dict[str, type[Table]] = {
    "equation": Equation,
    "mesh": Mesh,
    "time": Time,
    "output": Results,
}


def solver_option(key: str, value: Any) -> tuple[str, str | float | None] | None:
    """A PETSc option that is known to do nothing but steer the solver. None if switched off."""
    name = base = plain_key(key.lstrip("-"))
    while base.startswith(SOLVER_PREFIXES):
        base = next(base.removeprefix(p) for p in SOLVER_PREFIXES if base.startswith(p))
    where = f"solver.{key}"
    if base in SOLVER_CHOICES:
        return name, one_of(value, where, SOLVER_CHOICES[base].split())
    if base in SOLVER_FLAGS.split():
        if str(value).lower() not in ("true", "false", ""):
            raise InputError("must be true or false: a problem file cannot name a viewer", where)
        return None if str(value).lower() == "false" else (name, None)
    if base not in SOLVER_NUMBERS.split():
        known = [*SOLVER_CHOICES, *SOLVER_NUMBERS.split(), *SOLVER_FLAGS.split()]
        raise InputError(
            f"is not an option that a problem file may set. {suggestion(base, known)}", where
        )
    try:
        number = float(str(value))
    except ValueError:
        number = -1.0
    if not 0 <= number < 1e100:
        raise InputError(f"must be a number that is not negative, not {value!r}", where)
    return name, int(number) if number == int(number) else number
