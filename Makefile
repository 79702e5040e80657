# PG_CONFIG names the server to build for. It defaults to PostgreSQL 15 from Debian's packages,
# which scripts/setup.sh installs if it is missing.
ifdef PG_CONFIG
export PG_CONFIG
endif

RUN = scripts/with-env.sh
PYTHON = $(RUN) env PYTHONPATH=tests .venv/bin/python
VERSIONS ?= 15 16 17 18
QUERIES ?= 100000

.PHONY: build install installcheck package demo test test-core test-server lint fuzz bench bench-paper setup clean
.NOTPARALLEL:

build: setup
	$(RUN) scripts/build.sh

install: build
	$(RUN) scripts/install.sh "$(DESTDIR)"

installcheck:
	$(RUN) scripts/installcheck.sh

package: build
	$(RUN) scripts/package.sh

demo: build
	@$(RUN) scripts/demo.sh

# The builds share one folder and so take turns. The server tests run for two versions at a time, and
# the soak tests only on the first.
test: test-core .venv/ready
	scripts/setup.sh test
	scripts/each-version.sh "$(VERSIONS)" $(MAKE) build
	printf '%s\n' $(if $(PG_CONFIG),given,$(VERSIONS)) | xargs -P2 -I{} scripts/each-version.sh {} \
		env SOAK_VERSION=$(if $(PG_CONFIG),,$(firstword $(VERSIONS))) $(PYTHON) -m pytest -p no:cacheprovider $(ARGS)

test-core:
	cargo test --locked --release --package qjoin-core

test-server: build .venv/ready
	scripts/setup.sh test
	$(PYTHON) -m pytest $(ARGS)

lint: setup .venv/ready
	scripts/setup.sh test
	cargo fmt --all --check
	cargo clippy --locked --release --package qjoin-core --all-targets -- -D warnings
	scripts/each-version.sh "$(VERSIONS)" $(RUN) scripts/build.sh clippy -- -D warnings
	$(RUN) shellcheck .ci/run scripts/*.sh
	.venv/bin/ruff format --check
	.venv/bin/ruff check
	.venv/bin/mypy

fuzz: build .venv/ready
	$(PYTHON) -m fuzz --queries $(QUERIES) $(ARGS)

bench: build .venv/ready
	$(PYTHON) -m bench $(ARGS)

bench-paper: build .venv/ready
	$(PYTHON) -m bench.suites.paper $(ARGS)

setup:
	@scripts/setup.sh build

.venv/ready: requirements.txt
	scripts/setup.sh python
	touch $@

clean:
	rm -rf target dist .deps .venv
