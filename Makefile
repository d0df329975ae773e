# Every target sets up .venv by itself, from the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
SOURCE := $(wildcard pyrodyn/*.py pyrodyn/*/*.py pyrodyn/*/*/*.py)
NOTEBOOKS := $(patsubst tutorials/%.py,docs/tutorials/%.ipynb,$(wildcard tutorials/*.py))

.PHONY: demo test lint docs

demo: .venv/.core
	$(BIN)/pyrodyn demo --out demo

test: lint .venv/.arviz
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p pyrodyn

docs: $(NOTEBOOKS)
	$(BIN)/mkdocs build --strict --quiet
	@echo "Open site/index.html"

docs/tutorials/%.ipynb: tutorials/%.py .venv/.development $(SOURCE)
	mkdir -p $(@D)
	PATH="$(CURDIR)/$(BIN):$$PATH" TQDM_DISABLE=1 \
	  jupytext --quiet --to ipynb --set-kernel python3 --execute --output $@ $<

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/.development: .venv/.core requirements-dev.txt
	$(INSTALL) --editable ".[neuro,cluster,course]" --requirement requirements-dev.txt
	touch $@

# ArviZ 1.x needs Python 3.12. Where there is one, it gets an environment without torch.
.venv/.arviz: .venv/.core
	@for python in python3.12 python3.13 $${PYENV_ROOT:-$$HOME/.pyenv}/versions/3.1[2-9]*/bin/python; do \
	  if $$python -m venv .venv-arviz 2>/dev/null; then \
	    exec .venv-arviz/bin/pip install --quiet "arviz>=1,<2" matplotlib netCDF4 h5netcdf h5py; \
	  fi; \
	done; echo "No Python 3.12 or later: the check with ArviZ 1.x will be skipped."
	touch $@
