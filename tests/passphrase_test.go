package tests

import (
	"archive/zip"
	"bytes"
	"errors"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestAPassphraseComesFromStandardInputOrAProgram(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.env = []string{"PATH=/usr/bin:/bin"}
	with := func(code int, input string, args ...string) (stderr string) {
		t.Helper()
		command := f.command(args...)
		command.Stdin = strings.NewReader(input)
		_, stderr = run(t, code, command)
		return stderr
	}
	with(0, rig.Passphrase+"\r\nthe data", "put", f.Store, "-", "piped", "--passfile=-")
	f.wantStored("piped", "the data")
	with(0, "all of it", "put", f.Store, "-", "piped", "--passcommand=cat; cat passphrase; echo; echo user: me")
	f.wantStored("piped", "all of it")
	with(0, rig.Passphrase+"\nanother\n", "key", "passwd", f.Store, "--passfile=-", "--new-passfile=-")
	with(3, "", "ls", f.Store, "--passcommand=cat passphrase")
	wantText(t, with(1, "", "ls", f.Store, "--passcommand=echo another; echo locked >&2; exit 4"), "locked\n", "has failed: exit status 4")
	wantText(t, with(1, "", "init", "other", "--passcommand=true"), "has printed none")
	with(2, "", "ls", f.Store, "--passcommand=echo another", "--passfile=key")
}

func TestAMountInTheBackgroundAsksForItsPassphraseOnce(t *testing.T) {
	m := newMounting(t)
	run(t, 0, m.command("mount", m.Store, m.point, "--passcommand=echo >>asked; cat passphrase"))
	if m.unmount(); len(must(os.ReadFile(m.path("asked")))) != 1 {
		t.Error("the command has run more than once")
	}
}

func TestARecoveryKeyIsFoundInAnyNote(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.tfs(0, "init", "other", "--recovery-out=other-key")
	key, other := strings.TrimSpace(string(must(os.ReadFile(f.path("key"))))), string(must(os.ReadFile(f.path("other-key"))))
	start, end := key[:29], key[29:]
	var wide, document bytes.Buffer
	for _, unit := range utf16.Encode([]rune("\uFEFFSchlüssel:\r\n" + strings.ReplaceAll(key, "-", "–"))) {
		wide.Write([]byte{byte(unit), byte(unit >> 8)})
	}
	archive := zip.NewWriter(&document)
	check(t, errors.Join(errorOf(must(archive.Create("word/document.xml")).Write([]byte("<w:t>"+start+"</w:t><w:t>"+end+"</w:t>"))), archive.Close()))
	withNote := func(code int, store, note string) (stderr string) {
		t.Helper()
		check(t, os.WriteFile(f.path("note"), []byte(note), 0o600))
		_, stderr = run(t, code, f.command("backup", "id", store, "--recovery-file=note"))
		return stderr
	}
	for _, note := range []string{
		"\n# Keys begin with TFS1-\n\nSchl\xfcssel: `" + strings.ToLower(key) + "` printed in 2026\n", "> " + start + "\r\n> " + end + "\r\n",
		wide.String(), document.String(), `{\rtf1 ` + start + `\par ` + end + "}", "work: " + other + "home: " + key + "\nagain: " + key,
	} {
		withNote(0, f.Store, note)
	}
	wantText(t, withNote(3, f.Store, "my key: "+start+"AAAA"+end[4:]), "mistyped")
	wantText(t, withNote(3, f.Store, "nothing"), "not a recovery key")
	wantText(t, withNote(2, "missing", other+key), "holds 2 recovery keys")

	command := f.command("put", f.Store, "-", "piped", "--recovery-file=-")
	command.Stdin = strings.NewReader("my key:\n" + key + "\nthe data")
	run(t, 0, command)
	f.wantStored("piped", "the data")
}
