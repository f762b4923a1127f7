// Package backup starts and drives the tasks of a backup client, and those of a server.
package backup

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
)

// Program is the backup client's.
const Program = "tfs-backup"

// A Remote is a server, as a client is told of it.
type Remote struct {
	URL      backupproto.URL
	Patience time.Duration // for each message

	// With AttestationKey, the server must show a quote of Expected.
	AttestationKey []byte
	Expected       *attest.Measurements
}

// A Client is the backup client's task, in the system of a volume.
type Client struct {
	Identity backupproto.Key

	volume  *system.Volume
	options system.Options
	task    *ipc.Cap
	remote  Remote

	// The receipt as it was before the last list. One that is read afterwards may name a checkpoint that was pushed since.
	beforeList    Receipt
	beforeListErr error
}

// task returns one whose name is its own, also among those of other commands that work through a mount.
func (c *Client) newTask(name, program string) control.Task {
	if c.volume.IsGuest() {
		name = fmt.Sprint(name, "-", os.Getpid())
	}
	return control.Task{
		Name: name, Binary: filepath.Join(c.options.Binaries, program),
		Memory: 256 << 20, Descriptors: 512, StopTimeout: control.DefaultStopTimeout,
	}
}

// Identify returns the credential that a server must know. The options are those with which the volume was opened.
func Identify(volume *system.Volume, options system.Options) (backupproto.Key, error) {
	c := &Client{volume: volume, options: options}
	err := c.start()
	c.Close()
	return c.Identity, err
}

func (c *Client) start(files ...control.File) error {
	near, far, err := ipc.Pair()
	if err != nil {
		return err
	}
	task := c.newTask("backup", Program)
	task.Trusted, task.Allow = true, control.Capabilities|control.SharedMemory
	task.Grants = []control.Grant{{Name: "sealed", Service: system.SealedTask, Rights: ipc.Manage}}
	task.Files = append(files, control.File{Name: backupproto.ControlName, FD: far})
	c.task, err = ipc.Adopt(near)
	if err := cmp.Or(err, c.volume.Start(task)); err != nil {
		return err
	}
	return c.task.Call(backupproto.OpIdentity, nil, &c.Identity)
}

// Connect returns once each side has accepted the other.
func Connect(volume *system.Volume, options system.Options, remote Remote) (*Client, error) {
	c := &Client{volume: volume, options: options, remote: remote}
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	relayed := ipc.FD(ends[1])
	err = cmp.Or(unix.SetNonblock(ends[0], true), c.start(control.File{Name: backupproto.RelayName, FD: ipc.FD(ends[0])}))
	if err != nil {
		relayed.Close()
	} else if err = c.startRelay(relayed); err == nil {
		err = c.greet()
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) startRelay(client ipc.FD) error {
	connection, err := net.DialTimeout("tcp", c.remote.URL.Address, c.remote.Patience)
	var network ipc.FD
	if err == nil {
		network, err = detach(connection.(*net.TCPConn))
	}
	if err != nil {
		client.Close()
		return fmt.Errorf("the backup server cannot be reached: %v", err) //nolint:errorlint // its errno is not one of a file
	}
	relay := c.newTask("relay", "tfs-relay")
	relay.Files = []control.File{{Name: "network", FD: network}, {Name: "client", FD: client}}
	return cmp.Or(unix.SetNonblock(int(network), false), c.volume.Start(relay))
}

func (c *Client) greet() error {
	request := backupproto.Connect{Server: c.remote.URL.Key, WantsQuote: c.remote.AttestationKey != nil, Patience: c.remote.Patience}
	if request.WantsQuote {
		request.PCRs = c.remote.Expected.Registers()
	}
	var greeting backupproto.Greeting
	if err := c.task.Call(backupproto.OpConnect, &request, &greeting); err != nil || !request.WantsQuote {
		return err
	}
	if err := attest.NewQuote(&greeting.Quote).Verify(c.remote.AttestationKey, greeting.Nonce, c.remote.Expected); err != nil {
		return fmt.Errorf("the backup server: %w", err)
	}
	return nil
}

// Close ends the task, and so the connection.
func (c *Client) Close() {
	if c.task != nil {
		c.task.Close()
	}
}

// Follow tells of the bytes on the wire, until the function that it returns is called.
func (c *Client) Follow(add func(bytes int64)) (stop func()) {
	asker, err := c.task.Derive(ipc.Manage, "")
	if err != nil { // the next call says why
		return func() {}
	}
	ticker, stopping := time.NewTicker(100*time.Millisecond), make(chan struct{})
	go func() {
		defer asker.Close()
		defer ticker.Stop()
		for seen := uint64(0); ; {
			select {
			case <-stopping:
				return
			case <-ticker.C:
			}
			if now := (backupproto.Progress{}); asker.Call(backupproto.OpProgress, nil, &now) == nil {
				add(int64(now.Sent + now.Received - seen))
				seen = now.Sent + now.Received
			}
		}
	}()
	return func() { stopping <- struct{}{} }
}

// List returns the server's checkpoints, oldest first.
func (c *Client) List() (all backupproto.Checkpoints, err error) {
	c.beforeList, c.beforeListErr = c.receipt()
	for after := backupproto.Number(0); ; after = all[len(all)-1].Number {
		var page backupproto.Checkpoints
		if err := c.task.Call(backupproto.OpList, &after, &page); err != nil || len(page) == 0 {
			return all, err
		}
		all = append(all, page...)
	}
}

// Push makes a checkpoint of a volume that is open for writing.
func (c *Client) Push(full bool) (pushed backupproto.Pushed, err error) {
	seen, err := c.receipt()
	if err != nil {
		return pushed, err
	}
	request := backupproto.Push{Above: seen.Number, Full: full}
	scannable, err := c.volume.Grant("fs", "", ipc.Manage)
	if err != nil {
		return pushed, err
	}
	request.Volume = scannable.Release()
	if err := c.task.Call(backupproto.OpPush, &request, &pushed); err != nil {
		return pushed, err
	}
	return pushed, c.remember(receiptFor(&pushed.Checkpoint), true)
}

// Prune keeps the last checkpoints, and returns how many were removed.
func (c *Client) Prune(keep backupproto.Number) (removed backupproto.Number, err error) {
	err = c.task.Call(backupproto.OpPrune, &keep, &removed)
	return removed, err
}
