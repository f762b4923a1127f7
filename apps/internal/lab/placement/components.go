package placement

import (
	"slices"
	"time"
)

const module = "github.com/trustedfs/trustedfs"

// The components that every system has.
const (
	app       = "app"
	rm        = "rm"
	dataspace = "dataspace"
	fs        = "fs"
	sealed    = "sealed"
	block     = "block"
)

// names lists them from the app down.
var names = []string{app, rm, dataspace, fs, sealed, block}

// A component is a server, and all that it needs of its task.
type component struct {
	name, service string
	importPath    string
	isTrusted     bool
	isMeasuring   bool // it is told what has been started

	args        []string
	grants      []grant
	directories []string // as a manifest has them
	inputs      []string
	makesWindow bool

	memory      string
	descriptors int
	stopTimeout time.Duration
}

type grant struct{ name, service, rights string }

// servers returns the built-in components, each after those that it calls.
func servers(takesLongPaths bool) []*component {
	all := []*component{{
		name: block, service: "blocks", importPath: module + "/l4linux-shim/blockdir",
		directories: []string{`{ name = "store", host = "${store}", rights = "${access}" }`},
		memory:      "256MiB", descriptors: 512,
	}, {
		name: sealed, service: sealed, importPath: module + "/servers/sealed", isTrusted: true, isMeasuring: true,
		args:        []string{"${store}", "${resolved_store}"},
		directories: []string{`{ name = "state", host = "${state}", rights = "rw" }`}, inputs: []string{"credential", "tpm"},
		memory: "384MiB", descriptors: 64, stopTimeout: 30 * time.Second,
	}, {
		name: dataspace, service: dataspace, importPath: module + "/servers/dataspace", isTrusted: true,
		args: []string{"--resident=${resident}"}, inputs: []string{"timers"}, makesWindow: true,
		memory: "${server_memory}", descriptors: 16384, stopTimeout: 30 * time.Second,
	}, {
		name: rm, service: rm, importPath: module + "/rm/rmserver", isTrusted: true, inputs: []string{"timers"}, makesWindow: true,
		memory: "512MiB", descriptors: 16384, stopTimeout: 30 * time.Second,
	}, {
		name: fs, service: fs, importPath: module + "/servers/fs", isTrusted: true,
		args:   []string{"--mode=${mode}", "--cache=${cache}", "--store-timeout=${store_timeout}"},
		grants: []grant{{"blocks", "blocks", "${access}"}, {sealed, sealed, "rw"}, {dataspace, dataspace, "all"}},
		inputs: []string{"timers"}, makesWindow: true,
		memory: "${server_memory}", descriptors: 16384, stopTimeout: 10 * time.Minute,
	}}
	if takesLongPaths {
		find(all, rm).args = []string{"--take-all-faults"}
		find(all, fs).askForEveryBlock()
	}
	return all
}

func (c *component) askForEveryBlock() {
	if !slices.Contains(c.args, "--always-ask") {
		c.args = append(c.args, "--always-ask")
	}
}

func find(components []*component, name string) *component {
	if i := slices.IndexFunc(components, func(c *component) bool { return c.name == name }); i >= 0 {
		return components[i]
	}
	return nil
}

// An Own is a user's own component. It stands in front of a built-in component, and serves the same protocol.
type Own struct {
	Name       string
	ImportPath string // of a package that has: func Component() component.Component
	Server     string // the built-in one
}

// putInFront makes o provide a service in place of the component that clients have called so far.
func putInFront(all []*component, o Own) []*component {
	server := find(all, o.Server)
	first := slices.IndexFunc(all, func(c *component) bool { return c.service == ownService(o.Server) })
	behind := all[first]
	if behind.service = Behind(ownService(o.Server)); behind != server {
		behind.service = ownService(o.Server) + "." + behind.name
	}
	switch o.Server {
	case sealed: // it would be told of the component, and a TPM would then release the keys to any fs server
		server.isMeasuring = false
	case block: // or most reads would pass it by
		find(all, fs).askForEveryBlock()
	}
	front := &component{
		name: o.Name, service: ownService(o.Server), importPath: o.ImportPath, isTrusted: server.isTrusted,
		grants: []grant{{o.Name, behind.service, "all"}}, makesWindow: true,
		memory: "512MiB", descriptors: 16384, stopTimeout: 30 * time.Second,
	}
	if front.isTrusted {
		front.inputs = []string{"timers"}
	}
	return slices.Insert(all, first+1, front)
}

func ownService(server string) string {
	if server == block {
		return "blocks"
	}
	return server
}
