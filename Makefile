PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: compare test lint benchmark headline weights presets

compare: $(VENV)/.run
	$(BIN)/unfolded-et compare

test: $(VENV)/.test
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.run
	$(PIP) --editable '.[bench]'
	$(BIN)/python -m benchmarks --out runs/benchmark

headline: $(VENV)/.sionna
	$(BIN)/python -m benchmarks.headline

# Train the shipped checkpoints anew, in place. Each run starts from the one before, and the last records them all.
weights: $(VENV)/.sionna
	for config in learned learned-spectral learned-variance learned-scalars unrolled unrolled-long unrolled-mixed; do \
	  last=runs/$$config/last.ckpt; \
	  $(BIN)/python train.py fit --config $$config $$(test -f $$last && echo --ckpt_path $$last) || exit; \
	done
	$(BIN)/python -m benchmarks.survey.calibration
	cp runs/learned-calibrated/model.pt checkpoints/learned.pt
	cp runs/learned-scalars/model.pt checkpoints/learned-scalars.pt
	cp runs/unrolled-mixed/model.pt checkpoints/unrolled.pt

# Refit every shipped analytic preset in place. TUNE_DATA is an off-grid channel file: see docs/reproduction.md.
PRESETS ?= kalman sbl kf-cs static-omp et-omp static-fista paper
presets: $(VENV)/.run
	@test -f "$(TUNE_DATA)" || { echo "Give a channel file: make presets TUNE_DATA=FILE"; exit 2; }
	for model in $(PRESETS); do \
	  $(BIN)/unfolded-et tune --model $$model --evaluations 120 --out configs/models/$$model.yaml && \
	  $(BIN)/unfolded-et tune "$(TUNE_DATA)" --axes antenna,subcarrier,epoch,trajectory \
	    --model $$model-offgrid --evaluations 120 --out configs/models/$$model-offgrid.yaml || exit; \
	done
	sed 's/^kind: static/kind: stale/' configs/models/static-fista.yaml > configs/models/stale.yaml

$(VENV)/.run: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable '.[fast]'
	touch $@

$(VENV)/.sionna: $(VENV)/.run
	$(PIP) --editable '.[fast,sionna]'
	touch $@

$(VENV)/.test: $(VENV)/.run
	$(PIP) --editable '.[fast,sionna,onnx,test]'
	touch $@
