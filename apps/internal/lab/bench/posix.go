package bench

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/system"
)

// The subjects of the group posix.
const (
	underPOSIX = "posix"
	inMount    = "mount"
	nativeApp  = "native app"
)

// posix compares an unmodified program with a native app in starting, and with itself in a mount in using files.
func (b *bench) posix() {
	b.note("posix: starting is a whole 'tfs run' of a program that does nothing with its one grant. The other rows are scripts that time themselves, each in a new sandbox or mount.")
	if b.Host.NoSandbox || b.traits.HoldsApp || b.traits.IsMinimal {
		b.note("--posix needs the sandbox, and a placement other than linked.")
		return
	}
	if !b.canMount() {
		return
	}
	v := b.newVolume()
	b.fail(v.use(func(running *system.Volume) error {
		return cmp.Or(running.Root.Mkdir(underPOSIX, 0o755), running.Root.Mkdir(inMount, 0o755))
	}))
	b.startPrograms(v)
	b.runScripts(v)
}

// runCommand returns 'tfs run' with the volume's flags before the program.
func (v *volume) runCommand(flags []string, program ...string) *exec.Cmd {
	command := v.command(append([]string{"run", v.options.Store, "--grant", "/" + underPOSIX + ":rw"}, flags...)...)
	command.Args = append(append(command.Args, "--"), program...)
	return command
}

func (b *bench) startPrograms(v *volume) {
	for range b.sized(2, 40) {
		b.timeOnce("posix.start", nativeApp, func() (time.Duration, error) {
			return elapsed(func() error { return runCommand(v.runCommand(nil, "tfs-records", "--help")) })
		})
		b.timeOnce("posix.start", underPOSIX, func() (time.Duration, error) {
			return elapsed(func() error { return runCommand(v.runCommand([]string{"--posix"}, "true")) })
		})
	}
	b.atMost(100, "milliseconds that --posix adds to a start", b.cost("posix.start", underPOSIX).Minus(b.cost("posix.start", nativeApp)).Over(millisecond))
}

func (b *bench) runScripts(v *volume) {
	t := b.newTree(b.sized(100, 1<<20))
	if b.fail(nil) {
		return
	}
	defer t.archive.Close()
	m := v.mountable()
	subjects := map[string]func(script string) (time.Duration, error){
		underPOSIX: func(script string) (time.Duration, error) {
			if err := m.sync(); err != nil { // as before a mount's job
				return 0, err
			}
			return selfTimed(v.runCommand([]string{"--posix", "--bind", t.archive.Name()}, "sh", "-ec", script))
		},
		inMount: func(script string) (took time.Duration, err error) {
			_, err = m.whileMounted(func() (err error) {
				command := b.command(m.path+"/"+inMount, "sh", "-ec", script)
				command.Env = []string{"PATH=" + os.Getenv("PATH"), "LANG=C.UTF-8"}
				took, err = selfTimed(command)
				return err
			})
			return took, err
		},
	}
	scripts := [][2]string{
		{"posix.write", fmt.Sprint("dd if=/dev/zero of=data bs=128k conv=fsync status=none count=", 8*b.streamedMiB())},
		{"posix.read", "dd if=data of=/dev/null bs=128k status=none"},
		{"posix.untar", "tar -xf '" + strings.ReplaceAll(t.archive.Name(), "'", `'\''`) + "'; sync ."},
		{"posix.list", "ls -lR " + treeName + " >/dev/null"},
		{"posix.read-all", "tar -cf - " + treeName + " | wc -c >/dev/null"},
		{"posix.remove", "rm -r data " + treeName + "; sync ."},
	}
	for repeat := range b.repeats(1, 5) {
		for _, script := range scripts {
			for _, subject := range [][]string{{underPOSIX, inMount}, {inMount, underPOSIX}}[repeat%2] {
				b.timeOnce(script[0], subject, func() (time.Duration, error) {
					return subjects[subject]("date +%s%N; " + script[1] + "; date +%s%N")
				})
			}
		}
	}
	for _, script := range scripts {
		b.atMost(1, script[0]+": time / in a mount", b.cost(script[0], underPOSIX).Over(b.cost(script[0], inMount)))
	}
}

// selfTimed runs a command that prints the nanoseconds at which its work began and ended.
func selfTimed(command *exec.Cmd) (time.Duration, error) {
	var output bytes.Buffer
	command.Stdout = &output
	if err := runCommand(command); err != nil {
		return 0, err
	}
	var began, ended time.Duration
	_, err := fmt.Fscan(&output, &began, &ended)
	return ended - began, err
}
