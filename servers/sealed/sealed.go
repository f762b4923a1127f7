// Package sealed is sealed memory as a component. It needs the directory "state" and the input "credential", and the
// input "tpm" to use a TPM. Its arguments are the paths by which the store is reached.
//
// Everybody trusts it with the master secret and the anchor. It trusts the supervisor and the fs server, but not the
// key slots, which come from the store. Of this module, it may import only ipc, servers/component and its own
// subpackages.
package sealed

import (
	"io"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/memory"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const allowance = 4

// Component returns sealed memory.
func Component() component.Component { return new(server) }

type server struct{ memory.Memory }

func (s *server) Run(task *component.Task) (err error) {
	s.Locations = task.Args
	if s.Anchors.FD, err = ipc.InheritedFD("state"); err != nil {
		return err
	}
	if err := readCredential(&s.Credential); err != nil {
		return err
	}
	s.inheritTPM()
	if s.Master, _, err = sealedproto.NewSecret(); err != nil {
		task.Serve(ipc.Refusal{Err: err}, 0).Wait()
		return nil //nolint:nilerr // its clients were told
	}
	serving := task.Serve(s.Root(), allowance)
	serving.Wait()
	serving.Stop()
	return s.Stop()
}

func readCredential(credential *sealedproto.Credential) error {
	fd, err := ipc.InheritedFD(sealedproto.CredentialInput)
	if err != nil {
		return err
	}
	input := os.NewFile(uintptr(fd), sealedproto.CredentialInput)
	defer input.Close()
	encoded := make([]byte, ipc.MaxMessage) // a buffer that grew would leave copies of the credential
	defer clear(encoded)
	n, err := io.ReadFull(input, encoded)
	if n == 0 {
		return err
	}
	return ipc.Unmarshal(encoded[:n], credential)
}
