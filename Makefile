PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/rsd2-for-use
READY := .venv/rsd2-for-development
# The versions that the figures in the docs were measured with. The package itself allows a wider range.
TORCH ?= torch==2.14.1 torchvision==0.29.1
# PyPI's torch for Linux brings 5 GB of CUDA libraries. Set this to nothing to take it all the same.
CPU_INDEX ?= $(if $(shell [ "$$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1 && echo cpu),https://download.pytorch.org/whl/cpu)

.PHONY: setup demo test lint sanitize

setup: $(READY)

$(INSTALLED): pyproject.toml setup.py $(wildcard rsd2/ops/csrc/*.h rsd2/ops/csrc/*/*)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
ifneq ($(CPU_INDEX),)
	$(BIN)/python -m pip show --quiet torch 2>/dev/null \
		|| $(BIN)/python -m pip install --no-deps --retries 1 --timeout 20 --index-url $(CPU_INDEX) $(addsuffix +cpu,$(TORCH)) \
		|| echo "torch's CPU build is out of reach, so PyPI's larger build is taken."
endif
	$(BIN)/python -m pip install $(TORCH) --editable .
	$(BIN)/rsd2 install-detectron2
	touch $@

$(READY): $(INSTALLED)
	$(BIN)/python -m pip install $(TORCH) --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/python tools/demo.py $(if $(DATA),"$(DATA)")

# The tests' networks are too small for threads to pay, so two processes share them.
test: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The operators' tests on a build with AddressSanitizer and UBSan. Needs GCC.
sanitize: setup
	mkdir -p build
	g++ -std=c++17 -O1 -g -shared -fPIC -fopenmp -ffp-contract=off -fsanitize=address,undefined,float-cast-overflow \
		-fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS rsd2/ops/csrc/cpu/*.cpp -o build/sanitized.so
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		$(BIN)/python -m pytest tests/ops --capture=sys --cpu-library build/sanitized.so -k "not compile and not emulated"
