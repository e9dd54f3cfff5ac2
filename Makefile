PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Set to "-c constraints.txt" for the versions that CI passed with, on Python 3.11.
PIP_FLAGS ?=

.PHONY: run test test-all test-browser test-gpu test-tpu lint

run: $(VENV)/.run
	$(BIN)/python -m experiments.pcinr --config=configs/diverse.py $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 $(ARGS)

test-all: $(VENV)/.test-all
	$(BIN)/python -m pytest -n 2 -m "not browser and not device" $(ARGS)

# Alone, because live sound needs a core to itself.
test-browser: $(VENV)/.test-all
	$(BIN)/python -m pytest -m browser $(ARGS)

# The references of the parts are float32, which a device's products are only if asked.
# Tuning each of the tests' many small programs would take far longer than running them.
test-gpu: export XLA_FLAGS = --xla_gpu_autotune_level=0
test-gpu: $(VENV)/.test
	NEUROSYNTH_TEST_DEVICE=1 XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest -n 2 -m device $(ARGS)
	NEUROSYNTH_TEST_DEVICE=1 XLA_PYTHON_CLIENT_PREALLOCATE=false JAX_DEFAULT_MATMUL_PRECISION=highest \
		$(BIN)/python -m pytest -n 2 tests/dsp tests/nn tests/instrument --ignore tests/nn/test_accelerators.py $(ARGS)

# Compiles for a TPU without one. Offline, or libtpu looks for a cloud's metadata server.
test-tpu: $(VENV)/.run
	$(BIN)/python -m benchmarks.tpu --install $(VENV)/libtpu
	JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/libtpu unshare -n $$([ $$(id -u) = 0 ] || echo -r) \
		$(BIN)/python -m benchmarks.tpu $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	npx --yes --package typescript@5.9.3 tsc
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(PIP_FLAGS) -e .
	@touch $@

# CREPE's weights come without the PyTorch that their package would pull in.
$(VENV)/.test-all: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(PIP_FLAGS) -e ".[test-all]"
	$(BIN)/pip install $(PIP_FLAGS) --no-deps torchcrepe
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install $(PIP_FLAGS) -e ".[$*]"
	@touch $@
