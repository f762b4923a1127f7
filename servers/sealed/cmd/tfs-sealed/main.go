// Command tfs-sealed is sealed memory. It needs the directory "state" and the
// input "credential". Its arguments are the paths by which the store is reached.
package main

import (
	"fmt"
	"io"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/anchor"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/memory"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const allowance = 4

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		return err
	}
	state, err := ipc.InheritedFD("state")
	if err != nil {
		return err
	}
	sealed := &memory.Memory{Anchors: anchor.Directory{FD: state}, Locations: os.Args[1:]}
	if err := readCredential(&sealed.Credential); err != nil {
		return err
	}
	server := ipc.Serve(root, sealed, allowance)
	server.Wait()
	server.Stop()
	return nil
}

func readCredential(credential *sealedproto.Credential) error {
	fd, err := ipc.InheritedFD(sealedproto.CredentialInput)
	if err != nil {
		return err
	}
	input := os.NewFile(uintptr(fd), sealedproto.CredentialInput)
	defer input.Close()
	encoded, err := io.ReadAll(io.LimitReader(input, ipc.MaxMessage))
	defer clear(encoded)
	if err != nil {
		return err
	}
	return ipc.Unmarshal(encoded, credential)
}
