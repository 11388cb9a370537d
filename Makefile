# Every target does its own set-up, in virtual environments named .venv*.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Programs from outside Python come from conda-forge.
CONDA ?= micromamba
NEW_PYTHON ?= .venv-conda-python/bin/python
PORTABLE_TESTS = tests/interfaces tests/workflows/test_factories.py

.PHONY: demo test lint docs bench test-slow test-install test-image test-fmriprep test-pipelines test-slurm lock clean

demo: $(VENV)/installed
	$(BIN)/sucor-demo sucor-demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

# Rewrites the tables in docs/. ONLY="speed threads" runs some of them. Peers are installed as needed.
bench: $(VENV)/installed $(if $(filter speed,$(or $(ONLY),speed)),.venv-pyhysco/installed) \
		$(if $(filter realign%,$(or $(ONLY),realigned)),.venv-conda-afni/made)
	$(BIN)/python -m benchmarks $(ONLY)

test-image:
	bash container/test_image.sh

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-install: $(VENV)/installed-dev
	$(BIN)/pytest -m install

test-slurm: $(VENV)/installed-dev
	bash tests/with_slurm.sh $(BIN)/pytest -m slurm

# Two whole fMRIPrep runs. They need the reference scans.
test-fmriprep: $(VENV)/installed-dev .venv-conda-ants/made .venv-conda-afni/made .venv-conda-pandoc/made
	PATH="$$PATH:$(subst $() ,:,$(foreach p,ants afni pandoc,$(CURDIR)/.venv-conda-$p/bin))" \
		$(BIN)/pytest -m fmriprep -rP

# Beside the newest fMRIPrep, QSIPrep and sdcflows. The last needs Python 3.12.
test-pipelines: .venv-fmriprep/beside .venv-qsiprep/beside .venv-sdcflows/beside
	.venv-fmriprep/bin/pytest -n 2 tests/interfaces tests/workflows
	.venv-qsiprep/bin/pytest -n 2 $(PORTABLE_TESTS) tests/workflows/test_qsiprep.py
	.venv-sdcflows/bin/pytest -n 2 $(PORTABLE_TESTS) tests/workflows/test_sdcflows.py

# The versions in the container image.
lock: $(VENV)/installed-dev
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --quiet --upgrade --no-header --no-annotate \
		--python-version 3.11 --python-platform linux --output-file container/requirements.lock

clean:
	rm -rf .venv* build site dist sucor-demo

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q sucor_nipype
	touch $@

$(VENV)/installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q sucor_nipype
	touch $@ $(VENV)/installed

.venv-conda-%/made:
	$(CONDA) create --yes --quiet --prefix $(CURDIR)/$(@D) --channel conda-forge $(subst python,python=3.12,$*)
	touch $@

.venv-pyhysco/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet torch==2.13.0 pyhysco==0.0.4
	touch $@

# The pipeline goes in first, and `pip check` shows that SuCor has left its pins alone.
.venv-sdcflows/beside: private PYTHON = $(NEW_PYTHON)
.venv-sdcflows/beside: $(if $(filter .venv-conda%,$(NEW_PYTHON)),.venv-conda-python/made)
.venv-%/beside: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --upgrade $*
	$(@D)/bin/pip install --quiet --editable '.[test]'
	$(@D)/bin/pip check
	touch $@
