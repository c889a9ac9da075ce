"""Curves that test_inverted_curves.py asks for on several ranks. Writes curves.json."""

import json
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.running.curves import CurveSolver

CASES = {
    "one memory": {"alpha": 0.7},
    "regions": {"alpha": 0.7, "regions": {"clay": {"where": "x > 0.75", "alpha": 0.4, "decay": 1}}},
    "a formula": {"alpha": "0.5 + 0.4*x", "decay": "x"},
}
COLUMNS = ["mass", "var_x", "min", "rate_left", "outflow_right"]

mesh, found = tfpe.interval(0, 1, 16), {}
for name, data in CASES.items():
    solver = CurveSolver([0.1, 1, 3], COLUMNS, 1e-6, 1e-3, {"method": "laplace"}, [0.1, 0.5, 0.9])
    for force in 1, 2:
        walls = {"left": tfpe.Value("1 + (t < 0.5)"), "right": "outlet"}
        problem = tfpe.Problem(mesh, degree=4, initial=1, force=force, boundary=walls, **data)
        curves = solver(problem, checks=force == 1)
    found |= {f"{name}: {column}": values.tolist() for column, values in curves.values.items()}
    solver.destroy()
if mesh.comm.rank == 0:
    Path("curves.json").write_text(json.dumps(found))
