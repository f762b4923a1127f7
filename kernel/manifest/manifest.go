// Package manifest reads the TOML file that describes a system of tasks. docs/manifest.md gives the keys.
//
// It runs in the process that owns the system, which trusts it to grant only what the file says. The supervisor links
// none of it, and is handed the resulting tasks. The file's author is trusted, but a variable's value cannot add to the
// file. Of this module, it may import only ipc and packages under kernel.
package manifest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/trustedfs/trustedfs/kernel/control"
)

const formatVersion = 1

// Context is what a manifest can refer to.
type Context struct {
	Name      string            // of the manifest, for errors
	Directory string            // against which relative paths are resolved
	Binaries  string            // where binaries named without a slash are
	Variables map[string]string // the values of ${name}
	Hidden    []string          // host paths that no bind may show, beside the tasks' directories
}

// A Task is a task of a manifest.
type Task struct {
	control.Task
	// Inputs names the descriptors that whoever boots the system must add to Files.
	Inputs []string
}

type document struct {
	Version int         `toml:"version"`
	Tasks   []taskTable `toml:"task"`
}

type taskTable struct {
	Name            string           `toml:"name"`
	Binary          string           `toml:"binary"`
	Args            []string         `toml:"args"`
	Env             []string         `toml:"env"`
	Trusted         bool             `toml:"trusted"`
	Provides        string           `toml:"provides"`
	AlsoProvides    []string         `toml:"also_provides"`
	Restart         bool             `toml:"restart"`
	MeasuredClients bool             `toml:"measured_clients"`
	Grants          []grantTable     `toml:"grants"`
	Directories     []directoryTable `toml:"directories"`
	Inputs          []string         `toml:"inputs"`
	Streams         bool             `toml:"streams"`
	Allow           []string         `toml:"allow"`
	Memory          string           `toml:"memory"`
	Descriptors     uint32           `toml:"descriptors"`
	StopTimeout     string           `toml:"stop_timeout"`
	POSIX           bool             `toml:"posix"`
	Binds           []bindTable      `toml:"binds"`
	Workdir         string           `toml:"workdir"`
}

type grantTable struct {
	Capability string `toml:"capability"`
	Path       string `toml:"path"`
	Rights     string `toml:"rights"`
	Name       string `toml:"name"`
}

type bindTable struct {
	Host   string `toml:"host"`
	Rights string `toml:"rights"`
}

type directoryTable struct {
	Name   string `toml:"name"`
	Host   string `toml:"host"`
	Rights string `toml:"rights"`
}

// Parse returns the tasks of a manifest in the order in which they start. An
// error names the line and the cause.
func Parse(text []byte, context Context) ([]Task, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", context.Name, err)
	}
	var doc document
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&doc); err != nil {
		return nil, explainDecoding(context.Name, err)
	}
	if doc.Version != formatVersion {
		return nil, fmt.Errorf("%s: this release reads manifests that begin with 'version = %d'", context.Name, formatVersion)
	}
	if len(doc.Tasks) == 0 {
		return nil, fmt.Errorf("%s: there is no [[task]]", context.Name)
	}
	r := resolver{Context: context, digest: sha256.Sum256(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")))}
	r.hideDirectories(doc.Tasks)
	for i := range doc.Tasks {
		if r.add(&doc.Tasks[i]); r.mistake != nil {
			line := locate(text, i, r.mistake.key, r.mistake.value)
			return nil, fmt.Errorf("%s: line %d: %s", context.Name, line, r.mistake.cause)
		}
	}
	return r.tasks, nil
}

func explainDecoding(name string, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := &unknown.Errors[0]
		line, _ := first.Position()
		return fmt.Errorf("%s: line %d: unknown key %q", name, line, first.Key()[len(first.Key())-1])
	}
	if malformed, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := malformed.Position()
		return fmt.Errorf("%s: line %d: %s", name, line, strings.TrimPrefix(malformed.Error(), "toml: "))
	}
	return fmt.Errorf("%s: %w", name, err)
}
