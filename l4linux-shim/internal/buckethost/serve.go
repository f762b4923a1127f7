package buckethost

import (
	"errors"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

// The pauses after each query bound the work that a task can cause.
const (
	accessPause = 10 * time.Millisecond
	namePause   = 200 * time.Millisecond
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

// Serve returns the sockets of a task, and answers on them until the task and the supervisor have closed them.
// [Profile.Resolve] must have succeeded.
func (p *Profile) Serve(binaries string, settings bucketsettings.Settings) ([]control.File, error) {
	access, err := serve(accessPause, func(encoded []byte) ipc.Message {
		var query bucketsettings.AccessQuery
		if ipc.Unmarshal(encoded, &query) != nil {
			return &bucketsettings.Access{Failure: "the query for credentials is malformed"}
		}
		answer, complete := p.renewer.answer(query.Refused), settings
		complete.AccessKey, complete.SecretKey, complete.SessionToken = answer.AccessKey, answer.SecretKey, answer.SessionToken
		answer.Settings = complete
		return &answer
	})
	if err != nil {
		return nil, err
	}
	names, err := serve(namePause, func(encoded []byte) ipc.Message {
		var query bucketsettings.NameQuery
		if ipc.Unmarshal(encoded, &query) != nil || !hostName.MatchString(query.Name) {
			return &bucketsettings.Addresses{Failure: "that is not the name of a host"}
		}
		found := lookUp(filepath.Join(binaries, Program), p.environment, OfAddresses, query.Name)
		if found.Failure != nil {
			return &bucketsettings.Addresses{Failure: found.Failure.Summary}
		}
		return &bucketsettings.Addresses{List: found.Addresses}
	})
	if err != nil {
		access.Close()
		return nil, err
	}
	return []control.File{{Name: bucketsettings.AccessSocket, FD: access}, {Name: bucketsettings.NameSocket, FD: names}}, nil
}

// serve answers queries on a new socket. It accepts no descriptor from the task, and drops an answer if the task's queue is
// full.
func serve(pause time.Duration, answer func(query []byte) ipc.Message) (ipc.FD, error) {
	theirs, ours, err := ipc.Pair()
	if err != nil {
		return -1, err
	}
	go func() {
		defer ours.Close()
		const idSize = len(bucketsettings.ID{})
		for query := make([]byte, bucketsettings.MaxQuery); ; {
			n, err := unix.Read(int(ours), query)
			if errors.Is(err, unix.EINTR) {
				continue
			}
			if err != nil || n == 0 {
				return
			}
			if n > idSize {
				encoded := ipc.Append(slices.Clone(query[:idSize]), answer(query[idSize:n]))
				_ = unix.Send(int(ours), encoded, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
				clear(encoded)
			}
			time.Sleep(pause)
		}
	}()
	return theirs, nil
}
