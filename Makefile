PYTHON ?= python3
BIN := .venv/bin
MCSIM := $(BIN)/mcsim

PAPER := paper-main paper-correlated paper-as-printed
THEOREMS := theorem-rates theorem-selection theorem-limits
AGAINST_paper-main := ALQR
AGAINST_paper-correlated := ALQR QR
AGAINST_expected-loss := ALQR
AGAINST_harder-processes := ALQR
DIFFERENCES = $(foreach method,$(AGAINST_$@),$(MCSIM) tables $@.zarr --against $(method) --format markdown > results/$@/against-$(method).md &&) true

.PHONY: install tables test test-fast lint benchmark reproduce $(PAPER) $(THEOREMS) expected-loss harder-processes interval-coverage paper-hypotheses stock-returns dickey-fuller
.NOTPARALLEL:

install: .venv/installed

.venv/installed: pyproject.toml
	@echo "Installing mcsim into .venv" >&2
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]" >&2
	@touch $@

tables: install
	@$(MCSIM) run paper-main
	@$(MCSIM) tables paper-main.zarr

test: install
	$(BIN)/pytest --numprocesses 4 --dist worksteal

test-fast: install
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

benchmark: install
	-@$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[benchmark]"
	@$(BIN)/python -m benchmarks $(PARTS)

# Rebuilds results/. Stores that are here already are reused: delete *.zarr to start afresh.
reproduce: $(PAPER) $(THEOREMS) expected-loss harder-processes interval-coverage paper-hypotheses stock-returns dickey-fuller

$(PAPER): install
	$(MCSIM) run $@
	$(if $(filter paper-main,$@),$(MCSIM) report $@.zarr --figures results/$@)
	$(MCSIM) tables $@.zarr --format markdown > results/$@/tables.md
	$(MCSIM) tables $@.zarr --format csv > results/$@/tables.csv
	$(MCSIM) compare $@.zarr --format markdown > results/$@/comparison.md
	$(MCSIM) compare $@.zarr --format csv > results/$@/comparison.csv
	$(DIFFERENCES)

$(THEOREMS) expected-loss harder-processes interval-coverage: install
	$(MCSIM) run $@
	$(MCSIM) report $@.zarr --figures results/$@
	$(MCSIM) tables $@.zarr --format markdown > results/$@/tables.md
	$(DIFFERENCES)

dickey-fuller: install
	$(MCSIM) run $@
	$(MCSIM) report $@.zarr --figures results/$@
	$(MCSIM) tables $@.zarr --format markdown > results/$@/tables.md
	$(MCSIM) compare $@.zarr --format markdown > results/$@/comparison.md
	$(MCSIM) compare $@.zarr --format csv > results/$@/comparison.csv

paper-hypotheses: install
	$(BIN)/python experiments/hypotheses.py > results/$@/verdicts.md

stock-returns: install
ifdef WORKBOOK
	$(BIN)/python experiments/stock_returns.py "$(WORKBOOK)"
else
	@echo "results/$@ is left as it is. To rebuild it, add WORKBOOK=PredictorData2019.xlsx"
endif
