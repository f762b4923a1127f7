package tests

import (
	"go/scanner"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// A grammar holds the flags of each command, such as "tfs key add", as the man page lists them.
type grammar map[string][]string

var flagName = regexp.MustCompile(`(?:^|[^\w-])(--[a-z][a-z-]*)`)

func flagsIn(text string) (flags []string) {
	for _, found := range flagName.FindAllStringSubmatch(text, -1) {
		flags = append(flags, found[1])
	}
	return flags
}

func readGrammar(t *testing.T) grammar {
	page, _ := run(t, 0, newFixture(t).command("manual"))
	g, command := grammar{"tfs manual": nil, "tfs complete": nil}, "tfs"
	for line := range strings.Lines(strings.NewReplacer(`\&`, "", `\-`, "-").Replace(page)) {
		if usage, isCommand := strings.CutPrefix(strings.TrimSpace(line), ".SS "); isCommand {
			command = regexp.MustCompile(`^[a-z]+( [a-z]+)*`).FindString(usage)
			for words := strings.Fields(command); len(words) > 0; words = words[:len(words)-1] {
				g[strings.Join(words, " ")] = append(g[strings.Join(words, " ")], "--help")
			}
		} else if strings.HasPrefix(line, ".B -") {
			g[command] = append(g[command], flagsIn(line)...)
		}
	}
	return g
}

// mistakeIn returns the first word of a command line that the grammar lacks.
func (g grammar) mistakeIn(line string) string {
	line = regexp.MustCompile(` -- .*| [#|&;>].*`).ReplaceAllString(line, "")
	command, flags, words := "tfs", g["tfs"], strings.Fields(line)[1:]
	for ; len(words) > 0; words = words[1:] {
		own, exists := g[command+" "+words[0]]
		if !exists {
			break
		}
		command, flags = command+" "+words[0], slices.Concat(flags, own)
	}
	for other := range g {
		if len(words) > 0 && strings.HasPrefix(other, command+" ") && regexp.MustCompile(`^[a-z]+$`).MatchString(words[0]) {
			return words[0]
		}
	}
	for _, flag := range flagsIn(strings.Join(words, " ")) {
		if !slices.Contains(flags, flag) {
			return flag
		}
	}
	return ""
}

// messagesIn returns the strings of a Go file that have several words.
func messagesIn(source []byte) (messages []string) {
	var tokens scanner.Scanner
	tokens.Init(token.NewFileSet().AddFile("", -1, len(source)), source, nil, 0)
	for _, kind, literal := tokens.Scan(); kind != token.EOF; _, kind, literal = tokens.Scan() {
		if kind == token.STRING && strings.Contains(literal, " ") {
			messages = append(messages, must(strconv.Unquote(literal)))
		}
	}
	return messages
}

func TestEveryCommandAndFlagThatAMessageOrAPageQuotesExists(t *testing.T) {
	t.Parallel()
	g, checkout := readGrammar(t), os.DirFS(rig.Checkout())
	for line, want := range map[string]string{
		"tfs share compact STORE": "compact", "tfs adopt STORE --repair": "--repair", "tfs fsck": "fsck", "tfs share ls STORE --identity F --accept-stale": "",
	} {
		wantSame(t, g.mistakeIn(line), want)
	}
	// Those of swtpm, of securefs, of rclone, of AWS's command, and of the tasks that docs/manifest.md describes.
	allFlags := strings.Fields("--flags --pbkdf --rounds --dir-cache-time --profile --objects --on-tpm --resident --no-poison --take-all-faults --mode --no-journal --always-ask")
	for _, flags := range g {
		allFlags = append(allFlags, flags...)
	}
	makefile, quoted := string(must(fs.ReadFile(checkout, "Makefile"))), 0
	command := regexp.MustCompile("(?m)(?:['`]|^ *(?:\\$ )?(?:bin/)?)(tfs [^'`\n]+)(['`]|$)")
	target := regexp.MustCompile("['`]make ([a-z][a-z-]*)")
	checkText := func(name, text string) {
		for _, found := range command.FindAllStringSubmatch(text, -1) {
			isProse := !strings.ContainsAny(found[0], "'`") && strings.HasPrefix(found[0], "tfs") && strings.HasSuffix(name, ".go")
			if quoted++; !isProse && g.mistakeIn(found[1]) != "" {
				t.Errorf("%s quotes %q, and there is no %s", name, found[1], g.mistakeIn(found[1]))
			}
		}
		for _, found := range target.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(makefile, "\n"+found[1]+":") {
				t.Errorf("%s quotes 'make %s', and there is no such target", name, found[1])
			}
		}
	}
	checkFlags := func(name, text string) {
		for _, flag := range flagsIn(text) {
			if !slices.Contains(allFlags, flag) {
				t.Errorf("%s names %s, which no command has", name, flag)
			}
		}
	}
	check(t, fs.WalkDir(checkout, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (name == "tests" || name != "." && name[0] == '.'):
			return fs.SkipDir
		case filepath.Ext(name) == ".md":
			page := string(must(fs.ReadFile(checkout, name)))
			checkText(name, page)
			checkFlags(name, strings.Join(regexp.MustCompile("`--[a-z-]+").FindAllString(page, -1), " "))
		case filepath.Ext(name) == ".go" && !strings.HasSuffix(name, "_test.go"):
			for _, message := range messagesIn(must(fs.ReadFile(checkout, name))) {
				if checkText(name, message); !strings.HasPrefix(name, "apps/cmd/") { // those programs have flags of their own
					checkFlags(name, message)
				}
			}
		}
		return nil
	}))
	if quoted < 100 {
		t.Errorf("only %d commands were found", quoted)
	}
}
