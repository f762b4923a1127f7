package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func Example() {
	notes, err := client.Granted("/notes") // tfs run STORE --grant /notes:rw -- PROGRAM
	check(err)
	check(notes.MkdirAll("lists", 0o755))
	check(notes.WriteFile("lists/shopping", []byte("milk"), 0o644))
	check(notes.Sync())

	check(fs.WalkDir(notes.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		fmt.Println(name)
		return err
	}))
	_, err = notes.ReadFile("../diary")
	fmt.Println("refused:", errors.Is(err, client.ErrDenied))
	// Output:
	// .
	// lists
	// lists/shopping
	// refused: true
}

func ExampleFile_Map() {
	texts, err := client.Granted("/texts")
	check(err)
	check(texts.WriteFile("greeting", []byte("hello"), 0o644))
	file, err := texts.OpenFile("greeting", os.O_RDWR, 0)
	check(err)
	defer file.Close()

	mapping, err := file.Map()
	check(err)
	defer mapping.Close()
	check(mapping.Access(func(data []byte) { copy(data, bytes.ToUpper(data)) }))
	content, err := texts.ReadFile("greeting")
	check(err)
	fmt.Println(string(content))

	check(file.Truncate(0))
	err = mapping.Access(func(data []byte) { data[0] = '!' })
	if fault, ok := errors.AsType[*client.FaultError](err); ok {
		fmt.Println("caught a fault in", fault.Name)
	}
	// Output:
	// HELLO
	// caught a fault in greeting
}

func ExampleDir_Narrow() {
	project, err := client.Granted("/project")
	check(err)
	check(project.Mkdir("public", 0o755))

	lent, err := project.Narrow("public", client.ReadOnly)
	check(err)
	fmt.Println("read-only:", errors.Is(lent.Mkdir("new", 0o755), fs.ErrPermission))

	check(project.Revoke())
	_, err = lent.Stat(".")
	fmt.Println("revoked:", errors.Is(err, client.ErrGone))
	// Output:
	// read-only: true
	// revoked: true
}

func ExampleFile_Publish() {
	settings, err := client.Granted("/settings")
	check(err)
	draft, err := settings.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o600)
	check(err)
	defer draft.Close()
	_, err = draft.Write([]byte("colour = blue"))
	check(err)
	check(draft.Publish(settings, "config")) // readers, and a crash, see all of it or none

	content, err := settings.ReadFile("config")
	check(err)
	fmt.Println(string(content))
	// Output: colour = blue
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
		inherit(volume, "rm", "rm", "")
		for _, path := range []string{"/notes", "/texts", "/project", "/settings"} {
			check(volume.Root.Mkdir(path, 0o755))
			inherit(volume, path, "fs", path)
		}
		return m.Run()
	}))
}

func inherit(volume *system.Volume, name, service, path string) {
	granted, err := volume.Grant(service, path, ipc.ReadWrite)
	check(err)
	variable, value, _ := strings.Cut(ipc.InheritEntry(granted.Release(), name), "=")
	check(os.Setenv(variable, value))
}
