PYTHON ?= python3
BENCHMARKS ?= distribution pyro_models regression baseline steps means clusters smooths network uncertainty forecast startup partitions accuracy survival_accuracy
ONE_THREAD = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint docs benchmarks check-install

demo: .venv-demo/.has-tutorials
	.venv-demo/bin/python tutorials/demo.py

test: .venv/.has-test
	$(ONE_THREAD) .venv/bin/python -m pytest -n 2

lint: .venv/.has-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/.has-docs
	.venv/bin/sphinx-build -W docs docs/_build

check-install:
	PYTHON=$(PYTHON) tests/product/check_install.sh

# One benchmark that fails does not hide the results of the others.
benchmarks: .venv/.has-benchmarks
	@status=0; for name in $(BENCHMARKS); do \
		echo "== $$name"; .venv/bin/python -m tests.benchmarks.$$name || status=1; \
	done; exit $$status

# Makes the environment that holds the target, and installs the extra that the target names.
define install
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install torch==2.13.0
	$(@D)/bin/python -m pip install -c constraints.txt -e ".[$*]"
	touch $@
endef

.venv/.has-%: pyproject.toml constraints.txt
	$(install)

.venv-demo/.has-%: pyproject.toml constraints.txt
	$(install)
