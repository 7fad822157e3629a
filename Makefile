PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SIZE ?= quick
DEMO := build/demo
LOWEST := build/lowest

.PHONY: test check lowest demo bench paper

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

check: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A smoke test on the lowest versions that pyproject.toml allows, in an environment of its own.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv pytest hypothesis
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--editable '.[plot,tables,dask]' 'aiohttp>=3.9'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/python -m pytest \
		tests/cli tests/files tests/kernels/test_compiler.py

demo: $(VENV)/.installed
	$(BIN)/python -m data_scripts.flights -o $(DEMO)
	$(BIN)/spartucker compress $(DEMO)/flights.tns --rank 10 --pack -o $(DEMO)/model.zarr --force
	$(BIN)/spartucker compress $(DEMO)/flights.tns -o $(DEMO)/exact.zarr --force
	$(BIN)/spartucker decompress $(DEMO)/exact.zarr -o $(DEMO)/back.tns --force
	grep -v '^#' $(DEMO)/back.tns | sort > $(DEMO)/back.sorted
	sort $(DEMO)/flights.tns | cmp - $(DEMO)/back.sorted && echo 'The same lines came back.'
	$(BIN)/spartucker ranks $(DEMO)/flights.tns --max-rank 16

# make bench [SIZE=full] [ROWS='nell2 size-*'] [ROUNDS=3] [CACHE=folder]
bench: $(VENV)/.installed-dev
	$(BIN)/python -m data_scripts.bench --size $(SIZE) $(if $(ROUNDS),--rounds $(ROUNDS)) \
		$(if $(CACHE),--cache '$(CACHE)') $(foreach row,$(ROWS),'$(row)')

# make paper [NELL2=nell-2.tns.gz] [ENRON=enron.tns.gz]
paper: $(VENV)/.installed-dev
	$(BIN)/python -m data_scripts.paper $(if $(NELL2),--nell2 '$(NELL2)') \
		$(if $(ENRON),--enron '$(ENRON)')
