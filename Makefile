PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RESULTS ?= results
# The tests use two processes, and a threaded BLAS would only compete with them.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-extended test-statistical test-pymc test-slow test-spawn test-backends docs docs-check notebooks bench bench-accounts calibrate verdicts lint wheel-check

demo: $(VENV)/.installed
	$(BIN)/bayesdemog fit models/dutch-marriage/model.toml --out $(RESULTS)/dutch-marriage
	$(BIN)/bayesdemog fit models/denmark/model.toml --out $(RESULTS)/denmark

test: $(VENV)/.installed-test
	$(PYTEST) -q

# The longer checks of PyMC, ArviZ, Dask and the commands at work.
test-extended: $(VENV)/.installed-test
	$(PYTEST) -q -m "extended and not slow"

# Checks by enumeration or simulation, and planted faults. No version of PyMC bears on them.
test-statistical: $(VENV)/.installed-test
	$(PYTEST) -q -m statistical

# Those of the quick and the extended tests that the versions of PyMC and ArviZ bear on.
test-pymc: $(VENV)/.installed-test
	$(PYTEST) -q -m "not (slow or statistical or backends)" $(addprefix tests/, \
		inference/backends inference/test_adoption.py inference/test_pymc_model.py \
		inference/laplace posterior/test_schema.py binding/test_likelihood.py \
		binding/test_rates_by_label.py rates/test_distribution.py rates/test_innovations.py \
		_kernels/test_graphs.py _kernels/test_op.py _utils kinds/account/sampler/test_step.py \
		demography/test_labelled_results.py evaluation/test_comparison.py plots test_kind.py)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -q -m slow

# The slow tests of starting processes as macOS and Windows do. `make test-extended` has one more.
test-spawn: $(VENV)/.installed-test
	$(PYTEST) -q -m slow -k spawn

# That both back ends give the same posterior for every kind of data. PyTensor compiles each model.
test-backends: $(VENV)/.installed-test
	$(PYTEST) -q -m backends --dist load --maxschedchunk 1 tests/inference/backends

# The manual as a site, which opens at site/index.html. A broken link or an unlisted page fails.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

# The manual's code and the notebooks, with short chains, and the report in Chromium.
docs-check: docs $(VENV)/.installed-test
	$(PYTEST) -q tests/docs

# Runs the notebooks in full, and stores their outputs.
notebooks: $(VENV)/.installed-docs
	$(BIN)/python -m tests.docs.notebooks

# Each takes from a few minutes to half an hour. One that fails does not stop the others.
BENCHMARKS ?= histories last_move stocks denmark account joint updating small_areas auto \
	auto.accounts speed health.speed health.truth health.surveys migration.definitions \
	migration.stocks_alone migration.birthplaces migration.europe migration.new_zealand
bench: $(VENV)/.installed-test
	status=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

# Accounts of whole countries, which take several hours in all.
bench-accounts: $(VENV)/.installed-test
	for run in building sweeps "fits sweden $(RESULTS)" "fits areas" new_zealand forecasts; do $(BIN)/python -m benchmarks.large_accounts.$$run || exit; done

# Simulation-based calibration. It goes on from the replicates in $(RESULTS)/calibration.
calibrate: $(VENV)/.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.validation --out $(RESULTS)/calibration

# How often the verdict finds a planted fault, and passes a sound model.
verdicts: $(VENV)/.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.validation.verdict

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.installed-lint
	bash .ci/wheel-check $(abspath $(BIN))/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ $(VENV)/.installed
