package tests

import (
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestTheOwnerCarriesSecretsOverToTheNextBuild(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	first, second := binary("probe"), f.path("second")
	alteredCopy(t, first, second)
	install := func(build string) { check(t, os.WriteFile(f.path("app"), must(os.ReadFile(build)), 0o755)) }
	app := func(want int, args ...string) string {
		t.Helper()
		stdout, stderr := f.tfs(want, append([]string{"run", "STORE", "--secrets", "--", "./app"}, args...)...)
		return stdout + stderr
	}
	stored := func() string {
		stdout, _ := f.tfs(0, "cat", "STORE", "/token")
		return hex.EncodeToString([]byte(stdout))
	}
	install(first)
	original := must(hex.DecodeString(app(0, "seal", "hush", "")))
	f.write(map[string][]byte{"token": original, "text": []byte("no secret")})

	install(second) // as go build would, so that the first is gone
	wantText(t, app(1, "unseal", stored()), "tfs secrets carry")
	_, stderr := f.tfs(3, "secrets", "carry", "STORE", "./second", "/token")
	wantText(t, stderr, "/token", "--from")
	stdout, stderr := f.tfs(3, "secrets", "carry", "STORE", "./app", "/text", "/token")
	wantText(t, stdout+stderr, fmt.Sprintf("/token: carried over from the build %x", must(measure.File(first))), "/text: not authorised")
	f.wantStored("text", "no secret")
	carried := stored()
	wantText(t, app(0, "unseal", carried), "hush 00000000")
	if f.tfs(0, "secrets", "carry", "STORE", "./app", "/token"); stored() != carried {
		t.Error("carrying twice has changed the secret")
	}

	for _, from := range []string{first, fmt.Sprintf("%x", must(measure.File(first)))} {
		command := f.command("secrets", "carry", "STORE", "./second", "-", "--from", from)
		command.Stdin = strings.NewReader(string(original))
		stdout, _ = run(t, 0, command)
		wantText(t, app(0, "unseal", hex.EncodeToString([]byte(stdout))), "hush 00000000")
	}
	f.tfs(2, "secrets", "carry", "STORE", "./app", "-", "/token")
	install(first)
	app(1, "unseal", carried)
}

func TestARefusalSaysWhatAnAppLacks(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.tfs(0, "mkdir", "-p", "STORE", "/notes/lists")
	for args, shown := range map[string]string{
		"-- probe overwrite /diary a b":                         `has no directory; run it with 'tfs run STORE --grant "/diary:rw"'`,
		"--grant /notes:ro -- probe overwrite /diary a b":       `has only "/notes"`,
		"--grant /notes:ro -- probe overwrite /notes/lists a b": "PATH:rw",
		"-- probe unseal 00":                                    "--secrets",
	} {
		_, stderr := f.tfs(1, append([]string{"run", "STORE"}, strings.Fields(args)...)...)
		wantText(t, stderr, shown)
	}
	f.tfs(0, "run", "STORE", "--grant", "/notes:rw", "--", "probe", "overwrite", "/notes/lists", "shopping", "milk")
	f.wantStored("notes/lists/shopping", "milk")
}

func TestGoInstallGivesAWorkingCommandOrSaysWhatToRun(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	const remedy = "CGO_ENABLED=0 go install " + module + "/.../cmd/...@"
	f := newFixture(t)
	without := func(name string) *fixture { return f.withBinary(name, func(string) {}) }
	dynamic := f.withBinary("tfs-block", func(name string) { check(t, os.Symlink("/bin/sh", name)) })
	for cause, broken := range map[string]*fixture{"tfs-kernel is in neither": without("tfs-kernel"), "tfs-fs is missing": without("tfs-fs"), "built with cgo": dynamic} {
		_, stderr := broken.tfs(1, "ls", "STORE")
		wantText(t, stderr, cause, remedy)
		stdout, _ := broken.tfs(1, "doctor")
		wantText(t, stdout, cause, remedy)
	}

	// Go links only what is not up to date in the directory already.
	installed := *f
	installed.Binaries = t.TempDir()
	for name := range strings.Lines(goCommand(t, rig.Checkout(), "list", "-f", "{{.Target}}", module+"/.../cmd/...")) {
		name = strings.TrimSpace(name[strings.LastIndexByte(name, '/')+1:])
		run(t, 0, exec.Command("cp", binary(name), installed.Binaries))
	}
	install := exec.Command("go", "install", "-trimpath", "-buildvcs=false", "-ldflags=-w", module+"/.../cmd/...")
	install.Dir, install.Env = rig.Checkout(), append(os.Environ(), "CGO_ENABLED=0", "GOBIN="+installed.Binaries)
	run(t, 0, install)
	installed.tfs(0, "put", "STORE", "passphrase", "/copy")
	stdout, _ := installed.tfs(0, "run", "STORE", "--grant", "/:ro", "--", "tfs-search", "passphrase")
	wantText(t, stdout, rig.Passphrase)
}

func TestTheAppInTheDocsAndItsTestRunFromAnOutsideModule(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.buildFromDocs("guides/write-an-app.md", "app")
	page := string(must(os.ReadFile(rig.Checkout() + "/docs/guides/write-an-app.md")))
	check(t, os.WriteFile(f.path("app/main_test.go"), []byte(strings.Split(strings.Split(page, "```go\n")[2], "```")[0]), 0o600))
	wantText(t, goCommand(t, f.path("app"), "test", "-trimpath", "-vet=off", "-v"), "--- PASS")
	f.tfs(0, "mkdir", "STORE", "notes")
	stdout, _ := f.tfs(0, "run", "STORE", "--grant", "/notes:rw", "--", "app/app")
	wantText(t, stdout, "items: 1")
}
