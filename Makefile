PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMMA := ,
BUILD := pyproject.toml CMakeLists.txt $(wildcard jaxstein/native/src/*)
MYPY_FLAGS := import numpy; print("--config-file .ci/mypy-new-numpy.ini" * (numpy.lib.NumpyVersion(numpy.__version__) >= "2.5.0"))

.PHONY: install demo test test-slow test-all docs benchmarks figures gpu-model

install: $(VENV)/.installed

# pip would compile every file on one core, other packages' tests included.
define install-into-venv
$(PYTHON) -m venv $(VENV)
$(BIN)/python -m pip install --quiet --no-compile -e '$(1)'
-$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib
touch $(VENV)/.installed $@
endef

$(VENV)/.installed: $(BUILD)
	$(call install-into-venv,.)

# The tests must not pass for want of the native kernel, or over a warning from its compiler.
$(VENV)/.dev: export JAXSTEIN_NATIVE ?= 1
$(VENV)/.dev: export JAXSTEIN_WERROR := 1
$(VENV)/.dev: $(BUILD)
	$(call install-into-venv,.[dev$(COMMA)docs])
	touch $(VENV)/.docs

$(VENV)/.benchmarks: $(BUILD)
	$(call install-into-venv,.[benchmarks])

$(VENV)/.docs: $(BUILD)
	$(call install-into-venv,.[docs])

demo: $(VENV)/.installed
	$(BIN)/jaxstein calibrate --preset close --out report

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $$($(BIN)/python -c '$(MYPY_FLAGS)')
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

# The rest of the tests. Some need XLA's optimiser on, to run as users do or to run fast.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal --timeout 1200 -m 'slow and not optimised'
	XLA_FLAGS= $(BIN)/pytest -n 2 --timeout 1200 -m optimised

test-all: test test-slow

# A warning, such as for a broken link, fails it.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs site

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

figures: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper

# XLA's CUDA plugin compiles for a GPU that is not there. It gets an environment of its own.
gpu-model:
	$(PYTHON) -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/python -m pip install --quiet -e . 'jax[cuda13-local]' nvidia-cuda-nvrtc
	$(VENV)/gpu/bin/python -m benchmarks.gpu
