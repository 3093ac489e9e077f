PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := outputs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test lint docs benchmarks-run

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

docs: install
	$(BIN)/mkdocs build --strict

benchmarks-run: install
	$(BIN)/python -m benchmarks

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
