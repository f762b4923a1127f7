package cli

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// maxSealed is more than a sealed secret can take.
const maxSealed = 2 * keyproto.MaxSecret

type secretsCommand struct {
	Carry carryCommand `cmd:"" help:"Reseal the secrets of an app's earlier build for its new build."`
}

type carryCommand struct {
	store
	Program string   `arg:"" help:"The app's new build, as for 'tfs run'."`
	Paths   []string `arg:"" name:"path" help:"Files of the volume that each hold one sealed secret. A dash reads one secret from standard input, and writes the result to standard output."`
	From    []string `placeholder:"PROGRAM|SHA256" sep:"none" help:"Name the earlier build. The default is any build that has run with --secrets from the new build's path on this machine."`
}

func (*carryCommand) Help() string {
	return `The secrets stay sealed while they are carried over. Afterwards, only the new build can open these files.`
}

// buildsFile lists the builds of one path that have had secrets, so that a rebuild loses no measurement.
func buildsFile(state, binary string) string {
	hash := sha256.Sum256([]byte(resolve(binary)))
	return filepath.Join(state, fmt.Sprintf("%x.builds", hash[:8]))
}

func (s *session) recordBuild(app control.Task) {
	tasks, _ := s.Tasks() // the app's end tells of a system that is gone
	i := slices.IndexFunc(tasks, func(t control.TaskInfo) bool { return t.Name == app.Name })
	if i < 0 || slices.Contains(recordedBuilds(s.options.State, app.Binary), tasks[i].Measurement) {
		return
	}
	file, err := os.OpenFile(buildsFile(s.options.State, app.Binary), os.O_WRONLY|os.O_APPEND|os.O_CREATE|os.O_SYNC, 0o600)
	if err == nil {
		_, err = fmt.Fprintf(file, "\n%x\n", tasks[i].Measurement) // the first newline ends a line that was cut short
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "tfs: warning: keep this build's SHA-256 to carry its secrets over, since it could not be recorded: %s\n", text.Escape(err.Error()))
	}
}

func recordedBuilds(state, binary string) (builds []measure.Digest) {
	recorded, _ := os.ReadFile(buildsFile(state, binary)) // then there is none
	for word := range strings.FieldsSeq(string(recorded)) {
		if digest, isDigest := parseDigest(word); isDigest {
			builds = append(builds, digest)
		}
	}
	return builds
}

func parseDigest(word string) (digest measure.Digest, ok bool) {
	decoded, err := hex.DecodeString(word)
	return digest, err == nil && len(decoded) == len(digest) && copy(digest[:], decoded) > 0
}

// builds returns the new build's measurement first, so that carrying twice does no harm.
func (c *carryCommand) builds() (builds []measure.Digest, err error) {
	for i, written := range append([]string{c.Program}, c.From...) {
		digest, isDigest := parseDigest(written)
		if isDigest && i > 0 {
			builds = append(builds, digest)
			continue
		}
		binary, err := findProgram(written, system.Split)
		if err == nil {
			digest, err = measure.File(binary)
		}
		if err != nil {
			return nil, err
		}
		if builds = append(builds, digest); len(c.From) == 0 {
			state, err := system.StateDirectory()
			return append(builds, recordedBuilds(state, binary)...), err
		}
	}
	return builds, nil
}

func (c *carryCommand) Run(g *globals) error {
	builds, err := c.builds()
	if err != nil {
		return err
	}
	mode := sealedproto.ModeWrite
	if slices.Contains(c.Paths, "-") {
		if mode = sealedproto.ModeRead; len(c.Paths) > 1 {
			return exit.UsageError("with a dash, standard output is for that one secret; give no other PATH")
		}
	}
	return g.open(c.store, mode, func(s *session) error {
		memory, err := s.Grant(system.SealedTask, "", ipc.Manage)
		if err != nil {
			return err
		}
		defer memory.Close()
		failures := exit.Tally{Program: program}
		for _, name := range c.Paths {
			if name == "-" {
				_, _, err = carry(memory, builds, os.Stdin, os.Stdout)
			} else {
				err = s.carryFile(memory, builds, absolute(name))
			}
			if err != nil {
				failures.Add(fmt.Errorf("%s: %w", name, err))
			}
		}
		return failures.Worst.Err()
	})
}

func (s *session) carryFile(memory *ipc.Cap, builds []measure.Digest, name string) error {
	file, err := s.Root.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer file.Close()
	var resealed bytes.Buffer
	from, isNew, err := carry(memory, builds, file, &resealed)
	if err != nil || !isNew {
		return err
	}
	if _, err := file.WriteAt(resealed.Bytes(), 0); err != nil { // it is as long as before, and one write is atomic
		return errors.Unwrap(err)
	}
	fmt.Printf("%s: carried over from the build %x\n", text.Quote(name), from)
	return nil
}

// carry writes the secret as it is sealed for the first of the builds.
func carry(memory *ipc.Cap, builds []measure.Digest, in io.Reader, out io.Writer) (from measure.Digest, isNew bool, err error) {
	sealed, err := io.ReadAll(io.LimitReader(in, maxSealed))
	if err != nil {
		return from, false, err
	}
	for _, from := range builds {
		var resealed keyproto.Blob
		err := memory.Call(keyproto.OpCarry, &keyproto.Succession{From: from, To: builds[0], Sealed: sealed}, &resealed)
		if errors.Is(err, ipc.ErrDenied) || errors.Is(err, ipc.ErrFormat) {
			continue
		}
		if errors.Is(err, syscall.ENOSYS) {
			err = errors.New("an earlier release has mounted the volume, and cannot carry secrets over; unmount the volume and mount it again")
		}
		if err == nil {
			_, err = out.Write(resealed)
		}
		return from, from != builds[0], err
	}
	return from, false, fmt.Errorf("%w: this is not a secret that was sealed in this volume for a known build; name its build with --from", ipc.ErrDenied)
}
