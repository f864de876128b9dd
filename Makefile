# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= $(VENV)-gpu
RUN = $(VENV)/bin/python
PYTEST = OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest --numprocesses=logical --maxprocesses=4 --dist=loadfile

.PHONY: demo test test-all examples references coverage lint wheel docs notebooks notebooks-small bench gpu-report battery scaling clean

demo: $(VENV)/.base
	$(RUN) -m jaxis

test: $(VENV)/.extra-test
	$(PYTEST)

test-all: $(VENV)/.extra-test
	$(PYTEST) --dist=worksteal -m ""

examples: $(VENV)/.extra-test
	$(PYTEST) --dist=worksteal -m "" tests/test_examples.py

references: $(VENV)/.extra-test
	$(PYTEST) --dist=worksteal -m "" tests/test_references.py

coverage: $(VENV)/.extra-test
	$(RUN) -m pytest -s -m slow -k intervals_hold tests/test_honest_errors.py

lint: $(VENV)/.extra-test $(VENV)/.extra-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

wheel: $(VENV)/.extra-lint
	$(RUN) -m build --wheel

docs: $(VENV)/.extra-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build

notebooks: $(VENV)/.extra-test
	$(RUN) notebooks/run.py --save

notebooks-small: $(VENV)/.extra-test
	$(RUN) notebooks/run.py --small

bench: $(VENV)/.extra-bench
	$(RUN) -m benchmarks $(SECTIONS)

gpu-report: $(GPU_VENV)/.compiler
	$(GPU_VENV)/bin/python -m benchmarks.gpu_report $(MODELS)

battery: $(VENV)/.base
	$(RUN) -m benchmarks.battery

scaling: $(VENV)/.base
	$(RUN) -m benchmarks.scaling

clean:
	rm -rf $(VENV) $(GPU_VENV) dist site

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.base
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@

# The GPU's compiler takes 1.2 GB, and needs no driver.
$(GPU_VENV)/.compiler: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable . "jax[cuda12-local]" nvidia-cuda-nvcc-cu12
	touch $@
