export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: demo test test-quick lint docs paper demos bench test-docker test-conda

demo:
	@scripts/setup
	.venv/bin/tfpe demo application --overwrite

test:
	@scripts/setup test
	.venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-quick:
	@scripts/setup test
	.venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow"

lint:
	@scripts/setup lint
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy

docs:
	@scripts/setup docs
	NO_MKDOCS_2_WARNING=1 .venv/bin/python -m mkdocs build

paper:
	@scripts/setup demos
	for name in tables figures random_data; do .venv/bin/python demos/paper_$$name.py || exit; done

demos:
	@scripts/setup demos
	for name in relaxation periodic_force interior_penalty; do .venv/bin/python demos/$$name.py || exit; done
	.venv/bin/tfpe demo escape --overwrite
	mpiexec -n 2 .venv/bin/tfpe demo settling --overwrite

bench:
	@scripts/setup bench
	.venv/bin/python benchmarks/run.py

# For example: make test-conda DOLFINX=0.10 PYTEST="tests/fem -m 'not slow'"
DOLFINX ?= 0.10 0.11
PYTEST ?= --numprocesses auto --maxprocesses 4 --dist worksteal

test-docker:
	docker/test $(PYTEST)

test-conda:
	for version in $(DOLFINX); do scripts/test-conda $$version $(PYTEST) || exit; done
