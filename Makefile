GO ?= go
LINTER = github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
EMULATED = ./sdk/... ./session/... ./persist/... ./internal/packet/...
KILLS = 1000
SEED = 0

export CGO_ENABLED = 0

.PHONY: build demo test test-all lint bench soak help

build: ## Build bin/dormouse and bin/dormouse-gateway
	$(GO) build -trimpath -ldflags='-s -w' -o bin/ ./cmd/...

demo: build ## Run a gateway, a subscriber and a waking node on this machine
	@$(GO) build -o .cache/demo ./internal/demo
	@.cache/demo bin

test: ## Run the tests that need only Go
	$(GO) test ./...

test-all: test ## Add the race detector, Mosquitto, and 32-bit ARM under qemu-arm
	internal/interop/testdata/install-quiche
	CGO_ENABLED=1 $(GO) test -race -tags full ./...
	GOOS=linux GOARCH=arm GOARM=6 $(GO) test -exec qemu-arm $(EMULATED)

lint: ## Run the linters, then vet and build for every target
	$(GO) run $(LINTER) run --build-tags full
	@set -e; for target in GOARCH=amd64 'GOARCH=arm GOARM=6' 'GOARCH=arm GOARM=7' GOARCH=arm64; do \
		echo "vet and build: $$target"; \
		env GOOS=linux $$target $(GO) vet -tags full ./...; \
		env GOOS=linux $$target $(GO) build ./...; \
	done

bench: build ## Measure on a simulated link; BENCH passes arguments
	$(GO) run ./internal/bench $(BENCH)

soak: ## Kill a publisher KILLS times, and check that nothing is lost; SEED repeats a plan
	$(GO) test -tags full -count 1 -timeout 0 -v -run TestKills ./internal/soak -kills $(KILLS) -seed $(SEED)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-10s%s\n", $$1, $$2 }' $(MAKEFILE_LIST)
