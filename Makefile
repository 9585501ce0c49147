PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
READY := $(VENV)/.ready
BUILD := $(BIN)/jupyter-book build . --warningiserror --keep-going --quiet
# The docstrings and test_alike.py call every method, without the slow simulations.
QUICK ?= mislib $(addprefix tests/,core datasets designs files practice release theory methods/test_alike.py)
# One process a core, so each needs only one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4
# A chapter's cells share a kernel. In file order, two workers seldom compile the same code.
BY_FILE := --dist loadfile --no-loadscope-reorder

# Each chapter imports the library afresh, so let Python keep its bytecode.
unexport PYTHONDONTWRITEBYTECODE
# Notebook kernels are started by name, so the environment must come first.
export PATH := $(BIN):$(PATH)

# With RECOMPUTE=1, the chapters read a fresh run of the studies, made once.
RESULTS := _build/results
ifneq ($(filter-out 0,$(RECOMPUTE)),)
FRESH := $(RESULTS)/.finished
book pdf: export MISLIB_RESULTS := $(CURDIR)/$(RESULTS)
endif

.PHONY: book pdf test test-simulations test-lowest test-newest test-site mutations coverage lint replicate benchmark pins clean

# No cache notices an edit to the library, so every build starts from nothing.
book: $(READY) $(FRESH)
	rm -rf _build/html _build/.doctrees _build/jupyter_execute
	$(BUILD)

# Needs XeLaTeX. It sets the outputs of the build above, then rewrites the site to link to it.
pdf: book
	rm -rf _build/latex
	$(BUILD) --builder latex
	cd _build/latex && latexmk -xelatex -norc -silent -halt-on-error *.tex > /dev/null
	rm -rf _build/html
	$(BUILD)

# A run that is killed resumes. One that finished stands until the library changes.
$(RESULTS)/.finished: $(READY) $(shell find mislib -name '*.py')
	$(BIN)/python -m mislib.replication --output $(RESULTS)
	touch $@

test: $(READY)
	$(PYTEST) $(BY_FILE) -m "not simulation"

test-simulations: $(READY)
	$(PYTEST) tests -m simulation

# Each dependency at one end of its bounds in pyproject.toml, and the newest tools that fit.
test-lowest: RESOLUTION := lowest-direct
test-newest: RESOLUTION := highest
test-lowest test-newest:
	$(PYTHON) -m venv --clear _build/$@
	_build/$@/bin/python -m pip install --quiet uv
	_build/$@/bin/uv pip compile pyproject.toml --python _build/$@ --all-extras \
		--resolution $(RESOLUTION) --quiet -o _build/$@/pins.txt
	_build/$@/bin/uv pip install --python _build/$@ --quiet \
		-r _build/$@/pins.txt --group quick --editable .
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=_build/$@/numba _build/$@/bin/pytest -q $(QUICK)

# The first test lets a downloaded notebook install the library. The others use that copy.
test-site: $(READY)
	$(BIN)/pytest tests/site/first_cell.py
	$(PYTEST) tests/site/test_*.py

mutations: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/book/mutate.py $(ONLY)

coverage: $(READY)
	$(PYTEST) $(BY_FILE) tests mislib --cov=mislib --cov-report=term-missing:skip-covered

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python book/_ext/lint_chapters.py
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

replicate: $(READY)
	$(BIN)/python -m mislib.replication $(STUDY)

benchmark: $(READY)
	$(BIN)/python tests/benchmarks/run.py $(ONLY)

# Needs uv. Rewrites the pins from pyproject.toml, keeping the versions that still fit.
pins:
	uv pip compile pyproject.toml --all-extras --group dev --universal \
		--python-version 3.11 --no-header --no-annotate --quiet -o requirements.txt

clean:
	rm -rf _build $(VENV)

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps -r requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
