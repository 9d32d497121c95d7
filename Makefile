# make install   set up $(VENV), with the machine's MPI and parallel HDF5 where it has them
# make demo      set up, and run the built-in example on 2 ranks
# make test      set up, and run the quick tests, which need no outside data
# make validate  set up, and run the long ones: real data, right answers, statistics, Slurm and the browser
# make docs      set up, and build the manual as a site in $(SITE); any warning is an error
# make paper     reproduce the paper, from the authors' files in DATA= or else through sxs
# MPI=wheel ignores the machine's MPI; PYTHON= and VENV= choose the interpreter and the folder.
PYTHON ?= python3
VENV ?= .venv
MPI ?= auto
RANKS ?= 2
SITE ?= build/site
LONG_TESTS ?= long and not interop
BIN = $(VENV)/bin
# Open MPI refuses root, and more ranks than cores, unless it is told. Containers often have both.
ALLOW = OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1 \
	PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
PYTEST = "$(BIN)/python" -m pytest -n 2 --dist worksteal
INSTALL = PYTHON="$(PYTHON)" VENV="$(VENV)" MPI="$(MPI)" sh scripts/install.sh

.PHONY: install demo test validate lint docs paper

install:
	@$(INSTALL) events

demo: install
	$(ALLOW) "$(BIN)/mpirun" -n $(RANKS) "$(BIN)/firefly-mpi" -o demo-out --overwrite

test:
	@$(INSTALL) events test
	FIREFLY_SHARED=/dev/null $(PYTEST) -m "not long and not interop"

validate:
	@$(INSTALL) events test docs
	$(PYTEST) -m "$(LONG_TESTS)"

lint:
	@$(INSTALL) lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs:
	@$(INSTALL) docs
	"$(BIN)/python" -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs "$(SITE)"
	@echo "Open $(SITE)/index.html"

paper: install
	$(ALLOW) "$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" scripts/reproduce_paper.py $(if $(DATA),--data "$(DATA)")
