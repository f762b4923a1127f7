package system

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

const (
	// tpmDevice is the machine's TPM, behind Linux's resource manager.
	tpmDevice = "/dev/tpmrm0"
	// tpmTimeout bounds the wait for other users of the TPM.
	tpmTimeout = 20 * time.Second
)

// FindTPM returns the machine's own TPM, or nothing.
func FindTPM() string {
	if _, err := os.Stat(tpmDevice); err != nil {
		return ""
	}
	return tpmDevice
}

// checkAsksTPM refuses a placement that would ignore a working TPM. A volume may have moved to the TPM, and only the
// TPM can reveal that a disk with an anchor in a file is an old copy from before that move.
func (l *layout) checkAsksTPM(o *Options) error {
	asks := func(t *manifest.Task) bool { return slices.Contains(t.Inputs, keyproto.TPMInput) }
	if o.TPM == "" || o.Share != nil || !o.Mode.ProvesFreshness() || l.find(asks) != nil {
		return nil
	}
	fd, err := OpenTPM(o.TPM)
	if err != nil {
		return nil //nolint:nilerr // the other placements cannot ask it either
	}
	fd.Close()
	return ipc.Explain(unix.ENOTSUP, fmt.Sprintf("the placement %s cannot ask this machine's TPM, and so would not notice an old disk of a volume that is now sealed to a TPM. "+
		"If this volume has never been sealed to a TPM, give --tpm none; otherwise use --placement split", o.Placement))
}

// A tpmOpener opens the TPM whenever sealed memory asks, because sealed memory cannot open anything itself. Between
// sealed memory's transactions, the TPM is free for other volumes.
type tpmOpener struct {
	ipc.Refusal
	path string
}

func serveTPM(path string) (ipc.FD, error) {
	client, server, err := ipc.Pair()
	if err == nil {
		ipc.Serve(server, tpmOpener{ipc.Refusal{Err: ipc.ErrNoParts}, path}, 0)
	}
	return client, err
}

func (l tpmOpener) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != keyproto.OpConnect {
		return nil, ipc.ErrUnknownOp
	}
	if l.path == "" {
		return nil, ipc.Explain(unix.ENODEV, "this machine has no TPM; name one with --tpm")
	}
	fd, err := OpenTPM(l.path)
	return &fd, err
}

// OpenTPM returns a TPM device or an swtpm socket that no other TrustedFS uses until it is closed.
func OpenTPM(path string) (ipc.FD, error) {
	for deadline := time.Now().Add(tpmTimeout); ; time.Sleep(2 * time.Millisecond) {
		fd, err := tryTPM(path)
		isBusy := errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EBUSY)
		switch {
		case err == nil:
			return fd, nil
		case isBusy && time.Now().Before(deadline):
		case errors.Is(err, fs.ErrPermission):
			return -1, fmt.Errorf("the TPM %s is not open to this user; most systems admit the group tss", path)
		default:
			return -1, fmt.Errorf("the TPM %s: %v", path, err) //nolint:errorlint // a named TPM that fails must not pass for none
		}
	}
}

func tryTPM(path string) (ipc.FD, error) {
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return -1, err
	}
	var fd int
	var err error
	switch info.Mode & unix.S_IFMT {
	case unix.S_IFSOCK: // swtpm attends to one connection at a time
		if fd, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return -1, err
		}
		err = unix.Connect(fd, &unix.SockaddrUnix{Name: path})
	case unix.S_IFCHR:
		if fd, err = unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOCTTY, 0); err != nil {
			return -1, err
		}
		err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	default:
		return -1, errors.New("the path is neither a device nor a socket")
	}
	if err != nil {
		ipc.FD(fd).Close()
		return -1, err
	}
	return ipc.FD(fd), nil
}
