GO ?= go
LINTER = github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM = $(GO) run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
APIDIFF = $(GO) run -exec internal/lab/compat/apicheck golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
EMULATED = ./sdk/... ./session/... ./persist/... ./sensors/... ./internal/packet/...
KILLS = 1000
SEEDS = 100000
YEARS = 1000
SEED = 0

VERSION = 0.1.0
# The date on every packaged file.
SOURCE_DATE_EPOCH ?= 1767225600

TARGETS = armv6 armv7 arm64 amd64
armv6 = GOOS=linux GOARCH=arm GOARM=6
armv7 = GOOS=linux GOARCH=arm GOARM=7
arm64 = GOOS=linux GOARCH=arm64
amd64 = GOOS=linux GOARCH=amd64 GOAMD64=v1
# amd64 is for servers: it gets no examples, and lint vets it as this machine.
BOARDS = $(filter-out amd64,$(TARGETS))

# Each set of compiler flags compiles every dependency anew. So all that is
# built, vetted or tested for a target has -trimpath, and nothing else has.
CROSS = -trimpath -buildvcs=false
STRIP = -ldflags='-s -w'

export CGO_ENABLED = 0

.PHONY: build cross package demo test test-all test-board lint api api-check bench soak help

build: ## Build bin/dormouse and bin/dormouse-gateway
	$(GO) build $(STRIP) -o bin/ ./cmd/...

cross: $(TARGETS:%=cross-%) ## Build the commands and examples in dist/linux-*; TARGETS picks processors

cross-%:
	$(if $($*),,$(error unknown target $*: choose from armv6, armv7, arm64 and amd64))
	$($*) $(GO) build $(CROSS) $(STRIP) -o dist/linux-$*/ ./cmd/...
	$(if $(filter-out amd64,$*),$($*) $(GO) build $(CROSS) $(STRIP) -o dist/linux-$*/examples/ ./examples/...)

package: cross ## Pack .deb files, tarballs and the gateway's container image in dist/packages
	GO='$(GO)' NFPM='$(NFPM)' VERSION=$(VERSION) SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) cross/package $(TARGETS)

demo: build ## Run a gateway, a subscriber and a waking node on this machine
	@$(GO) build -o .cache/demo ./internal/lab/demo
	@.cache/demo bin

test: ## Run the tests that need only Go
	$(GO) test ./...

test-all: test package ## Add the race detector, real brokers, the packages, and 32-bit ARM under qemu-arm
	internal/lab/interop/testdata/install-quiche
	internal/lab/interop/testdata/install-aedes
	CGO_ENABLED=1 $(GO) test -race -tags full ./...
	$(armv6) $(GO) test $(CROSS) -exec qemu-arm $(EMULATED)

test-board: ## Boot an ARM kernel and systemd under QEMU, with an emulated sensor, GPIO line and RTC
	cross/board/fetch-kernel
	cross/board/fetch-root
	$(MAKE) package TARGETS=armv6
	$(GO) test -tags board -count=1 -timeout 10m ./cross/board

lint: $(BOARDS:%=vet-%) ## Vet and build for every board, and run the linters
	$(GO) vet -tags full,board ./...
	$(GO) run $(LINTER) run --build-tags full,board
	cd cross/image && $(GO) run $(LINTER) run

vet-%:
	$($*) $(GO) vet $(CROSS) -tags full,board ./...
	$($*) $(GO) build $(CROSS) ./...

api-check: ## Fail if the public API would break a program written for internal/lab/compat/api
	$(APIDIFF) check

api: ## Record the public API in internal/lab/compat/api
	$(APIDIFF) record

bench: build ## Measure on a simulated link, and update docs/performance.md; BENCH passes arguments
	$(GO) build $(STRIP) -o bin/peers/ ./internal/lab/bench/peers/...
	$(GO) run ./internal/lab/bench -docs docs $(BENCH)

soak: ## Simulate SEEDS runs with faults and YEARS years, then kill a publisher KILLS times; SEED repeats the kills
	$(GO) test -count 1 -timeout 0 -v -run TestSimulation ./session -sim.seeds $(SEEDS) -sim.mutate
	$(GO) test -count 1 -timeout 0 -run TestAYearAlone ./session -year.seeds $(YEARS)
	$(GO) test -tags full -count 1 -timeout 0 -v -run TestKills ./internal/lab/soak -kills $(KILLS) -seed $(SEED)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-12s%s\n", $$1, $$2 }' $(MAKEFILE_LIST)
