export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: demo test test-quick lint paper demos bench test-docker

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

test-docker:
	docker/test
