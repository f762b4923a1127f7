package tests

import (
	"maps"
	"os"
	"strings"
	"testing"
)

// A store can keep an edit of the key slots and report a failure, so that the anchor never learns of that edit.
// If the next edit had the same generation, the store could show either of the two.
func TestKeySlotsThatTheStoreHasWithheldCannotReplaceALaterEdit(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	isKeys := func(name string, _ []byte) bool { return strings.HasSuffix(name, ".keys") }
	check(t, os.WriteFile(f.path("withheld"), []byte("a withheld passphrase"), 0o600))
	before := f.copyDisk()
	f.tfs(0, "key", "add", "STORE", "--new-passfile=withheld")
	withheld := takeSnapshot(f.Store)
	maps.DeleteFunc(withheld, func(name string, content []byte) bool { return !isKeys(name, content) })
	f.putBack(before)

	f.tfs(0, "key", "add", "STORE", "--new-passfile=key")
	shown := takeSnapshot(f.Store)
	maps.DeleteFunc(shown, isKeys)
	maps.Copy(shown, withheld)
	shown.restore(t, f.Store)
	f.passfile = f.path("withheld")
	_, stderr := f.tfs(5, "ls", f.Store)
	wantText(t, stderr, "key slots are older")
}
