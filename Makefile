PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NOW := $(shell date +%Y%m%d-%H%M%S)
DEMO := outputs/demo-$(NOW)

.PHONY: install demo test test-lowest lint docs tutorial benchmarks-run gpu-check

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python train.py experiment=demo out=$(DEMO)/train
	$(BIN)/python evaluate.py --checkpoint $(DEMO)/train/best.ckpt 'receivers=[mmse,pa_ic_mlmp]' \
		link.n=128 'snr_db=[22,26,30,34,38]' stop.max_frames=2048 out=$(DEMO)/evaluate
	@echo "Open $(DEMO)/evaluate/ber.png"

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# The tests again, in an environment that has the lowest version which pyproject.toml allows of each package.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n '/^dependencies/,/^docs/p' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' \
		> $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/python -m pip install --constraint $(VENV)-lowest/lowest.txt --editable ".[dev]"
	$(VENV)-lowest/bin/python -m pytest --numprocesses 2 --dist worksteal

docs: install
	$(BIN)/mkdocs build --strict

tutorial: install
	$(BIN)/python docs/run_tutorial.py

benchmarks-run: install
	$(BIN)/python -m benchmarks

gpu-check: install
	$(BIN)/python -m benchmarks.gpu outputs/gpu-$(NOW)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
