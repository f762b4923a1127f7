package tests

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func readPage(name string) string {
	return string(must(os.ReadFile(filepath.Join(rig.Checkout(), name))))
}

// An example is a command on a page of the manual, with the output that the page shows for it.
type example struct {
	line           int
	command, shown string
}

// examplesIn returns each line of a page's sh blocks, and each line of its console blocks that begins with "$ ".
// Any other block is an error, so that no command escapes the test.
func examplesIn(t testing.TB, page string) (examples []example) {
	var fence string
	for i, line := range strings.Split(readPage(page), "\n") {
		command, isCommand := strings.CutPrefix(line, "$ ")
		switch isFence := strings.HasPrefix(strings.TrimSpace(line), "```"); {
		case isFence && fence == "":
			fence = line
		case isFence:
			fence = ""
		case fence == "":
		case fence == "```sh", fence == "```console" && isCommand:
			examples = append(examples, example{line: i + 1, command: command})
		case fence == "```console" && len(examples) > 0:
			examples[len(examples)-1].shown += line + "\n"
		default:
			t.Fatalf("%s:%d is neither a command nor its output", page, i+1)
		}
	}
	return examples
}

// varying matches what differs from run to run. An example of one kind stands for any other of that kind.
var varying = []struct {
	kind    string
	pattern *regexp.Regexp
}{
	{"<key>", regexp.MustCompile(`TFS1(-[A-Z2-7]{7}){8}`)},
	{"<time>", regexp.MustCompile(`\d{4}-\d\d-\d\d[ T]\d\d[:-]\d\d[:-]\d\d`)},
	{"<id>", regexp.MustCompile(`\b[0-9a-f]{8,}\b`)},
	{"<version>", regexp.MustCompile(`\bversion \d+`)},
	{"<size>", regexp.MustCompile(`\b\d+\.\d [KM]iB`)},
	{"<serial>", regexp.MustCompile(`-[0-9a-f]+\.seg\b`)},
}

// isShownAs reports whether a page may show output as it does. The two must be equal, but
// for what is [varying], and a line of three dots stands for one or more lines.
func isShownAs(output, shown string) bool {
	for _, v := range varying {
		output, shown = v.pattern.ReplaceAllString(output, v.kind), v.pattern.ReplaceAllString(shown, v.kind)
	}
	var pattern strings.Builder
	for line := range strings.Lines(shown) {
		if line == "...\n" {
			pattern.WriteString(`(.*\n)+`)
		} else {
			pattern.WriteString(regexp.QuoteMeta(line))
		}
	}
	return regexp.MustCompile(`^` + pattern.String() + `$`).MatchString(output)
}

// A userShell is one bash process in an empty home directory.
type userShell struct {
	*fixture
	input, answers *os.File
	home           string
	status         int    // of the last command
	stateHome      string // its XDG_STATE_HOME, which 'tfs unmount' needs
}

func newUserShell(f *fixture, env ...string) *userShell {
	s := &userShell{fixture: f, home: filepath.Join(must(filepath.EvalSymlinks(f.dir)), "home")}
	check(f.t, os.Mkdir(s.home, 0o700))
	bash := exec.Command("bash", "--norc")
	bash.Stdin, s.input = pipe(f.t)
	s.answers, bash.Stdout = pipe(f.t)
	bash.Dir, bash.Stderr = s.home, f.Stderr
	bash.Env = append(env, "HOME="+s.home, "PATH="+rig.Binaries+":"+os.Getenv("PATH"), "TFS_TPM=none", "LC_ALL=C")
	bash.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL} // without a terminal, no command can ask
	rig.OnOneCPU(func() { check(f.t, bash.Start()) })
	f.t.Cleanup(func() {
		_ = syscall.Kill(-bash.Process.Pid, syscall.SIGKILL)
		_ = bash.Wait()
		f.env = append(f.env, "XDG_STATE_HOME="+s.stateHome)
		for _, point := range s.mountPoints() {
			if m := (&mounting{f, point}); m.command("unmount", point, "--force").Run() != nil && m.isMounted() {
				m.umount("-l")
			}
		}
	})
	return s
}

func (s *userShell) mountPoints() (points []string) {
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/mounts")))) {
		if point := strings.ReplaceAll(strings.Fields(line)[1], `\040`, " "); strings.HasPrefix(point, s.home+"/") {
			points = append(points, point)
		}
	}
	return points
}

// enter runs a command, and returns its output and its messages together, with ~ for the home directory.
func (s *userShell) enter(command string) string {
	name := s.path("output") // a pipe would stay open in a mount's processes
	must(fmt.Fprintf(s.input, "(exit %d); { %s\n} </dev/null >'%s' 2>&1; echo $? \"${XDG_STATE_HOME:-$HOME/.local/state}\"\n", s.status, command, name))
	check(s.t, s.answers.SetReadDeadline(time.Now().Add(2*time.Minute))) // which only ends a test that has failed
	answer, err := bufio.NewReader(s.answers).ReadString('\n')
	if err != nil {
		s.t.Fatalf("the shell has not come back from %q: %v\n%s", command, err, s.log())
	}
	status, stateHome, _ := strings.Cut(strings.TrimSpace(answer), " ")
	s.status, s.stateHome = must(strconv.Atoi(status)), stateHome
	output := string(must(os.ReadFile(name)))
	check(s.t, os.Remove(name))
	return strings.ReplaceAll(output, s.home, "~")
}

// follow does what a page says. Each command must exit with 0, unless the page goes on to show its exit code.
func (s *userShell) follow(page string) {
	examples := examplesIn(s.t, page)
	if len(examples) < 10 {
		s.t.Fatalf("only %d commands were found in %s", len(examples), page)
	}
	for i, e := range examples {
		if words := strings.Fields(e.command); len(words) > 1 && words[0] == "make" { // these would build or test the project again
			if !strings.Contains(readPage("Makefile"), "\n"+words[1]+":") {
				s.t.Errorf("%s:%d: the Makefile has no target %s", page, e.line, words[1])
			}
			continue
		}
		output, mayFail := s.enter(e.command), i+1 < len(examples) && examples[i+1].command == "echo $?"
		if s.status != 0 && !mayFail {
			s.t.Fatalf("%s:%d: %s\nexits with %d:\n%s", page, e.line, e.command, s.status, output)
		}
		if !isShownAs(output, e.shown) {
			s.t.Errorf("%s:%d: %s\nprints:\n%sbut the page shows:\n%s", page, e.line, e.command, output, e.shown)
		}
	}
	if points := s.mountPoints(); len(points) > 0 {
		s.t.Errorf("%s leaves %q mounted", page, points)
	}
}

func TestTheTutorialRunsAsWrittenAndCleansUp(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	s := newUserShell(newFixture(t))
	s.follow("docs/tutorial.md")
	for _, entry := range must(os.ReadDir(s.home)) {
		t.Errorf("the tutorial leaves ~/%s behind", entry.Name())
	}
}

func TestTheREADMERunsAsWritten(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	f := newFixture(t)
	newUserShell(f, "TFS_PASSFILE="+f.passfile).follow("README.md") // its reader types the passphrase
}

func TestShownOutputMayDifferOnlyInWhatVaries(t *testing.T) {
	t.Parallel()
	const output = "volume 0123abcd has version 5\nwith 3 files\nof 1.5 KiB\n"
	for shown, want := range map[string]bool{
		"volume 99887766 has version 17\nwith 3 files\nof 22.0 KiB\n": true,
		"...\nof 1.5 KiB\n":                    true,
		"...\nwith 3 files\n...\n":             true,
		"...\nwith 4 files\n...\n":             false,
		"...\nwith 3 file.\n...\n":             false,
		"...\nwith 3 files\n":                  false,
		"with 3 files\n...\n":                  false,
		"volume version 5 has 0123abcd\n...\n": false,
		output + "...\n":                       false,
		"":                                     false,
	} {
		if isShownAs(output, shown) != want {
			t.Errorf("isShownAs(%q, %q) is not %v", output, shown, want)
		}
	}
}
