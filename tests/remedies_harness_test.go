package tests

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// quotedCommand matches a command in a message: in quotes, or alone on an indented line.
var quotedCommand = regexp.MustCompile(`(?m)(?:^|[ (])'tfs ([^'\n]+)'|^  tfs (.+)$`)

func commandsIn(message string) (commands []string) {
	for _, found := range quotedCommand.FindAllStringSubmatch(message, -1) {
		commands = append(commands, found[1]+found[2])
	}
	return commands
}

// A user does what messages say, and knows no more than what their placeholders stand for.
type user struct {
	t testing.TB
	*fixture
	values map[string]string
	// unlocks holds the flags that they give to each command on the store.
	unlocks []string
}

func newUser(f *fixture, unlocks ...string) *user {
	return &user{f.t, f, map[string]string{"F": "key", "FILE": "passphrase", "KEYFILE": "id", "N": "1", "SIZE": "1GiB", "LIST": "7"}, unlocks}
}

// user returns one who gives their identity to the commands of a share.
func (p person) user() *user {
	p.env = append(slices.Clone(p.env), "TFS_IDENTITY="+p.path("id"))
	return newUser(p.fixture)
}

func (u *user) does(want int, line string) *message {
	u.t.Helper()
	words := strings.Fields(line)
	for i, word := range words {
		if value, has := u.values[word]; has {
			words[i] = value
		}
	}
	if at := slices.Index(words, "STORE"); at >= 0 {
		words[at] = u.Store // so that the fixture adds no key
		if !slices.Contains(words, "--recovery-file") && words[0] != "init" {
			words = append(words, u.unlocks...)
		}
	}
	ended := outcomeOf(u.command(words...))
	if ended.code != want {
		u.t.Fatalf("want exit code %d, but %v", want, ended)
	}
	return &message{u, line, ended.output, commandsIn(ended.output)}
}

// A message is the output of a command.
type message struct {
	user    *user
	command string
	text    string
	left    []string // the commands in it that nobody has followed yet
}

// meets runs a command, and fails the test unless every command that its message names is followed.
func (u *user) meets(want int, line, cause string) *message {
	u.t.Helper()
	m := u.does(want, line)
	wantText(u.t, m.text, cause)
	u.t.Cleanup(func() {
		if len(m.left) > 0 && !u.t.Failed() {
			u.t.Errorf("nobody has followed %q in:\n%s", m.left, m.text)
		}
	})
	return m
}

// take returns the first of the commands left that begins with prefix.
func (m *message) take(prefix string) string {
	m.user.t.Helper()
	i := slices.IndexFunc(m.left, func(command string) bool { return strings.HasPrefix(command, prefix) })
	if i < 0 {
		m.user.t.Fatalf("no 'tfs %s' is named in:\n%s", prefix, m.text)
	}
	command := m.left[i]
	m.left = slices.Delete(m.left, i, i+1)
	return command
}

// follow runs the named commands that begin with these prefixes, which must succeed.
func (m *message) follow(prefixes ...string) *message {
	m.user.t.Helper()
	return m.followAs(m.user, prefixes...)
}

func (m *message) followAs(who *user, prefixes ...string) *message {
	m.user.t.Helper()
	for _, prefix := range prefixes {
		who.does(0, m.take(prefix))
	}
	return m
}

// retry runs the command again, which must now succeed.
func (m *message) retry() {
	m.user.t.Helper()
	m.user.does(0, m.command)
}

// retryWith adds a flag as the message writes it, with any placeholder.
func (m *message) retryWith(flag string) {
	m.user.t.Helper()
	written := regexp.MustCompile(flag + `\b( [A-Z]+\b)?`).FindString(m.text)
	if written == "" {
		m.user.t.Fatalf("%s is not named in:\n%s", flag, m.text)
	}
	m.user.does(0, m.command+" "+written)
}
