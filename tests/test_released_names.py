"""What a release made public stays. Entries are added to these lists, and never removed."""

import dataclasses
import inspect
import typing

import dolfinx_tfpe as tfpe

import pytest

from support import WELL, sets, write

# Those before the * may be passed by position. A default is kept too.
ARGUMENTS = {
    "Problem": "mesh * alpha initial=0.0 projection='interpolation' force=None potential=None "
    "diffusivity=1.0 friction=1.0 source=None flux_source=None exact=None boundary facets=None "
    "functionals update=None degree=1 family='Lagrange' form quadrature_degree=None "
    "memory=None decay=0.0 age=None reaction=None regions cell_groups=None observables "
    "coordinates='cartesian' positive=False",
    "Output": "folder * fields='vtk' plots=True checkpoint=True checkpoint_seconds=600.0 "
    "resume=False overwrite=False",
    "Dirac": "point weight=1.0 *",
    "Random": "seed *",
    "Nodal": "values *",
    "Grid": "values axes=None * lower=None upper=None image=False name='grid'",
    "Value": "value *",
    "Inflow": "rate *",
    "Mobile": "value *",
    "Robin": "rate ambient=None *",
    "WeakForm": "data *",
    "InputError": "reason key=None *",
    "Stopped": "message signal *",
    "box": "lower upper cells * cell_type=None comm",
    "interval": "lower=None upper=None cells=None * nodes=None comm",
    "read_mesh": "path comm *",
    "evolve": "problem end=None * output=None",
    "solve": "problem end=None *",
    "curves": "problem times columns * tolerance=0.0001 floor=0.001 method=None",
    "load": "folder *",
    "omega": "order t *",
    "mittag_leffler": "order z *",
    "Curve": "times values model * sigma=1.0 noise='independent' scale='linear' set name labels",
    "Events": "times exits=None * set name",
    "Positions": "times points * set name",
    "fit": "problem curves parameters * folder overwrite resume profile max_evaluations starts",
    "objective": "problem curves parameters * comm",
    "sample": "problem curves parameters * priors seed effective_samples=400 max_proposals folder",
    "compare": "models * folder overwrite resume",
}
ATTRIBUTES = {
    "Curves": "t values errors method warnings",
    "Grid": "read",
    "Result": "t u observables fields steps rejected_steps warnings seconds at to_xarray plot",
    "Step": "t u observables fields",
    "FitResult": "values stderr correlations chi_square reduced_chi_square aic bic log_likelihood "
    "points skipped evaluations converged warnings curves models has_pattern intervals noise",
    "WeakForm": "mass operator reaction load",
    "History": "increments append state restore",
    "StepController": "propose accept state restore",
}
BASES = {
    "InputError": ValueError,
    "SolverError": RuntimeError,
    "Stopped": KeyboardInterrupt,
    "AccuracyWarning": UserWarning,
}
TIME = "end tolerance steps grading grid stages history source_points breakpoints max_step method"
OPTIONS = f"{TIME} controller times probes quantities petsc_options output"
KEYS = {
    "curves": "columns times tolerance floor",
    "equation": "alpha initial force potential diffusivity friction source flux_source exact "
    "projection memory decay age reaction",
    "equation.source": "point rate",
    "regions.clay": "where alpha memory decay age diffusivity friction force reaction source "
    "initial",
    "mesh": "lower upper cells cell_type nodes file degree quadrature_degree",
    "time": TIME,
    "output": "times probes quantities fields plots checkpoint checkpoint_seconds",
    "equation.initial": "point weight random values",
    "boundary.left": "value mobile inflow robin ambient",
    "tables.inlet": "file columns missing time_zero time_unit day_first",
}
FLAGS = {
    "": "--version --help -h run demo converge",
    "run": "--out --set --resume --overwrite --quiet",
    "demo": "--out --set --resume --overwrite --quiet",
    "fit": "--out --set --resume --overwrite --quiet --profile",
    "sample": "--out --set --resume --overwrite --quiet --seed --max-proposals",
    "compare": "--out --set --resume --overwrite --quiet",
    "converge": "--refine --levels --set",
}


def test_names():
    assert {*ARGUMENTS, *ATTRIBUTES, *BASES} <= set(tfpe.__all__)
    assert all(issubclass(getattr(tfpe, name), base) for name, base in BASES.items())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    now = inspect.signature(getattr(tfpe, name)).parameters
    by_position, by_name = (part.split() for part in ARGUMENTS[name].split("*"))
    positional = [key for key, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(by_position)] == [word.partition("=")[0] for word in by_position]
    released = dict(word.partition("=")[::2] for word in by_position + by_name)
    for key, default in released.items():
        assert default in ("", repr(now[key].default))
    added = [p for key, p in now.items() if key not in released and p.kind is not p.VAR_KEYWORD]
    assert all(p.default is not p.empty for p in added)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = getattr(tfpe, name)
    fields = typing.get_type_hints(kind) if dataclasses.is_dataclass(kind) else ()
    assert set(ATTRIBUTES[name].split()) <= {*dir(kind), *fields}


def known_words(message):
    return set(message.partition("Known: ")[2].replace(",", " ").split())


def test_options():
    with pytest.raises(tfpe.InputError) as refused:
        tfpe.solve(tfpe.Problem(tfpe.interval(0, 1, 2), alpha=1), 1, unheard_of=1)
    assert set(OPTIONS.split()) <= known_words(str(refused.value))


@pytest.mark.parametrize("table", KEYS)
def test_keys(cli, table):
    change = f"{table}={{unheard_of=1}}" if "." in table else f"{table}.unheard_of=1"
    refused = cli("run", write("well.toml", WELL), *sets(change))
    assert set(KEYS[table].split()) <= known_words(refused.stderr)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(cli, command):
    shown = cli(*command.split(), "--help").stdout
    assert set(FLAGS[command].split()) <= set(shown.replace(",", " ").split())


def test_demos(cli):
    released = {"application", "convergence", "escape", "periodic", "relaxation", "settling"}
    assert released <= {line.split()[0] for line in cli("demo").stdout.splitlines()}
