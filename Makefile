PYTHON ?= python3
BIN := .venv/bin
export RTKIN_BUILD_C := 1
# Modules are compiled to bytecode when they are first used, which is quicker than compiling all of them on installing.
unexport PYTHONDONTWRITEBYTECODE
BUILD_INPUTS := pyproject.toml setup.py native_build.py $(shell find firmware_bridge hil -name '*.[ch]')

.PHONY: demo test lint docs bench soak fuzz numba wheel arm clean

demo: .venv/installed-core
	$(BIN)/rtkin demo

# Many tests wait for real time, so two cores keep three workers busy.
test: .venv/installed-test
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: .venv/installed-test .venv/installed-bench
	$(BIN)/python -m benchmarks

soak: .venv/installed-test
	status=0; for part in commands aiming_commands soak fault_campaign; do $(BIN)/python -m benchmarks.$$part || status=1; done; \
	$(BIN)/pytest -q -m soak || status=1; exit $$status

fuzz:
	$(PYTHON) tests/fuzz/run.py

numba: .venv/installed-core
	$(BIN)/python scripts/check_numba.py

wheel: .venv/installed-wheel
	$(BIN)/python scripts/build_wheels.py

arm: wheel
	$(BIN)/python scripts/check_arm.py

clean:
	rm -rf .venv build dist site *.egg-info */_native.*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-core: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# The stem is one extra, or several joined by +. Each install builds the C code again.
comma := ,
.venv/installed-%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[$(subst +,$(comma),$*)]'
	touch $@ $(addprefix .venv/installed-,core $(subst +, ,$*))
