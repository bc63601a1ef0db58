PYTHON ?= python3
BIN := .venv/bin
COMMA := ,
BUILD := pyproject.toml CMakeLists.txt $(wildcard jaxstein/native/src/*)

.PHONY: install demo test test-slow test-all docs benchmarks figures gpu-model

install: .venv/.installed

# pip would compile every file on one core, other packages' tests included.
define install-into-venv
$(PYTHON) -m venv .venv
$(BIN)/python -m pip install --quiet --no-compile -e '$(1)'
-$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib
touch .venv/.installed $@
endef

.venv/.installed: $(BUILD)
	$(call install-into-venv,.)

# The tests must not pass for want of the native kernel, or over a warning from its compiler.
.venv/.dev: export JAXSTEIN_NATIVE ?= 1
.venv/.dev: export JAXSTEIN_WERROR := 1
.venv/.dev: $(BUILD)
	$(call install-into-venv,.[dev$(COMMA)docs])
	touch .venv/.docs

.venv/.benchmarks: $(BUILD)
	$(call install-into-venv,.[benchmarks])

.venv/.docs: $(BUILD)
	$(call install-into-venv,.[docs])

demo: .venv/.installed
	$(BIN)/jaxstein calibrate --preset close --out report

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

# The rest of the tests. Some need XLA's optimiser on, to run as users do or to run fast.
test-slow: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal --timeout 1200 -m 'slow and not optimised'
	XLA_FLAGS= $(BIN)/pytest -n 2 --timeout 1200 -m optimised

test-all: test test-slow

# A warning, such as for a broken link, fails it.
docs: .venv/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs site

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks

figures: .venv/.dev
	$(BIN)/python -m benchmarks.paper

# XLA's CUDA plugin compiles for a GPU that is not there. It gets an environment of its own.
gpu-model:
	$(PYTHON) -m venv .venv/gpu
	.venv/gpu/bin/python -m pip install --quiet -e . 'jax[cuda13-local]' nvidia-cuda-nvrtc
	.venv/gpu/bin/python -m benchmarks.gpu
