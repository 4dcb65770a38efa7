PYTHON ?= python3
# The tests' environment holds ROS 2 from PyPI: Kilted on Python 3.11 and 3.12, Jazzy on 3.10.
TEST_ENV ?= .venv-test
# A ROS 2 distribution that is sourced must not mix with it.
CLEAN := env -u PYTHONPATH -u AMENT_PREFIX_PATH -u CMAKE_PREFIX_PATH -u LD_LIBRARY_PATH
TOOLS := $(CLEAN) $(TEST_ENV)/bin/python -m

.PHONY: demo test lint

demo: .venv/.ready
	.venv/bin/mvlivo demo

test: $(TEST_ENV)/.ready
	$(TOOLS) pytest $(TESTS)

lint: $(TEST_ENV)/.ready
	$(TOOLS) ruff check .
	$(TOOLS) ruff format --check .
	$(TOOLS) mypy

.venv/.ready: setup.py
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

$(TEST_ENV)/.ready: setup.py test/ros-wheels.txt $(wildcard test/interfaces/*/msg/*)
	$(PYTHON) -m venv $(TEST_ENV)
	$(TOOLS) pip install --quiet --editable '.[test]' --requirement test/ros-wheels.txt $(PINS)
	$(CLEAN) $(TEST_ENV)/bin/python test/interfaces/build.py
	touch $@
