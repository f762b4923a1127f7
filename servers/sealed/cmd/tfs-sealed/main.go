// Command tfs-sealed is sealed memory. It needs the directory "state" and the input
// "credential", and "tpm" to use one. Its arguments are the paths by which the store is reached.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/memory"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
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
	sealed := &memory.Memory{}
	flag.DurationVar(&sealed.Interval, "interval", time.Hour, "how long the TPM's counter may lag behind the anchor")
	flag.BoolVar(&sealed.OnTPM, "on-tpm", false, "seal a new volume to the TPM")
	flag.Func("pcrs", "further PCRs to seal a new volume to", func(list string) (err error) {
		sealed.PCRs, err = keyproto.ParsePCRs(list)
		return err
	})
	flag.Parse()
	sealed.Locations = flag.Args()
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		return err
	}
	if sealed.Anchors.FD, err = ipc.InheritedFD("state"); err != nil {
		return err
	}
	if err := readCredential(&sealed.Credential); err != nil {
		return err
	}
	sealed.TPM = &tpm.Module{Connect: connector(), OwnerPassword: sealed.Credential.TPMOwner}
	if sealed.Master, _, err = sealedproto.NewSecret(); err != nil {
		ipc.Serve(root, ipc.Refusal{Err: err}, 0).Wait()
		return nil //nolint:nilerr // its clients were told
	}
	server := ipc.Serve(root, sealed.Root(), allowance)
	server.Wait()
	server.Stop()
	return sealed.Stop()
}

func connector() func() (ipc.FD, error) {
	opener, missing := ipc.Inherited(keyproto.TPMInput)
	return func() (fd ipc.FD, err error) {
		if missing != nil {
			return -1, ipc.Explain(syscall.ENODEV, "the manifest gives sealed memory no TPM")
		}
		err = opener.Call(keyproto.OpConnect, nil, &fd)
		return fd, err
	}
}

func readCredential(credential *sealedproto.Credential) error {
	fd, err := ipc.InheritedFD(sealedproto.CredentialInput)
	if err != nil {
		return err
	}
	input := os.NewFile(uintptr(fd), sealedproto.CredentialInput)
	defer input.Close()
	encoded := make([]byte, ipc.MaxMessage) // one that grew would leave copies
	defer clear(encoded)
	n, err := io.ReadFull(input, encoded)
	if n == 0 {
		return err
	}
	return ipc.Unmarshal(encoded[:n], credential)
}
