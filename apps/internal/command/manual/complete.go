package manual

import (
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Complete returns the commands, flags or values that the last word could become. It
// returns none where a file's name is the best guess.
func Complete(app *kong.Application, words []string) []string {
	if len(words) == 0 {
		return nil
	}
	command, typed := app.Node, words[len(words)-1]
	var awaited *kong.Flag
	for _, word := range words[:len(words)-1] {
		flag, child := flagNamed(command, word), slices.IndexFunc(command.Children, func(n *kong.Node) bool { return n.Name == word })
		switch {
		case word == "--":
			return nil
		case word == "=": // bash has made three words of one
		case awaited != nil:
			awaited = nil
		case flag != nil && !flag.IsBool():
			awaited = flag
		case child >= 0:
			command = command.Children[child]
		}
	}
	if typed == "=" {
		typed = ""
	}
	return slices.DeleteFunc(offers(command, awaited, typed), func(offer string) bool { return offer == "" || !strings.HasPrefix(offer, typed) })
}

func offers(command *kong.Node, awaited *kong.Flag, typed string) (all []string) {
	name, _, hasValue := strings.Cut(typed, "=")
	switch flag := flagNamed(command, name); {
	case awaited != nil:
		return valuesOf(awaited)
	case hasValue && flag != nil:
		for _, value := range slices.DeleteFunc(valuesOf(flag), func(value string) bool { return value == "" }) {
			all = append(all, name+"="+value)
		}
	case strings.HasPrefix(typed, "-"):
		for _, flag := range slices.Concat(command.AllFlags(true)...) {
			all = append(all, "--"+flag.Name)
		}
	default:
		for _, child := range command.Children {
			if !child.Hidden {
				all = append(all, child.Name)
			}
		}
	}
	return all
}

func flagNamed(command *kong.Node, word string) *kong.Flag {
	for _, flag := range slices.Concat(command.AllFlags(false)...) {
		if word == "--"+flag.Name {
			return flag
		}
	}
	return nil
}

// valuesOf also knows the tag "offer", for a flag that takes other values too.
func valuesOf(flag *kong.Flag) []string {
	if flag.Tag.Has("offer") {
		return strings.Split(flag.Tag.Get("offer"), ",")
	}
	return flag.EnumSlice()
}
