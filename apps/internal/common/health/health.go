// Package health follows the health of a running volume, for the tfs command and the gateway.
//
// The tfs command runs it unconfined, and the gateway runs it in its sandbox. It believes what the fs server says. Of
// the project it may import only ipc and fsproto.
package health

import (
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Of returns the volume's health. The directory capability needs the right to manage.
func Of(directory *ipc.Cap) (health fsproto.Health, err error) {
	err = directory.Call(fsproto.OpHealth, nil, &health)
	return health, err
}

// Watch calls use with the present health and after each change, on a goroutine of its own, until the fs server ends.
// It skips an outage that is over within brief.
func Watch(directory *ipc.Cap, brief time.Duration, use func(fsproto.Health)) error {
	own, err := directory.Derive(ipc.Manage, "")
	if err != nil {
		return err
	}
	var changed, socket ipc.FD
	if err = own.Call(fsproto.OpWatchHealth, nil, &changed); err != nil {
		if own.Close(); errors.Is(err, syscall.ENOSYS) { // an fs server of an earlier release, in a running mount or a linked app
			return nil
		}
		return err
	}
	if socket, err = own.Dup(); err != nil {
		own.Close()
		changed.Close()
		return err
	}
	go func() {
		defer own.Close()
		defer changed.Close()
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
			watched := []unix.PollFd{{Fd: int32(changed), Events: unix.POLLIN}, {Fd: int32(socket), Events: unix.POLLRDHUP}}
			_, _ = unix.Ppoll(watched, nil, nil) // waking early does no harm
			_, _ = unix.Read(int(changed), make([]byte, 8))
		}
	}()
	return nil
}
