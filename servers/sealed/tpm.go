//go:build !minimal

package sealed

import (
	"flag"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

func (s *server) AddFlags(flags *flag.FlagSet) {
	flags.DurationVar(&s.Interval, "interval", time.Hour, "how long the TPM's counter may lag behind the anchor")
	flags.BoolVar(&s.OnTPM, "on-tpm", false, "seal a new volume to the TPM")
	flags.Func("pcrs", "further PCRs to seal a new volume to", func(list string) (err error) {
		s.PCRs, err = keyproto.ParsePCRs(list)
		return err
	})
}

func (s *server) inheritTPM() {
	opener, missing := ipc.Inherited(keyproto.TPMInput)
	s.TPM = &tpm.Module{OwnerPassword: s.Credential.TPMOwner, Connect: func() (fd ipc.FD, err error) {
		if missing != nil {
			return -1, ipc.Explain(syscall.ENODEV, "the manifest gives sealed memory no TPM")
		}
		err = opener.Call(keyproto.OpConnect, nil, &fd)
		return fd, err
	}}
}
