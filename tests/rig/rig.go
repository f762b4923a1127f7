// Package rig builds and boots real systems for tests.
package rig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// Passphrase opens the volumes that [Create] makes.
const Passphrase = "a test passphrase"

// Binaries holds the tasks and the test programs, once [Main] runs.
var Binaries string

// Kernel is the VM's, if the host has one, once [Main] runs.
var Kernel string

// Checkout returns the top of the source tree.
var Checkout = sync.OnceValue(func() string {
	return filepath.Dir(strings.TrimSpace(string(expect.Must(exec.Command("go", "env", "GOMOD").Output()))))
})

// Strict reports whether a missing component fails its tests, rather than skipping them.
func Strict() bool { return os.Getenv("CI") == "true" }

// Need skips the test, or fails it under [Strict], if the host lacks something.
func Need(t testing.TB, present bool, what string) {
	t.Helper()
	if !present && Strict() {
		t.Fatal("this host lacks ", what)
	}
	if !present {
		t.Skip("this host lacks ", what)
	}
}

// Main builds the binaries, and calls run if the host can sandbox them.
func Main(run func() int) int {
	scratch, err := os.MkdirTemp("", "tfs-test-")
	if err == nil {
		defer os.RemoveAll(scratch)
		Binaries = filepath.Join(scratch, "bin")
		err = os.Chmod(scratch, 0o755) //nolint:gosec // some tests run as another user
	}
	if signal.Ignored(os.Interrupt) { // as in a shell's background job; the tests' children must not inherit that
		signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	}
	if built := os.Getenv(isolatedVariable); err == nil && built != "" {
		return runIsolated(built, run)
	}
	if err == nil {
		copyBuilt()
		err = build("0", programs...)
	}
	if err == nil {
		err = buildVariants()
	}
	if err == nil && os.Getenv("TFS_TEST_RACE") != "" {
		err = build("1", append(withRaceDetector, concurrentServers...)...)
	}
	if Unaltered = Binaries; err == nil && !Thorough() {
		err = lowerCostOfKeySlots(scratch)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	found, _ := shim.FindKernel(os.Getenv("TFS_KERNEL")) // in the user's own cache, which the tests then leave alone
	Kernel = found.Image
	goCache, _ := exec.Command("go", "env", "GOCACHE").Output()
	_ = cmp.Or(os.Setenv("GOCACHE", strings.TrimSpace(string(goCache))), os.Setenv("XDG_CACHE_HOME", filepath.Join(scratch, "cache")))
	doctor := exec.Command(filepath.Join(Binaries, "tfs"), "doctor")
	doctor.Env = []string{"XDG_STATE_HOME=" + scratch, "TFS_TPM=none"}
	if report, err := doctor.CombinedOutput(); err != nil {
		fmt.Printf("The tests with real tasks cannot run:\n%s", report)
		return map[bool]int{true: 1, false: 0}[Strict() || doctor.ProcessState.ExitCode() != 1] // only 1 is the host's fault
	}
	return run()
}

// MainWith builds only some packages, and calls run.
func MainWith(run func() int, packages ...string) int {
	scratch, err := os.MkdirTemp("", "tfs-test-")
	if err == nil {
		defer os.RemoveAll(scratch)
		Binaries = scratch
		err = build("0", packages...)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return run()
}

var (
	programs = []string{
		"./apps/cmd/...", "./kernel/cmd/...", "./l4linux-shim/cmd/...", "./rm/cmd/...", "./servers/...",
		"./tests/internal/...", "./l4linux-shim/internal/testing/lying-guest",
	}
	concurrentServers = []string{"./l4linux-shim/cmd/tfs-block", "./rm/cmd/...", "./servers/dataspace/cmd/...", "./servers/fs/cmd/...", "./servers/fused/cmd/..."}
	withRaceDetector  = []string{"-race", "-ldflags=-w -linkmode=external -extldflags=-static"}
)

// copyBuilt spares Go the linking of those binaries that make has left up to date.
func copyBuilt() {
	built, _ := filepath.Glob(filepath.Join(Checkout(), "bin/[ti]*")) // with the inventory
	if os.Mkdir(Binaries, 0o755) == nil && len(built) > 0 {           //nolint:gosec // some tests run as another user
		_ = exec.Command("cp", append(built, Binaries)...).Run() // whatever is missing gets built
	}
}

func buildVariants() (err error) {
	for _, name := range []string{"tfs-bench", "tfs-gateway", "tfs-records", "tfs-search"} {
		err = cmp.Or(err, build("0", "-tags=linked", "-o", filepath.Join(Binaries, system.Linked.Program(name)), "./apps/cmd/"+name))
	}
	for _, name := range []string{"fs", "sealed"} {
		err = cmp.Or(err, build("0", "-tags=minimal", "-o", filepath.Join(Binaries, "tfs-"+name+"-minimal"), "./servers/"+name+"/cmd/tfs-"+name))
	}
	return err
}

func build(cgo string, args ...string) error {
	command := exec.Command("go", append([]string{"build", "-trimpath", "-buildvcs=false", "-ldflags=-w", "-o", Binaries + "/"}, args...)...)
	command.Dir, command.Env = Checkout(), append(os.Environ(), "CGO_ENABLED="+cgo)
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(command.Args, " "), err, output)
	}
	return nil
}

// Create puts an empty volume in directory. The options that it returns open it
// for writing with the recovery key, which spares each boot the work of Argon2.
// All are copies of one volume, each with an anchor of its own.
func Create(directory string) (system.Options, error) {
	options := optionsIn(directory)
	key, err := original()
	if err == nil {
		err = os.CopyFS(directory, os.DirFS(Binaries+".original"))
	}
	options.Mode, options.Credential = sealedproto.ModeWrite, sealedproto.Credential{Text: []byte(key), IsRecoveryKey: true}
	return options, err
}

func optionsIn(directory string) system.Options {
	return system.Options{
		Host:  system.Host{Binaries: Binaries, State: filepath.Join(directory, "state/trustedfs"), Stderr: os.Stderr},
		Store: filepath.Join(directory, "store"),
	}
}

var original = sync.OnceValues(func() (sealedproto.RecoveryKey, error) {
	options := optionsIn(Binaries + ".original")
	options.Mode, options.Credential.Text = sealedproto.ModeCreate, []byte(Passphrase)
	if err := errors.Join(os.MkdirAll(options.State, 0o700), os.MkdirAll(options.Store, 0o700)); err != nil {
		return "", err
	}
	volume, err := system.Open(options)
	if err != nil {
		return "", err
	}
	key, err := volume.RecoveryKey()
	if os.Geteuid() != 0 { // as after 'tfs init', so that this user can write in a mount
		err = errors.Join(err, volume.Root.Chown("/", os.Geteuid(), os.Getegid()))
	}
	return key, errors.Join(err, volume.Close())
})
