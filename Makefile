PYTHON := .venv/bin/python
ISOLATED := scripts/isolated.sh

.PHONY: demo deb test test-long test-matrix test-versions test-service test-kernels test-vagrant lint coverage bench fuzz

demo: ## Watch the daemon speed up a firewall in a private namespace.
	@scripts/setup.sh run
	@$(ISOLATED) .venv/bin/reorderd demo

deb: ## The Debian package, in dist/.
	@scripts/build-deb.sh

test: ## All tests, the kernel's included, at a quick size.
	@scripts/setup.sh dev
	$(ISOLATED) $(PYTHON) -m pytest -n 2 $(ARGS)

test-long: ## The kernel and index tests at full size.
	@scripts/setup.sh dev
	$(ISOLATED) env REORDERD_LONG=1 $(PYTHON) -m pytest -n 2 -rP tests/kernel tests/indexing tests/packets $(ARGS)

test-matrix: ## Both of the next two, even if the first fails.
	@$(MAKE) --no-print-directory --keep-going test-versions test-service

test-versions: ## The tests on Debian's own Python packages and three iptables. Needs root. ON= picks some.
	@scripts/setup.sh container
	scripts/test-versions.sh "$(or $(ON),debian12 debian13 iptables1.8.7)" $(ARGS)

test-service: ## The package, the installer, the role and the VM under real systemd, in containers. Needs root.
	@scripts/setup.sh container
	$(PYTHON) -m pytest -v --durations=5 tests/container $(ARGS)

test-kernels: ## The kernel tests on Debian's kernels, in qemu, for 15 minutes each. Needs root. ON= picks some.
	@scripts/setup.sh dev
	scripts/test-kernels.sh "$(or $(ON),5.10 6.1 6.12)" $(ARGS)

test-vagrant: ## The real `vagrant up`, on a box built here and a libvirt of its own. Needs root.
	scripts/test-vagrant.sh

lint:
	@scripts/setup.sh dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

coverage: ## The tests, and the lines that they do not reach. Processes that a test starts are not followed.
	@scripts/setup.sh dev
	$(PYTHON) -m pip install --quiet pytest-cov
	$(ISOLATED) $(PYTHON) -m pytest -n 2 --cov=reorderd --cov-branch --cov-report=term-missing:skip-covered $(ARGS)

bench: ## RULESETS=folder adds your own dumps.
	@scripts/setup.sh run
	$(ISOLATED) $(PYTHON) -m benchmarks $(if $(RULESETS),--rulesets $(RULESETS)) $(ARGS)

fuzz:
	@scripts/setup.sh dev
	$(PYTHON) -m pip install --quiet atheris
	$(PYTHON) -m tests.rules.dumps.fuzz_reader -max_total_time=$(or $(SECONDS),120) -max_len=2048
