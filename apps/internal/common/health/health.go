// Package health follows the health of a running volume, for the tfs command and the gateway.
package health

import (
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Of asks a directory capability, which needs the right to manage.
func Of(directory *ipc.Cap) (health fsproto.Health, err error) {
	err = directory.Call(fsproto.OpHealth, nil, &health)
	return health, err
}

// Watch passes on the health at once and after its changes, on a goroutine of its own, until the fs server ends.
// It leaves out trouble that is over within brief.
func Watch(directory *ipc.Cap, brief time.Duration, use func(fsproto.Health)) error {
	own, err := directory.Derive(ipc.Manage, "")
	if err != nil {
		return err
	}
	var bell, socket ipc.FD
	if err = own.Call(fsproto.OpWatchHealth, nil, &bell); err != nil {
		if own.Close(); errors.Is(err, syscall.ENOSYS) { // an fs server of an earlier release, in a running mount or a linked app
			return nil
		}
		return err
	}
	if socket, err = own.Dup(); err != nil {
		own.Close()
		bell.Close()
		return err
	}
	go func() {
		defer own.Close()
		defer bell.Close()
		defer socket.Close()
		isTroubled := false
		for now, err := Of(own); err == nil; now, err = Of(own) {
			if now.State != fsproto.Healthy && !isTroubled && brief > 0 {
				isTroubled = true
				time.Sleep(brief)
				continue
			}
			isTroubled = now.State != fsproto.Healthy
			use(now)
			watched := []unix.PollFd{{Fd: int32(bell), Events: unix.POLLIN}, {Fd: int32(socket), Events: unix.POLLRDHUP}}
			_, _ = unix.Ppoll(watched, nil, nil) // waking early does no harm
			_, _ = unix.Read(int(bell), make([]byte, 8))
		}
	}()
	return nil
}
