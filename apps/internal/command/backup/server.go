package backup

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"time"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/serverproto"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/retention"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

//go:embed server.toml
var serverManifest []byte

// Limits are a server's settings.
type Limits struct {
	Connections int
	Idle        time.Duration
	Quota       uint64
	Keep        retention.Rules
	AppendOnly  bool
}

// DefaultLimits suit a server for a few machines.
var DefaultLimits = Limits{Connections: 64, Idle: 2 * time.Minute, Quota: 1 << 40}

func serverTasks(host system.Host, directory string) ([]manifest.Task, error) {
	return manifest.Parse(serverManifest, manifest.Context{
		Name: "the backup server's manifest", Binaries: host.Binaries, Variables: map[string]string{"backups": directory, "unused": host.Binaries},
	})
}

// The places of tasks in the manifest, after sealed memory.
const storageTask, serverTask = 1, 2

// tasksOn returns the server's tasks for a directory or a bucket. A missing one is created if store.IsNew is set.
func tasksOn(host system.Host, store shim.Store) ([]manifest.Task, error) {
	location := store.Location
	directory, err := filepath.Abs(location)
	if err == nil && !shim.IsBucket(location) && store.IsNew {
		err = system.MakeDirectory(directory)
	}
	if err != nil {
		return nil, err
	}
	tasks, err := serverTasks(host, directory)
	if err != nil || !shim.IsBucket(location) {
		return tasks, err
	}
	tasks[serverTask].Args = []string{"--reserve=false"}
	return tasks, store.Adapt(&tasks[storageTask].Task)
}

func newStorage(location string) shim.Store {
	return shim.Store{Location: location, IsNew: true, Timeout: system.DefaultStoreTimeout}
}

// ServerMeasurements returns the event log of a server of these binaries.
func ServerMeasurements(host system.Host) (measure.Events, error) {
	tasks, err := serverTasks(host, "/")
	if err != nil {
		return nil, err
	}
	return host.LogOf(tasks)
}

// bootServer starts the given tasks of the server's manifest.
func bootServer(host system.Host, tasks []manifest.Task) (*boot.System, error) {
	ready, err := host.WithInputs(tasks, -1, func() (sealedproto.Credential, error) { return sealedproto.Credential{}, nil })
	if err != nil {
		return nil, err
	}
	running, err := host.Boot()
	if err != nil {
		return nil, err
	}
	if err := running.Start(ready...); err != nil {
		_ = running.Shutdown() // err says what went wrong
		return nil, err
	}
	return running, nil
}

// MachineQuote returns a quote of sealed memory alone, which is good for nothing but its key.
func MachineQuote(host system.Host) (quote keyproto.Quote, err error) {
	tasks, err := serverTasks(host, host.Binaries)
	if err != nil {
		return quote, err
	}
	running, err := bootServer(host, tasks[:storageTask])
	if err != nil {
		return quote, err
	}
	sealed, err := running.Grant(system.SealedTask, "", ipc.Manage)
	if err == nil {
		err = sealed.Call(keyproto.OpQuote, &keyproto.QuoteRequest{}, &quote)
		sealed.Close()
	}
	return quote, cmp.Or(err, running.Shutdown())
}

// A Server is a running backup server.
type Server struct {
	URL backupproto.URL

	system   *boot.System
	task     *ipc.Cap
	listener *net.TCPListener
}

// Serve returns once the server listens at address. It keeps its key and all backups in directory.
func Serve(host system.Host, directory, address string, limits Limits) (s *Server, err error) {
	tasks, err := tasksOn(host, newStorage(directory))
	if err != nil {
		return nil, err
	}
	tasks[serverTask].Args = append(tasks[serverTask].Args,
		fmt.Sprint("--connections=", limits.Connections), fmt.Sprint("--idle=", limits.Idle), fmt.Sprint("--quota=", limits.Quota),
		fmt.Sprint("--keep=", limits.Keep.Last), fmt.Sprint("--keep-daily=", limits.Keep.Daily), fmt.Sprint("--keep-weekly=", limits.Keep.Weekly),
		fmt.Sprint("--keep-monthly=", limits.Keep.Monthly), fmt.Sprint("--append-only=", limits.AppendOnly))
	if s, err = startServer(host, tasks); err != nil {
		return nil, err
	}
	if err := s.listen(address); err != nil {
		_ = s.Close() // err says what went wrong
		return nil, err
	}
	go s.accept()
	return s, nil
}

// startServer takes tasks of which the server is the last.
func startServer(host system.Host, tasks []manifest.Task) (s *Server, err error) {
	s = &Server{}
	if s.system, err = bootServer(host, tasks); err != nil {
		return nil, err
	}
	if s.task, err = s.system.Grant(tasks[len(tasks)-1].Provides, "", ipc.Manage); err == nil {
		err = s.task.Call(serverproto.OpKey, nil, &s.URL.Key)
	}
	if err != nil {
		_ = s.Close() // err says what went wrong
		return nil, err
	}
	return s, nil
}

// serveLocally starts a server for one command. It makes no quotes, so it leaves the TPM to the volume.
func serveLocally(options system.Options, remote Remote) (*Server, error) {
	host := options.Host
	host.Stdin, host.Stdout = nil, host.Stderr
	tasks, err := tasksOn(host, shim.Store{Location: remote.Location, IsNew: remote.Access == Pushes, Timeout: cmp.Or(options.StoreTimeout, system.DefaultStoreTimeout)})
	if err != nil {
		return nil, err
	}
	storage, server := &tasks[storageTask], &tasks[serverTask]
	server.Args = append(server.Args, "--local", "--idle=24h", fmt.Sprint("--read-only=", remote.Access == Reads))
	server.Grants = server.Grants[:1]
	for i := range storage.Directories {
		storage.Directories[i].Writable = remote.Access != Reads
	}
	s, err := startServer(host, tasks[storageTask:])
	if err != nil {
		return nil, fmt.Errorf("%s: %v", remote.Location, err) //nolint:errorlint // its errno is not one of the store
	}
	return s, nil
}

func (s *Server) listen(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	s.listener = listener.(*net.TCPListener)
	name, _, _ := net.SplitHostPort(address)
	bound := s.listener.Addr().(*net.TCPAddr)
	if name == "" {
		name, err = os.Hostname()
	}
	s.URL.Address = net.JoinHostPort(name, strconv.Itoa(bound.Port))
	return err
}

func (s *Server) accept() {
	for {
		connection, err := s.listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, for a while
			time.Sleep(100 * time.Millisecond)
			continue
		}
		if fd, err := detach(connection); err == nil {
			_ = s.task.Call(serverproto.OpAccept, &fd, nil) // if the task is gone, Wait says so
		}
	}
}

// detach returns a non-blocking descriptor for a connection, and closes the connection itself.
func detach(connection *net.TCPConn) (fd ipc.FD, err error) {
	defer connection.Close()
	raw, err := connection.SyscallConn()
	if err != nil {
		return -1, err
	}
	reached := raw.Control(func(original uintptr) { fd, err = ipc.FD(original).Dup() })
	return fd, cmp.Or(reached, err)
}

// Wait returns when a task of the server has ended.
func (s *Server) Wait() error {
	ended, err := s.system.Wait(control.AnyTask)
	return cmp.Or(err, fmt.Errorf("a task of the backup server %v", ended))
}

// Close stops the server. What was not committed is given up.
func (s *Server) Close() error {
	if s.listener != nil {
		_ = s.listener.Close()
	}
	if s.task != nil {
		s.task.Close()
	}
	return s.system.Shutdown()
}

// Allow admits a volume to the server in directory, which need not run.
func Allow(host system.Host, directory string, volume backupproto.Key, admission serverproto.Admission) (err error) {
	written, err := json.MarshalIndent(admission, "", "  ")
	if err != nil {
		return err
	}
	tasks, err := tasksOn(host, newStorage(directory))
	if err != nil {
		return err
	}
	running, err := bootServer(host, tasks[storageTask:serverTask])
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, running.Shutdown()) }()
	granted, err := running.Grant(tasks[storageTask].Provides, "", ipc.ReadWrite)
	if err != nil {
		return err
	}
	storage, err := objects.Connect(granted)
	if err != nil {
		return err
	}
	defer storage.Close()
	return storage.Write(path.Join(serverproto.AllowedDirectory, volume.String()), append(written, '\n'))
}
