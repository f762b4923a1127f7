package tests

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestTheHelpBeginsWithTheEverydayCommandsAndDescribesAllCommandsAndGlobalFlags(t *testing.T) {
	t.Parallel()
	help, _ := run(t, 0, newFixture(t).command("--help"))
	firstScreen := strings.Join(strings.Split(help, "\n")[:24], "\n")
	wantText(t, firstScreen, "tfs init ", "tfs mount ", "tfs unmount ", "tfs check ", "tfs snapshot create ", "tfs backup push ")
	g := readGrammar(t)
	for _, flag := range g["tfs"] {
		if !regexp.MustCompile(`(?m)^ +(-\w, )?` + flag + `(=\S+)? +[A-Z]`).MatchString(help) {
			t.Errorf("%s is not described", flag)
		}
	}
	for command := range g {
		if name, isCommand := strings.CutPrefix(command, "tfs "); isCommand && name != "manual" && name != "complete" {
			wantText(t, help, "\n  "+name+" ")
		}
	}
}

// A test in package cli parses the examples.
func TestTheHelpOfACommandHasTheManPagesExampleAndItsOwnFlagsFirst(t *testing.T) {
	t.Parallel()
	f, g := newFixture(t), readGrammar(t)
	page, _ := run(t, 0, f.command("manual"))
	page = strings.NewReplacer(`\&`, "", `\-`, "-", `\(ti`, "~", `\(aq`, "'", `\(dq`, `"`, `\e`, `\`).Replace(page)
	for _, command := range []string{"put", "status", "key", "key reseal", "backup allow", "share grant"} {
		help, _ := run(t, 0, f.command(append(strings.Fields(command), "--help")...))
		own, global, _ := strings.Cut(help, "\nGlobal flags")
		example := regexp.MustCompile(`\nExamples:\n\n((?:    .*\n)+)`).FindStringSubmatch(own)
		if example == nil {
			t.Fatalf("%s has no example:\n%s", command, help)
		}
		wantText(t, example[1], "tfs "+command+" ")
		wantText(t, page, ".nf"+strings.ReplaceAll("\n"+example[1], "\n    ", "\n")+".fi")

		var described []string
		for _, found := range regexp.MustCompile(`(?m)^  (?:-\w, |    )?(--[a-z-]+)(?:=|  |$)`).FindAllStringSubmatch(own, -1) {
			described = append(described, found[1])
		}
		want := slices.Clone(g["tfs "+command])
		if group, _, isInGroup := strings.Cut(command, " "); isInGroup {
			want = append(want, g["tfs "+group]...)
		}
		if want = slices.DeleteFunc(want, func(flag string) bool { return flag == "--help" }); !slices.Equal(described, want) {
			t.Errorf("%s describes %q, want %q", command, described, want)
		}
		wantText(t, global, g["tfs"]...)
	}
}
