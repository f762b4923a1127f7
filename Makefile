PREFIX ?= /usr/local
GO ?= go

LINTER_VERSION := 2.12.2
LINTER := .tools/$(LINTER_VERSION)/bin/golangci-lint
# The whole-system tests that also run on tasks built with the race detector.
CONCURRENT := Coherent|AtomicCounter|Revok|TamperedPage|KilledAgain
# Packages whose tests are long and make one call at a time. The race detector sees them only in 'make thorough'.
SEQUENTIAL := segments|index|repairtest|objectserver|view|volumetest|machinetest
# The tests in those whose calls do overlap.
OVERLAPPING := Overlap|Bucket|Together|Overtake|Outages|StoreIsAway|SlowStore|TwoWriters|Unasked|StayTheSameOnes|KeepsASnapshotOpen
PARTLY_RACED := $(addprefix ./l4linux-shim/internal/,segments testing/volumetest testing/machinetest)
RACED = $$($(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./ipc/... ./l4linux-shim/... ./servers/... | grep -vE '/($(SEQUENTIAL))$$')
# The apps that are built a second time, with the file system inside.
LINKED := tfs-bench tfs-gateway tfs-records tfs-search
# The tasks that are built a second time, with only what an app needs.
MINIMAL := ./servers/fs/cmd/tfs-fs ./servers/sealed/cmd/tfs-sealed
# norand and nocomp leave out an integrity scheme, as in: make TAGS=norand,nocomp
TAGS ?=
# A stamp of the commit would change every task's measurement at every upgrade.
BUILD := $(GO) build -buildvcs=false -ldflags=-w
# With the same flags, building, testing and checking share what Go has compiled.
export CGO_ENABLED := 0
export GOFLAGS += -trimpath
TEST_TIMEOUT := 30m
# 'make test LONG=1' adds the long tests, as CI does.
LONG ?=
TEST = TFS_TEST_LONG=$(LONG) $(GO) test -count=1 -vet=off -parallel 4 -timeout $(TEST_TIMEOUT)
FIRST_HALF := ^Test[A-B]
PACKAGING := apps/packaging

.PHONY: build demo vm-kernel extras install dist dist-check uninstall test test-system-1 test-system-2 test-packages thorough soak race race-packages race-system race-build lint clean

# Tasks must be static, since they run in an empty root. Debugging information would
# only be copied and hashed at every start.
build:
	$(BUILD) -tags "$(TAGS)" -o bin/ $$($(GO) list ./... | grep '/cmd/tfs')
	for app in $(LINKED); do $(BUILD) -tags "linked,$(TAGS)" -o bin/$$app-linked ./apps/cmd/$$app || exit; done
	for task in $(MINIMAL); do $(BUILD) -tags minimal -o bin/$${task##*/}-minimal $$task || exit; done
	GOOS= GOARCH= $(GO) run ./apps/internal/lab/tcb/inventory $(GO) bin

demo: build
	bin/tfs demo

vm-kernel:
	sh l4linux-shim/vm-kernel.sh

extras: build
	sh $(PACKAGING)/extras.sh $(GO) bin

install: extras
	sh $(PACKAGING)/install.sh bin "$(DESTDIR)$(PREFIX)" "$(PREFIX)"

uninstall:
	cd "$(DESTDIR)$(PREFIX)" && rm -rf bin/tfs sbin/mount.trustedfs sbin/mount.fuse.trustedfs libexec/trustedfs share/doc/trustedfs share/man/man1/tfs.1 \
		share/systemd/user/trustedfs*@.* share/apparmor/extra-profiles/trustedfs \
		share/bash-completion/completions/tfs share/zsh/site-functions/_tfs share/fish/vendor_completions.d/tfs.fish

# For another machine: make dist GOARCH=arm64
dist: extras
	sh $(PACKAGING)/dist.sh bin $$($(GO) env GOARCH) dist

dist-check: dist
	sh tests/packages.sh $$($(GO) env GOARCH)

test: build
	sh tests/prepare.sh
	$(GO) test -c -vet=off -o /dev/null ./tests
	@$(MAKE) --no-print-directory --keep-going --output-sync -j3 test-system-1 test-system-2 test-packages
	@test -n "$(LONG)" || echo "The long tests were skipped. To run them too: make test LONG=1"

# In one process, the tests of mounts run one at a time and leave a CPU idle. So two processes each take half of the
# system tests, which 'test' has compiled for both.
test-system-1:
	$(TEST) -run '$(FIRST_HALF)' ./tests

test-system-2:
	$(TEST) -skip '$(FIRST_HALF)' ./tests

test-packages:
	$(TEST) -p 2 $$($(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./... | grep -v '/tests$$')

thorough:
	TFS_TEST_THOROUGH=1 $(MAKE) test LONG=1 TEST_TIMEOUT=4h
	$(MAKE) race-packages SEQUENTIAL=none
	TFS_TEST_RACE=1 CGO_ENABLED=1 $(GO) test -race -count=1 -run '$(CONCURRENT)' ./tests
	GOARCH=arm64 $(GO) vet -tags linked ./...

soak:
	$(GO) test -count=1 -v -timeout 30m -run TestAMixedLoad ./tests -soak 10m

race: race-packages race-system

race-packages:
	CGO_ENABLED=1 $(GO) test -race -short -count=1 $(RACED)
	CGO_ENABLED=1 $(GO) test -race -short -count=1 -run '$(OVERLAPPING)' $(PARTLY_RACED)

race-system:
	TFS_TEST_RACE=1 $(GO) test -count=1 -run '$(CONCURRENT)' ./tests

# Only fills Go's cache.
race-build:
	CGO_ENABLED=1 $(GO) test -race -run '^$$' $(RACED) $(PARTLY_RACED)
	TFS_TEST_RACE=1 $(GO) test -run '^$$' ./tests

lint: $(LINTER)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(GO) build ./...
	$(GO) vet ./...
	$(GO) vet -tags linked ./apps/app/
	$(LINTER) run ./...
	$(LINTER) run --build-tags linked ./apps/app/
	$(LINTER) run --build-tags minimal --tests=false --disable unused,unparam $$($(GO) list -tags minimal -deps -f '{{if .Module}}{{if .Module.Main}}{{.Dir}}{{end}}{{end}}' $(MINIMAL))

# Compiling the linter takes minutes, so a build of the same version is preferred.
$(LINTER):
	micromamba create -q -y -p "$(CURDIR)/.tools/$(LINTER_VERSION)" -c conda-forge golangci-lint=$(LINTER_VERSION) 2>/dev/null || \
		GOBIN="$(CURDIR)/$(dir $@)" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINTER_VERSION)

clean:
	rm -rf bin dist .tools
