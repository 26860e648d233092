PYTHON := .venv/bin/python
ISOLATED := scripts/isolated.sh

.PHONY: demo test test-long test-service lint bench fuzz

demo: ## Watch the daemon speed up a firewall in a private namespace.
	@scripts/setup.sh run
	@$(ISOLATED) .venv/bin/reorderd demo

test: ## All tests, the kernel's included, at a quick size.
	@scripts/setup.sh dev
	$(ISOLATED) $(PYTHON) -m pytest -n 2 $(ARGS)

test-long: ## The kernel tests at full size.
	@scripts/setup.sh dev
	$(ISOLATED) env REORDERD_LONG=1 $(PYTHON) -m pytest -n 2 -rP tests/kernel $(ARGS)

test-service: ## The installer and the unit under real systemd, in a container. Needs root.
	@scripts/setup.sh container
	$(PYTHON) -m pytest -x -v tests/container $(ARGS)

lint:
	@scripts/setup.sh dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

bench: ## RULESETS=folder adds your own dumps.
	@scripts/setup.sh run
	$(ISOLATED) $(PYTHON) -m benchmarks $(if $(RULESETS),--rulesets $(RULESETS)) $(ARGS)

fuzz:
	@scripts/setup.sh dev
	$(PYTHON) -m pip install --quiet atheris
	$(PYTHON) -m tests.rules.dumps.fuzz_reader -max_total_time=$(or $(SECONDS),120) -max_len=2048
