// Package backup starts and drives the tasks of a backup client and of a backup server.
//
// It runs unconfined in tfs, and no task links it. It is trusted to check a server's quote and to remember the newest
// checkpoint. The tasks of servers/backup hold the connection's keys. It may import apps/system and the public packages
// of the other folders, but not the commands or the laboratory.
package backup

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
	"github.com/trustedfs/trustedfs/servers/retention"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
)

// Program is the name of the backup client's binary.
const Program = "tfs-backup"

// An Access is what a command will do to a target that has no server.
type Access uint8

// The accesses.
const (
	Reads Access = iota
	Prunes
	Pushes
)

// A Remote is a target with the settings that a client needs for it. Its location is absolute.
type Remote struct {
	Target
	Access  Access
	Timeout time.Duration // for each message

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

	dialing  sync.Mutex
	dials    int
	local    *Server // the server that this client has started for a directory or a bucket
	isClosed bool

	// The receipt from before the last call of List. A receipt that is read later may name a checkpoint that another
	// command has pushed since.
	beforeList    receipt
	beforeListErr error
}

// newTask returns a task whose name is unique, also among the tasks of other commands that work through one mount.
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
	if c.remote.IsLocal() {
		task.Args = []string{"--local"}
	}
	task.Files = append(files, control.File{Name: backupproto.ControlName, FD: far})
	c.task, err = ipc.Adopt(near)
	if err := cmp.Or(err, c.volume.Start(task)); err != nil {
		return err
	}
	return c.task.Call(backupproto.OpIdentity, nil, &c.Identity)
}

// newStream returns the client's end and the other, neither of which blocks.
func newStream() (near, far ipc.FD, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	return ipc.FD(ends[0]), ipc.FD(ends[1]), err
}

// Connect returns once each side has accepted the other.
func Connect(volume *system.Volume, options system.Options, remote Remote) (*Client, error) {
	c := &Client{volume: volume, options: options, remote: remote}
	near, far, err := newStream()
	if err != nil {
		return nil, err
	}
	if err = c.start(control.File{Name: backupproto.RelayName, FD: near}); err != nil {
		far.Close()
	} else {
		err = c.dial(far)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// dial takes over the other end of the client's stream.
func (c *Client) dial(stream ipc.FD) error {
	reach := c.startRelay
	if c.remote.IsLocal() {
		reach = c.startServer
	}
	if err := reach(stream); err != nil {
		return err
	}
	return c.handshake()
}

func (c *Client) startServer(stream ipc.FD) (err error) {
	c.dialing.Lock()
	defer c.dialing.Unlock()
	if c.stopServer(); c.isClosed {
		err = ipc.ErrGone
	} else if c.remote.isDirectory() {
		err = c.checkDirectory()
	}
	if err == nil {
		c.local, err = serveLocally(c.options, c.remote)
	}
	if err != nil {
		stream.Close()
		return err
	}
	c.remote.URL.Key = c.local.URL.Key
	return c.local.task.Call(serverproto.OpAccept, &stream, nil)
}

func (c *Client) stopServer() {
	if c.local != nil {
		_ = c.local.Close() // it has answered for all that it has committed
		c.local = nil
	}
}

func (c *Client) startRelay(client ipc.FD) error {
	connection, err := net.DialTimeout("tcp", c.remote.URL.Address, c.remote.Timeout)
	var network ipc.FD
	if err == nil {
		network, err = detach(connection.(*net.TCPConn))
	}
	if err != nil {
		client.Close()
		return fmt.Errorf("the backup server cannot be reached: %v", err) //nolint:errorlint // its errno is not one of a file
	}
	relay := c.newTask("relay", "tfs-relay")
	if c.dials++; c.dials > 1 {
		relay.Name = fmt.Sprint(relay.Name, "-", c.dials)
	}
	relay.Files = []control.File{{Name: "network", FD: network}, {Name: "client", FD: client}}
	return cmp.Or(unix.SetNonblock(int(network), false), unix.SetNonblock(int(client), false), c.volume.Start(relay))
}

// maxRedialPause is the longest pause between two tries to reach a target.
const maxRedialPause = 10 * time.Second

// StayConnected reconnects and reopens the checkpoint whenever the connection is lost, until the client is closed.
func (c *Client) StayConnected(checkpoint backupproto.Number) error {
	watcher, err := c.task.Derive(ipc.Manage, "")
	if err != nil {
		return err
	}
	go func() {
		defer watcher.Close()
		for pause := time.Duration(0); watcher.Call(backupproto.OpAwaitLoss, nil, nil) == nil; {
			if time.Sleep(pause); c.redial(checkpoint) == nil {
				pause = 100 * time.Millisecond
			} else {
				pause = min(2*pause+100*time.Millisecond, maxRedialPause)
			}
		}
	}()
	return nil
}

func (c *Client) redial(checkpoint backupproto.Number) error {
	near, far, err := newStream()
	if err != nil {
		return err
	}
	if err := c.task.Call(backupproto.OpRedial, &near, nil); err != nil {
		far.Close()
		return err
	}
	if err := c.dial(far); err != nil {
		return err
	}
	return c.reopen(checkpoint)
}

func (c *Client) reopen(checkpoint backupproto.Number) error {
	var unused ipc.FD
	err := c.task.Call(backupproto.OpOpen, &checkpoint, &unused)
	if err == nil {
		unused.Close()
	}
	return err
}

func (c *Client) handshake() error {
	request := backupproto.Connect{Server: c.remote.URL.Key, WantsQuote: c.remote.AttestationKey != nil, Patience: c.remote.Timeout}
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
	c.dialing.Lock()
	defer c.dialing.Unlock()
	c.isClosed = true
	c.stopServer()
}

// WatchProgress reports the bytes sent and received, until the function that it returns is called.
func (c *Client) WatchProgress(add func(bytes int64)) (stop func()) {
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
	c.beforeList, c.beforeListErr = c.expected()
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
	seen, err := c.loadReceipt()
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
	return pushed, cmp.Or(c.saveReceipt(receiptFor(&pushed.Checkpoint), true), c.saveTargetRecord())
}

// Surplus returns the checkpoints that the rules do not keep, and those that they do. Periods are counted in this machine's zone.
func Surplus(listed backupproto.Checkpoints, rules retention.Rules) (surplus backupproto.Checkpoints, kept backupproto.Retained) {
	times := make([]time.Time, len(listed))
	for i, k := range listed {
		if !k.IsDamaged {
			times[i] = time.Unix(k.Time, 0)
		}
	}
	for i, isKept := range slices.Backward(rules.Keeps(times)) {
		switch {
		case !isKept:
			surplus = append(surplus, listed[i])
		case len(surplus) == 0:
			kept.From = listed[i].Number
		default:
			kept.Others = append(kept.Others, listed[i].Number)
		}
	}
	slices.Reverse(surplus)
	return surplus, kept
}

// Prune returns how many checkpoints were removed.
func (c *Client) Prune(rules retention.Rules) (removed backupproto.Number, err error) {
	if !rules.HasPeriods() {
		err = c.task.Call(backupproto.OpPrune, new(backupproto.Number(rules.Last)), &removed)
		return removed, err
	}
	listed, err := c.List()
	if err == nil {
		_, kept := Surplus(listed, rules)
		err = c.task.Call(backupproto.OpRetain, &kept, &removed)
	}
	return removed, err
}
