VERSION ?= 0.1.0
PREFIX ?= /usr/local
ARCHS ?= amd64 arm64
# The date of every packaged file.
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || echo 946684800)
# The agent offers no HTTP/2, whose code would only add to its resident memory.
COMPILE = CGO_ENABLED=0 go build -trimpath -buildvcs=false -tags nethttpomithttp2
RELEASE = $(COMPILE) -ldflags '-s -w -X main.version=$(VERSION)'
STAGE := .cache/stage
TOOLS := $(CURDIR)/.cache/tools
LINT := $(TOOLS)/golangci-lint-v2.15.0/golangci-lint
GOTESTSUM := $(TOOLS)/gotestsum-v1.13.0/gotestsum

.PHONY: build demo test lint fuzz bench lab generate install packages clean

build:
	$(RELEASE) -o bin/tallygate ./cmd/tallygate
	packaging/notices.sh >bin/NOTICES

demo: build
	bin/tallygate demo

test: build $(GOTESTSUM)
	lab/install-peers.sh
	TALLYGATE_BINARY=$(CURDIR)/bin/tallygate lab/test.sh $(GOTESTSUM)

# .golangci.yml holds the import rules too.
lint: $(LINT)
	go build ./...
	go vet ./...
	go mod tidy -diff
	$(LINT) run ./...
	cd packaging/builder && export CGO_ENABLED=0 GOFLAGS=-trimpath && go vet ./... && go mod tidy -diff && $(LINT) run ./...

# FUZZ=pattern chooses targets by package or name. Each runs for FUZZTIME, by default 10m.
fuzz:
	@lab/fuzz.sh '$(value FUZZ)'

# BENCH=name runs one benchmark; 'go run ./lab/bench -list' names them.
bench: build
	lab/install-peers.sh
	TALLYGATE_BINARY=$(CURDIR)/bin/tallygate go run ./lab/bench $(BENCH)

# SCENE=name plays one scene; 'go run ./lab/tour -list' names them. It needs root.
lab: build
	lab/install-peers.sh
	TALLYGATE_BINARY=$(CURDIR)/bin/tallygate go run ./lab/tour $(SCENE)

# Rebuilds the committed eBPF object. It needs clang 14.
generate:
	go generate ./...

install: build
	packaging/install.sh bin/tallygate "$(PREFIX:~/%=$(HOME)/%)" "$(DESTDIR)"

# A .deb, an .rpm and an image archive for each of ARCHS, in dist/.
packages: build
	rm -rf $(STAGE)
	packaging/install.sh bin/tallygate /usr $(STAGE)/tree
	cd packaging/builder && $(COMPILE) -o ../../$(STAGE)/builder .
	set -e; for arch in $(ARCHS); do \
		GOOS=linux GOARCH=$$arch GOAMD64=v1 GOARM64=v8.0 $(RELEASE) -o $(STAGE)/$$arch ./cmd/tallygate; \
		$(STAGE)/builder -version $(VERSION) -date $(SOURCE_DATE_EPOCH) -arch $$arch -binary $(STAGE)/$$arch \
			-checkout . -tree $(STAGE)/tree -out dist; \
	done

clean:
	rm -rf bin dist .cache

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

$(GOTESTSUM):
	GOBIN=$(@D) go install gotest.tools/gotestsum@v1.13.0
