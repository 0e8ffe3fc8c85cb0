# Every target sets up .venv by itself. Set OTSYNTH_DATA to the folder that holds pdx/ to use the PDX tables offline.
PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
READY := .venv/.installed
FLOORS := build/floors
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test floors lint export lab pdx docs bench simulation accuracy coverage answers pdx-full trials many-sites trial-intervals several-outcomes survival designs

$(READY): settings.ini setup.py constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python scripts/demo.py

# The tests run side by side, so each gets one thread.
test: export OMP_NUM_THREADS = 1
test: lint
	$(BIN)/python scripts/test_notebooks.py --jobs $(JOBS)
	$(BIN)/pytest -q -n $(JOBS)

# The README's examples and the file tests, on the lowest version of each requirement.
floors: export OMP_NUM_THREADS = 1
floors: $(FLOORS)/.installed
	$(FLOORS)/bin/python -m pytest -q -n $(JOBS) -k 'not real_trials' --disable-warnings \
		$(patsubst %,tests/test_%.py,examples reading formats file_quirks exports writing)

$(FLOORS)/.installed: $(READY) scripts/floors.py
	$(BIN)/python scripts/floors.py $(FLOORS)
	touch $@

lint: $(READY)
	$(BIN)/python scripts/check_exports.py
	$(BIN)/ruff check .
	$(BIN)/mypy

export: $(READY)
	$(BIN)/nbdev_export

# In a container, add LAB_FLAGS=--ip=0.0.0.0 to reach it from outside.
lab: $(READY)
	$(BIN)/jupyter lab --allow-root $(LAB_FLAGS) nbs

docs: $(READY)
	$(BIN)/python scripts/build_docs.py --jobs $(JOBS)

pdx: $(READY)
	$(BIN)/python scripts/pdx_study.py

bench: $(READY)
	$(BIN)/python benchmarks/run.py

# The long studies. Each can be stopped and resumed, and ends by writing its results to data/.
simulation: $(READY)
	$(BIN)/python scripts/simulation_study.py

accuracy: $(READY)
	$(BIN)/python scripts/accuracy_study.py

coverage: $(READY)
	$(BIN)/python scripts/coverage_study.py

answers: $(READY)
	$(BIN)/python scripts/answers_study.py

trial-intervals: $(READY)
	$(BIN)/python scripts/trial_intervals_study.py

pdx-full: $(READY)
	$(BIN)/python scripts/pdx_study.py --full

# Reads the folder trials in OTSYNTH_DATA.
trials: $(READY)
	$(BIN)/python scripts/trials_study.py

# Reads the folder cells in OTSYNTH_DATA.
several-outcomes: $(READY)
	$(BIN)/python scripts/several_outcomes_study.py

many-sites: $(READY)
	$(BIN)/python scripts/many_sites_study.py

survival: $(READY)
	$(BIN)/python scripts/survival_study.py

designs: $(READY)
	$(BIN)/python scripts/designs_study.py
