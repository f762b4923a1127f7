package bench

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
)

const native = "native"

// A directory is one of the host, in which jobs run with no sandbox.
type directory struct {
	bench       *bench
	label, path string
}

func (b *bench) newHostDirectory(label string) directory {
	return directory{b, label, b.newDirectory(label)}
}

func (d directory) name() string { return d.label }

func (d directory) run(job workload.Job) (workload.Result, error) {
	return d.bench.capture(job, func(argument string, stdin, stdout *os.File) error {
		command := d.bench.command(d.path, filepath.Join(d.bench.Host.Binaries, benchProgram), argument)
		command.Stdin, command.Stdout = stdin, stdout
		return runCommand(command)
	})
}

func (b *bench) command(in, program string, args ...string) *exec.Cmd {
	command := exec.CommandContext(b.ctx, program, args...)
	command.Dir, command.Env = in, append(os.Environ(), "LC_ALL=C")
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM, Setpgid: true}
	return command
}

// runCommand puts what a command complains of into its error.
func runCommand(command *exec.Cmd) error {
	var messages bytes.Buffer
	command.Stderr = &messages
	if err := command.Run(); err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Base(command.Path), err, bytes.TrimSpace(messages.Bytes()))
	}
	return nil
}
