PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
PIP := -m pip install --quiet --constraint $(CONSTRAINTS) --editable
INSTALL := $(BIN)/python $(PIP)
PEERS := $(VENV)/peers
PEER_TESTS := tests/test_dowhy.py tests/benchmarks/test_decisions.py::test_the_bounds_are_doublemls
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: demo test pytest pytest-peers test-oldest lint docs notebooks benchmarks-setup

demo: $(VENV)/.package
	$(BIN)/ppk demo

test: lint docs pytest pytest-peers

# Many tests start Python anew, and where bytecode is not written each would compile the package.
pytest: $(VENV)/.test
	$(BIN)/python -m compileall -q ppk_torch benchmarks
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile --durations 20

pytest-peers: $(PEERS)/.installed
	$(PEERS)/bin/python -m pytest -q -p tests.no_skips $(PEER_TESTS)

test-oldest:
	$(MAKE) pytest VENV=.venv-oldest CONSTRAINTS=constraints-oldest.txt

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

benchmarks-setup: $(VENV)/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

# DoWhy holds scipy back, which would keep the other tests off its current release. So it gets a
# second environment, which sees the first one's packages and holds only what differs.
$(PEERS)/.installed: $(VENV)/.test
	$(BIN)/python -m venv --clear --without-pip $(PEERS)
	$(BIN)/python $(SITE) > "$$($(PEERS)/bin/python $(SITE))/first-environment.pth"
	$(PEERS)/bin/python $(PIP) ".[test-peers]"
	touch $@
