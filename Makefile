PYTHON ?= $(shell command -v python3 || command -v python3.11)
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := 3.13
NEWEST_PYTHON = $(shell .ci/find-python $(NEWEST))

.PHONY: run dev test test-newest test-oldest lint docs bench bench-scale bench-gpu

run: $(VENV)/core
	@echo "Loading the kernels; the first time, they are compiled"
	@$(BIN)/python -c "import jaxrel; jaxrel.load('configs/pumps.toml').stationary({'life': 90})"
	$(BIN)/jaxrel sweep configs/vacation_sweep.toml -o results.h5 --overwrite

dev: $(VENV)/dev $(VENV)/storm

test: dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The newest JAX needs a newer Python than the oldest that is supported.
test-newest:
ifeq ($(NEWEST_PYTHON),)
	@echo "Python $(NEWEST) is not installed, so the quick tests on the newest JAX are left out"
else
	$(MAKE) PYTHON="$(NEWEST_PYTHON)" VENV=$(VENV)-newest $(VENV)-newest/dev
	@$(VENV)-newest/bin/python -c "import jax, platform; print('Python', platform.python_version(), 'JAX', jax.__version__)"
	$(VENV)-newest/bin/pytest -q -m quick
endif

# Shows that the lower bounds in pyproject.toml are true. Their wheels exist for the oldest Python.
test-oldest:
	$(MAKE) VENV=$(VENV)-oldest $(VENV)-oldest/oldest
	$(VENV)-oldest/bin/pytest -q -m quick

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# Writes build/site, and fails on a broken link.
docs: $(VENV)/docs
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md LICENSE configs docs sweeps docs/site/reference.md build/pages
	rm -r build/pages/docs/site
	$(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

bench: $(VENV)/core $(VENV)/storm
	$(BIN)/python benchmarks/run.py $(ARGS)

bench-scale: $(VENV)/core
	$(BIN)/python benchmarks/scale.py $(ARGS)

# CUDA's libraries take 6 GB, so they get an environment of their own.
bench-gpu:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/cuda12
	$(VENV)-cuda/bin/python benchmarks/gpu.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each of these files marks an install that has finished.
$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/dev $(VENV)/docs $(VENV)/cuda12: pyproject.toml | $(BIN)/python
	.ci/install $(VENV) --editable ".[$(@F)]"
	touch $@

# Only uv can pick the lowest versions.
$(VENV)/oldest: pyproject.toml | $(BIN)/python
	.ci/install $(VENV) --resolution lowest-direct --editable ".[dev]"
	touch $@

# Building Storm from source is not attempted. A failed install leaves no mark, so it is tried again next time.
$(VENV)/storm: pyproject.toml | $(BIN)/python
	.ci/install $(VENV) --only-binary stormpy --editable ".[bench]" \
		&& touch $@ || echo "stormpy could not be installed on this machine, so Storm is left out"
