# Every target installs what it lacks, so each works alone on a fresh Debian machine.

VENV := .venv
BINARY := $(or $(CARGO_TARGET_DIR),target)/release/scree
# SCREE_BINARY names another binary to test or measure, and saves the release build.
UNDER_TEST := $(if $(SCREE_BINARY),build-tools,build)
export SCREE_BINARY ?= $(abspath $(BINARY))

.PHONY: build run deb test test-crates test-binary checker test-appliance soak lint build-tools
.PHONY: bench bench-extremes bench-native bench-volumes bench-files bench-parts bench-versus bench-cluster bench-upkeep

build: build-tools
	cargo build --release --locked -p scree

# Flags go in ARGS, as in: make run ARGS='--port 9100'
run: build
	@$(if $(findstring --nodes,$(ARGS)),.ci/install etcd)
	exec $(BINARY) dev $(ARGS)

deb: $(UNDER_TEST)
	@.ci/install deb
	ops/debian/build $(SCREE_BINARY) $(dir $(BINARY))../debian

test: $(UNDER_TEST) $(VENV)/.installed checker
	@.ci/install test
	@$(MAKE) --no-print-directory --jobs=2 --output-sync=target test-crates test-binary

# The tests of the binary wait much of the time, and the simulations do not mind being slow.
test-crates: build-tools
	MAKEFLAGS= nice -n 19 cargo test --workspace --locked
	MAKEFLAGS= nice -n 19 .ci/check-portable

test-binary:
	MAKEFLAGS= $(VENV)/bin/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder $(ARGS)

# The program that judges histories. Built for its test, it shares its libraries with the other tests.
checker: build-tools
	cargo test --workspace --locked --no-run --test checker

# The package under systemd-nspawn and QEMU, and `cargo install`; needs root.
test-appliance: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install deb
	@.ci/install appliance
	$(VENV)/bin/pytest tests/appliance $(ARGS)

soak: $(UNDER_TEST) $(VENV)/.installed checker
	@.ci/install test
	SCREE_SEEDS=100000 cargo test --release --locked -p scree-store --test model
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-cluster --test cluster model::
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-cluster --test cluster storms::
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-net -p scree-store -p scree-cluster fuzzed
	SCREE_SEEDS=2000 cargo test --release --locked -p scree-s3 --test cluster
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-log --test cluster storms::
	SCREE_SEEDS=2000 cargo test --release --locked -p scree-log -- --skip storms::
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-volume --test cluster storms::
	SCREE_SEEDS=200 cargo test --release --locked -p scree-volume -- --skip storms::
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-fs --test cluster storms::
	SCREE_SEEDS=20000 cargo test --release --locked -p scree-fs --test cluster roaming::
	SCREE_SEEDS=200 cargo test --release --locked -p scree-fs -- --skip storms:: --skip roaming::
	SCREE_ROUNDS=15 $(VENV)/bin/pytest tests/test_partitions.py

lint: build-tools $(VENV)/.installed
	@.ci/install lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	shellcheck .ci/* ops/debian/*

# Needs root. As in: make bench ARGS='--rounds 5 --peers seaweedfs'
bench: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install bench
	@.ci/install peers
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r benches/requirements.txt
	$(VENV)/bin/python benches/compare.py --scree $(SCREE_BINARY) --seaweedfs $(VENV)/bin/weed \
		--chart docs/speed.svg $(ARGS)

bench-extremes: $(UNDER_TEST) $(VENV)/.installed
	$(VENV)/bin/python benches/extremes.py --scree $(SCREE_BINARY) $(ARGS)

# As in: make bench-native ARGS='--parts reads latency'
bench-native: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install bench
	cargo build --release --locked -p scree-native-load
	$(VENV)/bin/python benches/native.py --scree $(SCREE_BINARY) \
		--loader $(dir $(BINARY))native-load $(ARGS)

# Needs root. As in: make bench-volumes ARGS='--parts ceph'
bench-volumes: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install bench
	@.ci/install peers
	$(VENV)/bin/python benches/volumes.py --scree $(SCREE_BINARY) $(ARGS)

# Needs root. As in: make bench-files ARGS='--parts near stream'
bench-files: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install bench
	@.ci/install peers
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r benches/requirements.txt
	$(VENV)/bin/python benches/files.py --scree $(SCREE_BINARY) --seaweedfs $(VENV)/bin/weed $(ARGS)

# As in: make bench-parts ARGS=coding
bench-parts: build-tools
	cargo bench --locked -p scree-benches --bench parts -- $(ARGS)

# As in: make bench-versus ARGS='--other /path/to/an/older/scree'
bench-versus: $(UNDER_TEST) $(VENV)/.installed
	$(VENV)/bin/python benches/versus.py --scree $(SCREE_BINARY) $(ARGS)

bench-cluster: $(UNDER_TEST) $(VENV)/.installed
	@.ci/install etcd
	$(VENV)/bin/python benches/cluster.py --scree $(SCREE_BINARY) $(ARGS)

# As in: make bench-upkeep ARGS='capacity --drive-size 8GiB'
bench-upkeep: $(UNDER_TEST)
	@.ci/install bench
	cargo run --release --locked -p scree-benches -- $(or $(ARGS),--help)

build-tools:
	@.ci/install build

$(VENV)/.installed: tests/requirements.txt
	@.ci/install python
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r $<
	touch $@
