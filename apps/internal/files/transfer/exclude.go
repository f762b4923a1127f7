package transfer

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Pattern is one of rsync's --exclude. Like rsync it matches bytes, not characters.
type Pattern struct {
	expression *regexp.Regexp
	// directories is for the pattern's matches that must be one. It may be nil.
	directories *regexp.Regexp
}

// Patterns exclude what any of them matches.
type Patterns []Pattern

// match takes a path from the top of the copy, without a leading slash.
func (all Patterns) match(relative string, isDirectory bool) bool {
	if len(all) == 0 {
		return false
	}
	subject := bytesAsRunes(relative)
	return slices.ContainsFunc(all, func(p Pattern) bool {
		return p.expression != nil && p.expression.MatchString(subject) || isDirectory && p.directories != nil && p.directories.MatchString(subject)
	})
}

func bytesAsRunes(text string) string {
	runes := make([]rune, len(text))
	for i := range runes {
		runes[i] = rune(text[i])
	}
	return string(runes)
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Pattern) UnmarshalText(written []byte) error {
	pattern := strings.TrimPrefix(string(written), "- ")
	if strings.HasPrefix(pattern, "+ ") || pattern == "!" {
		return fmt.Errorf("%q is one of rsync's filter rules, and only its patterns are known here", written)
	}
	if pattern == "" { // an unset variable excludes nothing
		return nil
	}
	pattern, wantsDirectory := strings.CutSuffix(pattern, "/")
	pattern, isAnchored := strings.CutPrefix(pattern, "/")
	if parent, isWholeTree := strings.CutSuffix(pattern, "/***"); isWholeTree { // the directory takes all in it along
		pattern, wantsDirectory = parent, true
	}
	start := "(^|/)"
	if isAnchored {
		start = "^"
	} else if rest, atAnyDepth := strings.CutPrefix(pattern, "**/"); atAnyDepth { // which includes the top
		pattern = rest
	}
	body, err := translate(bytesAsRunes(pattern), strings.ContainsAny(string(written), "*?["))
	var compiled *regexp.Regexp
	if err == nil {
		compiled, err = regexp.Compile("(?s)" + start + body + "$")
	}
	if err != nil {
		return fmt.Errorf("%q is no pattern: a set in brackets is not closed, or is wrong", written)
	}
	if wantsDirectory {
		p.directories = compiled
	} else {
		p.expression = compiled
	}
	return nil
}

var (
	token = regexp.MustCompile(`(?s)\*\*+|\\.|\[[!^]?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|.`)
	// inSet finds a named class, an escaped character or a plain one.
	inSet = regexp.MustCompile(`(?s)\[:\w+:\]|\\.|.`)
)

// translate returns a regular expression. A backslash escapes only in a pattern that has wildcards.
func translate(pattern string, hasWildcards bool) (string, error) {
	if !hasWildcards {
		return regexp.QuoteMeta(pattern), nil
	}
	var body strings.Builder
	for _, t := range token.FindAllString(pattern, -1) {
		switch {
		case t == "*":
			body.WriteString("[^/]*")
		case t == "?":
			body.WriteString("[^/]")
		case t == "[":
			return "", errors.ErrUnsupported
		case t[0] == '*':
			body.WriteString(".*")
		case t[0] == '[':
			set, err := regexp.Compile(translateSet(t[1 : len(t)-1]))
			if err != nil {
				return "", err
			}
			body.WriteString(withoutSlash(set))
		default:
			body.WriteString(regexp.QuoteMeta(strings.TrimPrefix(t[:len(t)-1], `\`) + t[len(t)-1:]))
		}
	}
	return body.String(), nil
}

func translateSet(members string) string {
	start := "["
	if members != "" && (members[0] == '!' || members[0] == '^') {
		start, members = "[^", members[1:]
	}
	return start + inSet.ReplaceAllStringFunc(members, func(member string) string {
		if member == "-" || strings.HasPrefix(member, "[:") {
			return member
		}
		runes := []rune(member)
		return fmt.Sprintf(`\x{%x}`, runes[len(runes)-1])
	}) + "]"
}

// withoutSlash spells a set out, since no set matches a slash.
func withoutSlash(set *regexp.Regexp) string {
	members := `[\x{100}` // which is no byte, and keeps it from being empty
	for member := range rune(256) {
		if member != '/' && set.MatchString(string(member)) {
			members += fmt.Sprintf(`\x{%x}`, member)
		}
	}
	return members + "]"
}
