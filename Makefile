# Every target sets up what it needs in a local virtual environment, at the locked versions.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c requirements.lock
SOURCES := pyproject.toml requirements.lock CMakeLists.txt $(wildcard jaxspread/kernels/cpp/*)

.PHONY: run test lint gpu-check sanitize api-check install-check benchmark figures figures-quick \
	notebooks notebooks-check docs lock
.PRECIOUS: $(VENV)/with-%

run: $(VENV)/installed
	@mkdir -p output
	$(BIN)/jaxspread validate --alpha 0.6 --sites 12 --plot output/validate.png
	@echo "The figure is in output/validate.png"

test: $(VENV)/with-test
	XLA_FLAGS="$$($(BIN)/python tests/xla_flags.py)" \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/with-test $(VENV)/with-checks
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/hadolint Dockerfile

# Its own environment: JAX warns when it has the CUDA plugin but finds no GPU.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/with-gpu-compiler
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/pytest -q -s system_tests/gpu

sanitize: $(VENV)/with-test
	$(BIN)/pytest -q system_tests/test_sanitizers.py

api-check: $(VENV)/with-test $(VENV)/with-checks
	$(BIN)/pytest -q system_tests/test_api.py

install-check: $(VENV)/with-test $(VENV)/with-checks
	$(BIN)/pytest -q system_tests/test_install.py

benchmark: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/with-docs
	$(BIN)/sphinx-build -q -E -W --keep-going -b html docs output/site
	@echo "The manual is in output/site/index.html"

figures: $(VENV)/installed
	$(BIN)/python -m experiments --out docs/figures

figures-quick: $(VENV)/installed
	$(BIN)/python -m experiments --quick --out output/figures

notebooks: $(VENV)/with-checks
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

notebooks-check: $(VENV)/with-checks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -q --nbmake --nbmake-timeout 900 -W default notebooks

lock: $(VENV)/installed
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		$(addprefix --extra ,cuda12 qiskit cirq stim notebooks test benchmarks checks docs gpu-compiler) \
		pyproject.toml -o requirements.lock

$(VENV)/installed: $(SOURCES)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"jaxspread needs Python 3.11 or newer; choose one with make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/with-%: $(VENV)/installed
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb")) \
		["project"]["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(INSTALL) -r $@.txt
	@touch $@
