# Every target sets up .venv by itself. Set OTSYNTH_DATA to the folder that holds pdx/ to use the PDX tables offline.
PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
READY := .venv/.installed
FLOORS := build/floors
STUDIES := $(sort $(patsubst scripts/%_study.py,%,$(wildcard scripts/*_study.py)))
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test floors lint export lab pdx docs bench study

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

# A long study, as in `make study NAME=trials`. It can be stopped and resumed, and ends by writing its results to data/.
study: $(if $(filter $(NAME),$(STUDIES)),$(READY))
	$(if $(filter $(NAME),$(STUDIES)),,$(error Give NAME= one of: $(STUDIES)))
	$(BIN)/python scripts/$(NAME)_study.py --jobs $(JOBS) $(if $(filter pdx,$(NAME)),--full) $(FLAGS)
