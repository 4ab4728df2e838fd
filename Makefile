PYTHON ?= python3
BENCHMARKS := papers detection faults speed fitting tuning retraining replay small_files sizing pages

.PHONY: demo test compiled lint kafka dashboards scoreboard $(BENCHMARKS:%=benchmark-%)

demo: .venv/.installed
	.venv/bin/monitor demo

# Many tests wait for a broker, so three workers keep two cores busy.
test: compiled
	.venv/bin/pytest -n 3 --dist loadfile --no-loadscope-reorder

compiled: .venv/.installed-dev
	.venv/bin/python -m tools.preloaded

lint: .venv/.installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

kafka:
	$(PYTHON) -m tools.kafka

dashboards: .venv/.installed-dev
	.venv/bin/python -m tools.dashboards

scoreboard: .venv/.installed-benchmarks
	.venv/bin/python -m benchmarks.scoreboard

$(BENCHMARKS:%=benchmark-%): benchmark-%: .venv/.installed-benchmarks
	.venv/bin/python -m benchmarks.$*

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.12")'
	@echo "Making a virtual environment in .venv"
	@$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | .venv/bin/pip
	@echo "Installing fleet-monitor and its libraries into .venv. This takes about a minute, the first time only."
	@.venv/bin/pip install --quiet --editable .
	@touch $@

.venv/.installed-%: pyproject.toml | .venv/bin/pip
	.venv/bin/pip install --quiet --editable '.[$*]'
	touch $@ .venv/.installed
