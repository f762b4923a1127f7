package cli

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
)

// commandLine matches the arguments of tfs in a line of shell that is no comment.
var commandLine = regexp.MustCompile(`(?m)^(?:[^#\n]*[ /])?tfs ([^#|>\n]+)`)

func newParser() *kong.Kong {
	var grammar commands
	return kong.Must(&grammar, append(grammar.parserOptions(), kong.Name(program))...)
}

func TestEveryCommandHasAnExampleOfItselfAndEveryExampleParses(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.Mkdir("mine", 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile("mine/placement.toml", nil, 0o600); err != nil { // the parser looks for this file
		t.Fatal(err)
	}
	shell := strings.NewReplacer("\\\n", "", "'", "", `"$(cat vault.id)"`, backupproto.Key{1}.String())
	visited := 0
	var visit func(command *kong.Node)
	visit = func(command *kong.Node) {
		name, showsItself := command.FullPath(), false
		t.Setenv("TFS_IDENTITY", "")
		if _, identity, isSet := strings.Cut(examples[name], "export TFS_IDENTITY="); isSet {
			t.Setenv("TFS_IDENTITY", strings.Fields(identity)[0])
		}
		for _, found := range commandLine.FindAllStringSubmatch(shell.Replace(examples[name]), -1) {
			parsed, err := newParser().Parse(strings.Fields(found[1]))
			if err != nil {
				t.Errorf("%s: %v", found[0], err)
			} else if strings.HasPrefix(parsed.Selected().FullPath()+" ", name+" ") {
				showsItself = true
			}
		}
		if visited++; !showsItself {
			t.Errorf("%s has no example of itself", name)
		}
		for _, child := range command.Children {
			visit(child)
		}
	}
	if visit(newParser().Model.Node); visited != len(examples) {
		t.Errorf("there are %d commands, and examples for %d", visited, len(examples))
	}
}
