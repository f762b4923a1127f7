package trusted_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/apps/trusted"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func Example() {
	notes, err := trusted.Granted("/notes") // tfs run STORE --grant /notes:rw -- PROGRAM
	check(err)
	check(notes.MkdirAll("lists", 0o755))
	check(notes.WriteFile("lists/shopping", []byte("milk"), 0o644))
	check(notes.Sync())

	check(fs.WalkDir(notes.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		fmt.Println(name)
		return err
	}))
	// Output:
	// .
	// lists
	// lists/shopping
}

func ExampleGranted() {
	drafts, err := trusted.Granted("/texts/drafts") // it lies inside the grant /texts
	check(err)
	check(drafts.WriteFile("letter", []byte("Dear"), 0o644))

	_, err = drafts.ReadFile("../greeting")
	fmt.Println("above it:", errors.Is(err, trusted.ErrDenied))
	_, err = trusted.Granted("/diary")
	fmt.Println(err)
	// Output:
	// above it: true
	// not authorised: this task was not granted "/diary", and has only "/notes" "/texts"; run it with 'tfs run STORE --grant "/diary:rw"'
}

func ExampleMapping() {
	texts, err := trusted.Granted("/texts")
	check(err)
	check(texts.WriteFile("greeting", []byte("one\ntwo\n"), 0o644))
	file, err := texts.Open("greeting")
	check(err)
	defer file.Close()
	mapping, err := file.Map()
	check(err)
	defer mapping.Close()

	// A page that was tampered with makes Access fail.
	check(mapping.Access(func(data []byte) { fmt.Println(bytes.Count(data, []byte("\n")), "lines") }))
	// Output: 2 lines
}

func ExampleSecrets() {
	sealer, err := trusted.Secrets() // tfs run STORE --secrets -- PROGRAM
	if err != nil {
		fmt.Println(err)
		return
	}
	sealed, err := sealer.Seal([]byte("a token"))
	check(err)
	secret, _, err := sealer.Unseal(sealed) // only this very binary can
	check(err)
	fmt.Printf("%s\n", secret)
	// Output: not authorised: this task was not granted "sealed"; secrets need the flag --secrets of 'tfs run', and can be taken once
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// TestMain gives this process the grants that tfs run would.
func TestMain(m *testing.M) {
	os.Exit(rig.Main(func() int {
		options, err := rig.Create(rig.Binaries + ".volume")
		check(err)
		volume, err := system.Open(options)
		check(err)
		defer volume.Close()
		check(errors.Join(volume.Root.Mkdir("notes", 0o755), volume.Root.MkdirAll("texts/drafts", 0o755)))
		for name, grant := range map[string][2]string{"rm": {"rm", ""}, "/notes": {"fs", "notes"}, "/texts": {"fs", "texts"}} {
			granted, err := volume.Grant(grant[0], grant[1], ipc.ReadWrite)
			check(err)
			ipc.Bequeath(name, granted.Release())
		}
		return m.Run()
	}))
}
